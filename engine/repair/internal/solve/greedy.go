package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/circuit"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// greedy mends each fault of c in turn with the graph algorithm that is exact for it alone, and reports whether
// none is left. No edge is flipped twice, so it ends.
func (s *solver) greedy(c model.Config) bool { return s.mendAll(c, s.mend) }

func (s *solver) mendAll(c model.Config, mend func(model.Config, *model.Fault) bool) bool {
	for s.ctx.Err() == nil {
		fault := s.Fault(c)
		if fault == nil {
			return true
		}
		if !mend(c, fault) {
			break
		}
	}
	return false
}

func (s *solver) mend(c model.Config, fault *model.Fault) bool {
	goal := fault.Goal
	if goal == nil {
		return s.flipOne(c, unlocked(c, fault.Clause))
	}
	switch goal.Kind {
	case model.Deliver:
		return s.reroute(c, goal.Target, fault.Source)
	case model.Disjoint:
		added, _ := s.DisjointRoutes(c, goal, fault.Source)
		return flipAll(c, added)
	case model.Via, model.Hops:
		return s.mustArrive(fault) && s.reroute(c, goal.Target, fault.Source) || s.flipOne(c, unlocked(c, fault.Clause))
	case model.Balance:
		return s.rebalance(c, goal, fault.Source)
	case model.Isolate:
		if cut, ok := s.minimumCut(c, goal, s.needed(c)); ok {
			return flipAll(c, cut)
		}
		return s.flipOne(c, unlocked(c, fault.Clause))
	case model.Acyclic:
		return s.flipOne(c, s.loopCutters(c, fault))
	default:
		return s.flipOne(c, s.holeFillers(c, fault))
	}
}

func flipAll(c model.Config, edges []model.Edge) bool {
	for _, e := range edges {
		if !c.Locked[e] {
			c.Flip(e)
		}
	}
	return len(edges) > 0
}

func (s *solver) mustArrive(fault *model.Fault) bool {
	return slices.ContainsFunc(s.Goals, func(g model.Goal) bool {
		return g.Kind == model.Deliver && slices.Equal(g.Target, fault.Goal.Target) && slices.Contains(g.Sources, fault.Source)
	})
}

// flipOne flips the first of the edges that costs no packet its delivery, or else the first that is not a host's.
func (s *solver) flipOne(c model.Config, edges []model.Edge) bool {
	for _, e := range edges {
		c.On[e] = !c.On[e]
		harmful := slices.ContainsFunc(s.Goals, func(g model.Goal) bool { return g.Kind <= model.Disjoint && s.FaultOf(c, &g) != nil })
		if c.On[e] = !c.On[e]; !harmful {
			c.Flip(e)
			return true
		}
	}
	i := slices.IndexFunc(edges, func(e model.Edge) bool { return !s.sent[e] })
	return i >= 0 && flipAll(c, edges[i:i+1])
}

// needed marks the edges that are the only way on for some packet that must be delivered.
func (s *solver) needed(c model.Config) []bool {
	needed := make([]bool, len(s.Links))
	for i := range s.Goals {
		if goal := &s.Goals[i]; goal.Kind == model.Deliver {
			for _, v := range s.Reached(c, goal.Sources, goal.Target) {
				site := s.SiteOf(v)
				for e := range c.Used(site) {
					needed[e] = needed[e] || !s.Arrives(v, goal.Target) && (s.sent[e] || c.Degree(site) == 1)
				}
			}
		}
	}
	return needed
}

// minimumCut returns the fewest edges that part a goal's sources from its target, as near the sources as can be.
func (s *solver) minimumCut(c model.Config, goal *model.Goal, spared []bool) (cut []model.Edge, ok bool) {
	source, sink := len(s.Sites), len(s.Sites)+1
	s.circuit.Reset(sink + 1)
	for _, v := range goal.Sources {
		s.circuit.Add(source, int(s.Places[v].Site), circuit.Unlimited, 0)
	}
	head := func(e model.Edge) int {
		switch to := s.Links[e].To; {
		case s.Arrives(to, goal.Target):
			return sink
		case to >= 0:
			return int(s.Places[to].Site)
		}
		return source
	}
	var edges []model.Edge
	for e, on := range c.On {
		if on {
			capacity := 1
			if c.Locked[e] || spared != nil && spared[e] {
				capacity = circuit.Unlimited
			}
			s.circuit.Add(int(s.Links[e].Site), head(model.Edge(e)), capacity, 0)
			edges = append(edges, model.Edge(e))
		}
	}
	size := s.circuit.Send(source, sink, circuit.Unlimited)
	if size == circuit.Unlimited {
		return nil, false
	}
	s.Work += (size + 1) * len(edges)
	return slices.DeleteFunc(edges, func(e model.Edge) bool {
		return !s.circuit.SourceSide(int(s.Links[e].Site)) || s.circuit.SourceSide(head(e))
	}), true
}

