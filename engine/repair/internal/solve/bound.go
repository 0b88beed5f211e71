package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// infinite is the bound of a problem with no solution.
const infinite = 1 << 20

// sampled limits the failing sources of one goal that get a bound of their own.
const sampled = 8

// bound returns a number of flips that every repair of c needs. It stops looking once it has found enough.
func (s *solver) bound(c model.Config, enough int) int {
	cuts, onlyRemovals := s.packing(c, enough)
	best := cuts
	if !onlyRemovals {
		cuts = 0
	}
	for i := range s.Goals {
		if best >= enough {
			break
		}
		switch goal := &s.Goals[i]; goal.Kind {
		case model.Deliver:
			best = max(best, s.deliveryBound(c, goal, cuts, enough))
		case model.Disjoint:
			for _, source := range s.sample(s.Failing(c, goal)) {
				added, ok := s.DisjointRoutes(c, goal, source)
				if !ok {
					return infinite
				}
				best = max(best, cuts+len(added))
			}
		case model.Isolate:
			if s.Flat() && s.FaultOf(c, goal) != nil {
				cut, ok := s.minimumCut(c, goal, nil)
				if !ok {
					return infinite
				}
				best = max(best, len(cut))
			}
		case model.Balance:
			best = max(best, s.balanceBound(c, goal))
		}
	}
	return min(best, infinite)
}

// packing counts faults that share no edge, among those that any path can cause alone.
func (s *solver) packing(c model.Config, enough int) (count int, onlyRemovals bool) {
	rest := model.Config{On: slices.Clone(c.On), Locked: c.Locked}
	onlyRemovals = true
	for i := range s.Goals {
		goal := &s.Goals[i]
		if goal.Kind == model.Deliver || goal.Kind == model.Disjoint || goal.Kind == model.Balance {
			continue
		}
		var filled []model.Edge
		for count < enough {
			fault := s.FaultOf(rest, goal)
			if fault == nil {
				break
			}
			free := unlocked(c, fault.Clause)
			if len(free) == 0 {
				return infinite, false
			}
			if goal.Kind == model.Acyclic {
				free = s.shortened(rest, goal, free)
			}
			if !slices.ContainsFunc(free, func(e model.Edge) bool { return slices.Contains(filled, e) || rest.On[e] != c.On[e] }) {
				count++
			}
			progress := false
			for _, e := range free {
				if progress = progress || rest.On[e]; !c.On[e] {
					filled, onlyRemovals = append(filled, e), false
				}
				rest.On[e] = false
			}
			if !progress {
				break
			}
		}
		if len(filled) > 0 {
			break
		}
	}
	return count, onlyRemovals
}

func unlocked(c model.Config, edges []model.Edge) []model.Edge {
	var free []model.Edge
	for _, e := range edges {
		if !c.Locked[e] && !slices.Contains(free, e) {
			free = append(free, e)
		}
	}
	return free
}

// sample returns a few sources, no two of them hosts on one device.
func (s *solver) sample(sources []model.Vertex) []model.Vertex {
	sources = s.distinct(sources)
	if len(sources) <= sampled {
		return sources
	}
	few := make([]model.Vertex, sampled)
	for i := range few {
		few[i] = sources[i*len(sources)/sampled]
	}
	return few
}

func (s *solver) distinct(sources []model.Vertex) []model.Vertex {
	var kept []model.Vertex
	seen := make([]bool, len(s.Sites))
	for _, v := range sources {
		entry, site := v, s.SiteOf(v)
		if s.Places[v].Role == model.Sender && site.End-site.First == 1 && s.Links[site.First].To >= 0 {
			entry = s.Links[site.First].To
		}
		if at := s.Places[entry].Site; !seen[at] {
			seen[at], kept = true, append(kept, v)
		}
	}
	return kept
}

// deliveryBound bounds what a [model.Deliver] goal costs, given that other goals remove so many edges.
func (s *solver) deliveryBound(c model.Config, goal *model.Goal, removals, enough int) int {
	failing := s.Failing(c, goal)
	troubled := s.sample(failing)
	for i := range s.Goals {
		if other := &s.Goals[i]; (other.Kind == model.Via || other.Kind == model.Hops || other.Kind == model.Isolate) &&
			(other.Kind == model.Isolate || slices.Equal(other.Target, goal.Target)) {
			shared := slices.DeleteFunc(s.Failing(c, other), func(v model.Vertex) bool { return !slices.Contains(goal.Sources, v) })
			troubled = append(troubled, s.sample(shared)...)
		}
	}
	best := 0
	if len(failing) > 0 {
		if best = s.ascent(c, goal.Target, failing, true, enough); removals > 0 && best < enough {
			best = max(best, removals+s.ascent(c, goal.Target, failing, false, enough-removals))
		}
	}
	for _, source := range troubled {
		if best >= enough {
			break
		}
		path := s.route(c, s.tripOf(c, goal.Target, source), nil)
		if path == nil {
			return infinite
		}
		// A path that meets copies could use one edge twice, and would be charged twice.
		if !s.copies {
			best = max(best, path[len(path)-1].cost)
		}
	}
	return best
}

// balanceBound is the most edges that must be added to reach any one node that has a share.
func (s *solver) balanceBound(c model.Config, goal *model.Goal) int {
	best := 0
	for _, source := range s.sample(goal.Sources) {
		for _, share := range goal.Shares {
			if share.Fraction > goal.Tolerance {
				added, ok := s.connect(c, source, share.Node)
				if !ok || s.withheld(source, share.Node) {
					return infinite
				}
				best = max(best, len(added))
			}
		}
	}
	return best
}

// withheld reports whether another goal keeps all of a source's traffic from a node: it isolates the node,
// or it needs all the traffic at other hosts.
func (s *solver) withheld(source model.Vertex, node int32) bool {
	isDevice := func(n int32) bool {
		return slices.ContainsFunc(s.Places, func(p model.Place) bool { return p.Role == model.Device && p.Node == n })
	}
	return slices.ContainsFunc(s.Goals, func(g model.Goal) bool {
		return (g.Kind == model.Isolate && g.Target.Has(node) || g.Kind == model.Deliver && !s.copies && g.Target != nil &&
			!g.Target.Has(node) && !isDevice(node) && !slices.ContainsFunc(g.Target, isDevice)) && slices.Contains(g.Sources, source)
	})
}

// connect returns the fewest edges to add so that some path from source enters a node.
func (s *solver) connect(c model.Config, source model.Vertex, node int32) (added []model.Edge, ok bool) {
	type arrival struct {
		from model.Vertex
		by   model.Edge
	}
	came := map[model.Vertex]arrival{source: {}}
	visit := func(places []model.Vertex, from model.Vertex, on bool) []model.Vertex {
		site := s.SiteOf(from)
		s.Work += 4 * int(site.End-site.First)
		for e := site.First; e < site.End; e++ {
			to := s.Head(from, e)
			if _, known := came[to]; to >= 0 && !known && c.On[e] == on && c.Usable(e) {
				came[to], places = arrival{from, e}, append(places, to)
			}
		}
		return places
	}
	for level := []model.Vertex{source}; len(level) > 0; {
		for i := 0; i < len(level); i++ {
			if v := level[i]; v != source && s.Enters(v, model.Nodes{node}) {
				for ; v != source; v = came[v].from {
					if !c.On[came[v].by] {
						added = append(added, came[v].by)
					}
				}
				return added, true
			}
			level = visit(level, level[i], true)
		}
		var next []model.Vertex
		for _, v := range level {
			next = visit(next, v, false)
		}
		level = next
	}
	return nil, false
}
