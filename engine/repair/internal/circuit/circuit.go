// Package circuit computes flows and cuts in small networks with capacities.
package circuit

import (
	"math"
	"slices"
)

// Unlimited is the capacity of an arc that no cut may cross.
const Unlimited = math.MaxInt32 / 4

// Arc identifies an arc of a [Circuit].
type Arc int32

const noArc Arc = -1

// Circuit is a flow network. The zero value is ready for [Circuit.Reset].
type Circuit struct {
	// The arc at index i^1 is the reverse of that at i.
	arcs     []arc
	first    []Arc
	by       []Arc
	distance []int
	queue    []int32
}

type arc struct {
	to         int32
	next       Arc
	room, cost int
}

// Reset leaves n vertices and no arcs.
func (c *Circuit) Reset(n int) {
	c.arcs = c.arcs[:0]
	c.first = slices.Grow(c.first[:0], n)[:n]
	c.by = slices.Grow(c.by[:0], n)[:n]
	c.distance = slices.Grow(c.distance[:0], n)[:n]
	for i := range c.first {
		c.first[i] = noArc
	}
}

// Add adds an arc whose cost for each unit of flow is not negative.
func (c *Circuit) Add(from, to, capacity, cost int) Arc {
	a := Arc(len(c.arcs))
	c.arcs = append(c.arcs, arc{int32(to), c.first[from], capacity, cost})
	c.first[from] = a
	c.arcs = append(c.arcs, arc{int32(from), c.first[to], 0, -cost})
	c.first[to] = a + 1
	return a
}

// Flow returns what an arc carries.
func (c *Circuit) Flow(a Arc) int { return c.arcs[a^1].room }

// Send moves up to limit units from source to sink as cheaply as can be, and returns how many it moved.
func (c *Circuit) Send(source, sink, limit int) int {
	sent := 0
	for sent < limit && c.cheapestPath(source, sink) {
		amount := limit - sent
		for at := sink; at != source; at = int(c.arcs[c.by[at]^1].to) {
			amount = min(amount, c.arcs[c.by[at]].room)
		}
		for at := sink; at != source; at = int(c.arcs[c.by[at]^1].to) {
			c.arcs[c.by[at]].room -= amount
			c.arcs[c.by[at]^1].room += amount
		}
		sent += amount
	}
	return sent
}

// SourceSide tells, after a [Circuit.Send] that fell short of its limit, on which side a vertex lies of
// the minimum cut nearest to the source.
func (c *Circuit) SourceSide(v int) bool { return c.distance[v] != math.MaxInt }

func (c *Circuit) cheapestPath(source, sink int) bool {
	for i := range c.distance {
		c.distance[i] = math.MaxInt
	}
	c.distance[source] = 0
	c.queue = append(c.queue[:0], int32(source))
	for i := 0; i < len(c.queue); i++ {
		at := c.queue[i]
		for id := c.first[at]; id != noArc; id = c.arcs[id].next {
			if a := &c.arcs[id]; a.room > 0 && c.distance[at]+a.cost < c.distance[a.to] {
				c.distance[a.to], c.by[a.to] = c.distance[at]+a.cost, id
				c.queue = append(c.queue, a.to)
			}
		}
	}
	return c.SourceSide(sink)
}
