package symbolic

import (
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/network"
)

// Culprit is where packets go wrong. It serves only to tell findings apart.
type Culprit struct {
	// End is zero for a loop, whose Node is the lowest on it and whose Sum stands for the rest.
	End  End
	Node network.Node
	Out  network.Port
	Sum  uint64
}

// Fault is a culprit, and how many vertices away it is.
type Fault struct {
	Culprit
	Distance int
}

// Blamer is scratch space for finding a [Fault].
type Blamer struct {
	*labelling
	// failing gives the packets that go wrong after an edge.
	failing func(next vertexID, e *edge) bdd.Ref
	loops   bool
	marks   []uint64
	stamp   uint64
	path    []vertexID
	fault   Fault
}

func (b *Blamer) follow(l *labelling, at Place, set bdd.Ref, loops bool, failing func(vertexID, *edge) bdd.Ref) Fault {
	b.labelling, b.failing, b.loops, b.fault = l, failing, loops, Fault{}
	b.marks, b.path = fit(b.marks, len(l.vertices)), b.path[:0]
	b.stamp += 2
	b.search(l.source(at), set)
	return b.fault
}

func (b *Blamer) search(id vertexID, set bdd.Ref) bool {
	b.marks[id], b.path = b.stamp, append(b.path, id)
	edges := b.out(id)
	for i := range edges {
		e := &edges[i]
		next := b.target.next(e)
		narrowed := b.And(b.And(set, e.guard), b.failing(next, e))
		switch {
		case narrowed == bdd.False:
		case next < 0:
			b.fault = Fault{Culprit{End: End(next), Node: b.vertices[id].node, Out: e.out}, len(b.path)}
			return true
		case b.marks[next] == b.stamp && b.loops:
			b.blameLoop(next)
			return true
		case b.marks[next] < b.stamp && b.search(next, narrowed):
			return true
		}
	}
	b.marks[id], b.path = b.stamp+1, b.path[:len(b.path)-1]
	return false
}

func (b *Blamer) blameLoop(first vertexID) {
	b.fault = Fault{Culprit{Node: b.vertices[first].node}, len(b.path)}
	for i := len(b.path) - 1; ; i-- {
		node := b.vertices[b.path[i]].node
		b.fault.Node = min(b.fault.Node, node)
		b.fault.Sum |= 1 << (node % 64)
		if b.path[i] == first {
			return
		}
	}
}