// holeFillers prefers an edge that gets the packet to a host to a drop, and a drop next to the hole to any other.
func (s *solver) holeFillers(c model.Config, fault *model.Fault) []model.Edge {
	delivered := s.Delivered(c, nil)
	var onward, cuts []model.Edge
	for _, e := range unlocked(c, fault.Clause) {
		if c.On[e] {
			cuts = append(cuts, e)
		} else if to := s.Links[e].To; isDelivered(delivered, to) && s.reachesHost(c, to) {
			onward = append(onward, e)
		}
	}
	slices.Reverse(cuts)
	return append(onward, cuts...)
}

func (s *solver) reachesHost(c model.Config, from model.Vertex) bool {
	return slices.ContainsFunc(s.Reached(c, []model.Vertex{from}, nil), func(v model.Vertex) bool { return s.Places[v].Role == model.Receiver })
}

// rebalance connects a node whose share gets nothing, or else removes the edges that lead to no share.
func (s *solver) rebalance(c model.Config, goal *model.Goal, source model.Vertex) bool {
	var pool model.Nodes
	for _, share := range goal.Shares {
		if share.Fraction > 0 {
			if added, _ := s.connect(c, source, share.Node); len(added) > 0 {
				return flipAll(c, added)
			}
			pool = append(pool, share.Node)
		}
	}
	slices.Sort(pool)
	useful := func(v model.Vertex) bool {
		return slices.ContainsFunc(s.Reached(c, []model.Vertex{v}, pool), func(w model.Vertex) bool { return s.Enters(w, pool) })
	}
	var stray []model.Edge
	for _, v := range s.Reached(c, []model.Vertex{source}, pool) {
		if !s.Enters(v, pool) && useful(v) {
			for e := range c.Used(s.SiteOf(v)) {
				if !c.Locked[e] && !useful(s.Head(v, e)) {
					stray = append(stray, e)
				}
			}
		}
	}
	return flipAll(c, stray)
}

// trim undoes the flips that a repair can do without: all those of one site, or one alone.
func (s *solver) trim(on []bool) {
	c := model.Config{On: on, Locked: s.Start.Locked}
	undo := func(edges []model.Edge) bool {
		toggle(on, edges)
		if s.Fault(c) == nil {
			return true
		}
		toggle(on, edges)
		return false
	}
	for flips := s.Flips(on); len(flips) > 0 && s.ctx.Err() == nil; {
		n := 1
		for n < len(flips) && s.Links[flips[n]].Site == s.Links[flips[0]].Site {
			n++
		}
		if !undo(flips[:n]) && n > 1 {
			for i := range n {
				undo(flips[i : i+1])
			}
		}
		flips = flips[n:]
	}
}

func toggle(on []bool, edges []model.Edge) {
	for _, e := range edges {
		on[e] = !on[e]
	}
}

// preferRoutes drops at a host's device, which a plain route can do, wherever that serves as well as filtering its port.
func (s *solver) preferRoutes(on []bool) {
	c := model.Config{On: on, Locked: s.Start.Locked}
	for _, e := range s.Flips(on) {
		if !s.sent[e] || s.Links[e].To < 0 {
			continue
		}
		onward := slices.Collect(c.Used(s.SiteOf(s.Links[e].To)))
		if len(onward) == 1 && !c.Locked[onward[0]] {
			swap := []model.Edge{e, onward[0]}
			if toggle(on, swap); s.Fault(c) != nil {
				toggle(on, swap)
			}
		}
	}
}
