// Package compress shrinks a repair problem by merging bisimilar places, and maps its solutions back.
package compress

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// Quotient is a problem with one place for each block of bisimilar places of another.
// It has only the repairs that treat the places of a block alike, so it proves nothing about the other.
type Quotient struct {
	*model.Problem
	// Costs estimates how many edges each edge stands for.
	Costs []int

	whole  *model.Problem
	blocks []int32
}

// bundle is the edges from a place to one block that are in the same state.
type bundle struct {
	to         model.Vertex
	on, locked bool
}

// New compresses p. It returns nil if places share sites, which cannot be merged apart. The cache may be nil.
func New(p *model.Problem, cache *Cache) *Quotient {
	if !p.Flat() {
		return nil
	}
	q := &Quotient{whole: p, blocks: cache.partition(p), Problem: &model.Problem{Graph: &model.Graph{Nodes: p.Nodes}}}
	// Disjoint paths need as many parallel edges as there are paths.
	parallel := 1
	var sources []model.Vertex
	for _, goal := range p.Goals {
		if goal.Kind == model.Disjoint {
			parallel = max(parallel, goal.Limit)
		}
		sources = append(sources, goal.Sources...)
		merged := make([]model.Vertex, len(goal.Sources))
		for i, v := range goal.Sources {
			merged[i] = model.Vertex(q.blocks[v])
		}
		slices.Sort(merged)
		goal.Sources = slices.Compact(merged)
		q.Goals = append(q.Goals, goal)
	}
	busy := make([]int, len(p.Places))
	for _, v := range p.Reached(p.Start, sources, nil) {
		busy[q.blocks[v]]++
	}
	for v, block := range q.blocks {
		if int(block) == len(q.Places) {
			q.addPlace(model.Vertex(v), max(busy[block], 1), parallel)
		}
	}
	return q
}

func (q *Quotient) bundleOf(v model.Vertex, e model.Edge) bundle {
	start := q.whole.Start
	return bundle{model.Vertex(blockOf(q.blocks, q.whole.Head(v, e))), start.On[e], start.Locked[e]}
}

// addPlace adds the block that v stands for, of which so many places carry traffic.
func (q *Quotient) addPlace(v model.Vertex, busy, parallel int) {
	place, site := q.whole.Places[v], *q.whole.SiteOf(v)
	place.Site = int32(len(q.Sites))
	first := model.Edge(len(q.Links))
	edges := map[bundle][]model.Edge{}
	for e := site.First; e < site.End; e++ {
		b := q.bundleOf(v, e)
		switch {
		case !q.whole.Start.Usable(e):
		case len(edges[b]) < parallel:
			edges[b] = append(edges[b], model.Edge(len(q.Links)))
			q.Links = append(q.Links, model.Link{Site: place.Site, To: b.to, Port: int32(len(q.Links) + 1), Weight: 1})
			q.Start.On, q.Start.Locked = append(q.Start.On, b.on), append(q.Start.Locked, b.locked)
			q.Costs = append(q.Costs, busy)
		case b.on:
			q.Costs[edges[b][0]] += busy
		}
	}
	site.First, site.End = first, model.Edge(len(q.Links))
	q.Places, q.Sites = append(q.Places, place), append(q.Sites, site)
}

// MapBack carries a repair of the quotient over to the places that traffic then reaches.
func (q *Quotient) MapBack(on []bool) model.Config {
	p, c := q.whole, q.whole.Start.Clone()
	seen := make([]bool, len(p.Places))
	var queue []model.Vertex
	visit := func(v model.Vertex) {
		if v >= 0 && !seen[v] {
			seen[v], queue = true, append(queue, v)
		}
	}
	for _, goal := range p.Goals {
		for _, v := range goal.Sources {
			visit(v)
		}
	}
	for i := 0; i < len(queue); i++ {
		v := queue[i]
		q.imitate(c, v, on, seen)
		for e := range c.Used(p.SiteOf(v)) {
			visit(p.Head(v, e))
		}
	}
	return c
}

// imitate does at v what the repair does at its block. New edges go where traffic goes already, if they can.
func (q *Quotient) imitate(c model.Config, v model.Vertex, on []bool, seen []bool) {
	flipped, kept := map[bundle]int{}, map[bundle]bool{}
	merged := q.Sites[q.blocks[v]]
	for e := merged.First; e < merged.End; e++ {
		if b := (bundle{q.Links[e].To, q.Start.On[e], q.Start.Locked[e]}); on[e] != b.on {
			flipped[b]++
		} else {
			kept[b] = true
		}
	}
	site := q.whole.SiteOf(v)
	for _, onlySeen := range []bool{true, false} {
		for e := site.First; e < site.End; e++ {
			b, to := q.bundleOf(v, e), q.whole.Head(v, e)
			if flipped[b] == 0 || c.Locked[e] || onlySeen && (b.on || to < 0 || !seen[to]) {
				continue
			}
			if c.Flip(e); !b.on || kept[b] {
				flipped[b]--
			}
		}
	}
}
