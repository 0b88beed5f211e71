package solve

import (
	"container/heap"
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// trip is what all the goals together ask of a path from one source to one target.
type trip struct {
	source model.Vertex
	target model.Nodes
	via    *model.Goal
	hops   int
	// barred marks the places from which arriving would break an isolation.
	barred []bool
}

func (s *solver) tripOf(c model.Config, target model.Nodes, source model.Vertex) trip {
	t := trip{source: source, target: target, via: &model.Goal{Kind: model.Via}, hops: infinite, barred: make([]bool, len(s.Places))}
	for i := range s.Goals {
		goal := &s.Goals[i]
		applies := func() bool { return slices.Equal(goal.Target, target) && slices.Contains(goal.Sources, source) }
		switch {
		case goal.Kind == model.Via && len(goal.Waypoints) > len(t.via.Waypoints) && applies():
			t.via = goal
		case goal.Kind == model.Hops && applies():
			t.hops = min(t.hops, goal.Limit)
		case goal.Kind == model.Isolate:
			s.bar(c, goal, &t)
		}
	}
	return t
}

func (s *solver) bar(c model.Config, isolation *model.Goal, t *trip) {
	if isolation.Target != nil && slices.Contains(isolation.Sources, t.source) {
		for v := range t.barred {
			t.barred[v] = t.barred[v] || s.Enters(model.Vertex(v), isolation.Target)
		}
	}
	if !t.target.Within(isolation.Target) {
		return
	}
	fixed := model.Config{On: make([]bool, len(c.On))}
	for e, on := range c.On {
		fixed.On[e] = on && c.Locked[e]
	}
	for _, v := range s.Reached(fixed, isolation.Sources, isolation.Target) {
		t.barred[v] = true
	}
}

// label is a path under way. Its parent is an index among the labels, or -1.
type label struct {
	at                model.Vertex
	by                model.Edge
	parent            int
	cost, hops, stage int
}

// frontier orders labels by cost, then length, then age.
type frontier struct {
	labels []label
	order  []int
}

func (f *frontier) Len() int      { return len(f.order) }
func (f *frontier) Swap(a, b int) { f.order[a], f.order[b] = f.order[b], f.order[a] }
func (f *frontier) Push(any)      { f.order = append(f.order, len(f.labels)-1) }

func (f *frontier) Less(a, b int) bool {
	x, y := &f.labels[f.order[a]], &f.labels[f.order[b]]
	if x.cost != y.cost {
		return x.cost < y.cost
	}
	if x.hops != y.hops {
		return x.hops < y.hops
	}
	return f.order[a] < f.order[b]
}

func (f *frontier) Pop() any {
	f.order = f.order[:len(f.order)-1]
	return nil
}

func (f *frontier) next() (index int) {
	index = f.order[0]
	heap.Pop(f)
	return index
}

// route finds the cheapest path for a trip, as its labels from the source on, or nil. Taking a new edge costs one,
// and one for each edge that it replaces.
//
// Without delivered, the cost is a lower bound on any repair. With it, the path visits no site twice, and also pays
// for the branches beside it that are not delivered.
func (s *solver) route(c model.Config, t trip, delivered []bool) []label {
	var f frontier
	fewest := slices.Repeat([]int{infinite}, len(s.Places)*t.via.Stages())
	slot := func(l *label) *int { return &fewest[l.stage*len(s.Places)+int(l.at)] }
	extend := func(l label) {
		if l.at >= 0 {
			place := &s.Places[l.at]
			if l.stage = t.via.Advance(l.stage, place); place.Role == model.Device {
				l.hops++
			}
			if t.barred[l.at] || l.hops > t.hops || l.hops >= *slot(&l) {
				return
			}
		}
		f.labels = append(f.labels, l)
		heap.Push(&f, nil)
	}
	for extend(label{at: t.source, parent: -1}); f.Len() > 0; {
		index := f.next()
		l := f.labels[index]
		if s.Arrives(l.at, t.target) {
			if t.via.Forbids(l.stage) {
				continue
			}
			return f.path(index)
		}
		if l.at < 0 || l.hops >= *slot(&l) {
			continue
		}
		if *slot(&l) = l.hops; t.hops == infinite {
			*slot(&l) = 0
		}
		site := s.SiteOf(l.at)
		s.Work += 4 * int(site.End-site.First)
		keep, replace := s.tolls(c, l.at, delivered)
		for e := site.First; e < site.End; e++ {
			to, toll := s.Head(l.at, e), replace
			if c.On[e] {
				if toll = keep; toll > 0 && !isDelivered(delivered, to) {
					toll--
				}
			}
			if c.Usable(e) && toll < infinite && (delivered == nil || !s.revisits(&f, index, to)) {
				extend(label{at: to, by: e, parent: index, cost: l.cost + toll, hops: l.hops, stage: l.stage})
			}
		}
	}
	return nil
}

func isDelivered(delivered []bool, v model.Vertex) bool { return v >= 0 && delivered[v] }

// tolls returns the number of failing branches at v, and the cost of leaving it by a new edge.
func (s *solver) tolls(c model.Config, v model.Vertex, delivered []bool) (failing, replace int) {
	site := s.SiteOf(v)
	if site.Copies {
		return 0, 1
	}
	replace = 1
	for e := range c.Used(site) {
		if replace++; c.Locked[e] {
			replace = infinite
		}
		if delivered != nil && !isDelivered(delivered, s.Head(v, e)) {
			failing++
		}
	}
	return failing, replace
}

func (s *solver) revisits(f *frontier, index int, v model.Vertex) bool {
	for ; v >= 0 && index >= 0; index = f.labels[index].parent {
		if s.Places[f.labels[index].at].Site == s.Places[v].Site {
			return true
		}
	}
	return false
}

func (f *frontier) path(index int) []label {
	var path []label
	for ; index >= 0; index = f.labels[index].parent {
		path = append(path, f.labels[index])
	}
	slices.Reverse(path)
	return path
}

// reroute gives a source its cheapest path, and reports whether that changed anything.
func (s *solver) reroute(c model.Config, target model.Nodes, source model.Vertex) bool {
	delivered := s.Delivered(c, target)
	path := s.route(c, s.tripOf(c, target, source), delivered)
	changed := false
	for i := 1; i < len(path); i++ {
		from, taken := path[i-1].at, path[i].by
		site, replaced := s.SiteOf(from), !c.On[taken]
		for e := range c.Used(site) {
			needless := replaced || !isDelivered(delivered, s.Head(from, e))
			if e != taken && needless && !c.Locked[e] && !site.Copies && s.Places[from].Role != model.Sender {
				c.Flip(e)
				changed = true
			}
		}
		if replaced {
			c.Flip(taken)
			changed = true
		}
	}
	return changed
}
