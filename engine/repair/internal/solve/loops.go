package solve

import (
	"cmp"
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// cycleThrough returns the edges of a shortest cycle that leaves v by e, or nil.
func (s *solver) cycleThrough(c model.Config, v model.Vertex, e model.Edge) []model.Edge {
	type arrival struct {
		at     model.Vertex
		by     model.Edge
		parent int
	}
	seen := make([]bool, len(s.Places))
	queue := []arrival{{s.Head(v, e), e, -1}}
	for i := 0; i < len(queue); i++ {
		at := queue[i].at
		if at == v {
			var cycle []model.Edge
			for ; i >= 0; i = queue[i].parent {
				cycle = append(cycle, queue[i].by)
			}
			return cycle
		}
		if at < 0 || seen[at] {
			continue
		}
		seen[at] = true
		s.Work += 8
		for next := range c.Used(s.SiteOf(at)) {
			queue = append(queue, arrival{s.Head(at, next), next, i})
		}
	}
	return nil
}

// shortened returns the free edges of a short cycle near those of a long one, so that more cycles can be packed.
func (s *solver) shortened(c model.Config, goal *model.Goal, free []model.Edge) []model.Edge {
	if len(free) <= 2 {
		return free
	}
	best := free
	for _, v := range goal.Sources {
		for e := range c.Used(s.SiteOf(v)) {
			if slices.Contains(free, e) {
				if cycle := unlocked(c, s.cycleThrough(c, v, e)); len(cycle) > 0 && len(cycle) < len(best) {
					best = cycle
				}
			}
		}
	}
	return best
}

// loopCutters orders the edges of a loop as NEAt does: those that most loops share, then by rank, which puts
// first an edge out of the destination and then the most specific rule.
func (s *solver) loopCutters(c model.Config, fault *model.Fault) []model.Edge {
	shared := map[model.Edge]int{}
	var cycles [][]model.Edge
	for _, v := range s.Reached(c, []model.Vertex{fault.Source}, nil) {
		for e := range c.Used(s.SiteOf(v)) {
			cycle := s.cycleThrough(c, v, e)
			slices.Sort(cycle)
			if cycle == nil || slices.ContainsFunc(cycles, func(known []model.Edge) bool { return slices.Equal(known, cycle) }) {
				continue
			}
			cycles = append(cycles, cycle)
			for _, on := range cycle {
				shared[on]++
			}
		}
	}
	edges := unlocked(c, fault.Clause)
	slices.SortStableFunc(edges, func(a, b model.Edge) int {
		return cmp.Or(shared[b]-shared[a], int(s.Links[b].Rank-s.Links[a].Rank))
	})
	return edges
}
