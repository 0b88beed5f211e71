package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// deadEnds follows the packets that must be delivered to the edges after which no choice of edges could deliver them
// within their hop limit. Each path to such an edge must be cut.
type deadEnds struct {
	*solver
	goal *model.Goal
	// left holds the edges that no path found so far has used.
	left      []bool
	remaining []int
	// safe is the fewest hops with which a place is known to lead to no dead end.
	safe []int
	path []model.Edge
}

// force makes in s.base the removals that every repair needs, and returns how many more it needs at least.
func (s *solver) force() (more int) {
	left := slices.Clone(s.base.On)
	for i := range s.Goals {
		goal := &s.Goals[i]
		if goal.Kind != model.Deliver || goal.Policy == model.Bystanders {
			continue
		}
		d := deadEnds{solver: s, goal: goal, left: left, remaining: s.remaining(goal.Target), safe: slices.Repeat([]int{infinite}, len(s.Places))}
		limits := s.hopLimits(goal.Target)
		for _, source := range goal.Sources {
			for d.path = d.path[:0]; d.find(source, limits[source]); d.path = d.path[:0] {
				switch len(d.path) {
				case 0:
					return infinite
				case 1:
					s.base.Flip(d.path[0])
					s.forced++
				default:
					more++
				}
				for _, e := range d.path {
					left[e] = false
				}
			}
		}
	}
	return more
}

const unlimited = infinite - 1

func (s *solver) hopLimits(target model.Nodes) []int {
	limits := slices.Repeat([]int{unlimited}, len(s.Places))
	for _, goal := range s.Goals {
		if goal.Kind == model.Hops && slices.Equal(goal.Target, target) {
			for _, v := range goal.Sources {
				limits[v] = min(limits[v], goal.Limit)
			}
		}
	}
	return limits
}

// find leaves in d.path the edges that could be cut on a way to a dead end.
func (d *deadEnds) find(v model.Vertex, hops int) bool {
	switch {
	case d.Arrives(v, d.goal.Target):
		return false
	case v < 0 || d.remaining[v] > hops:
		return true
	case hops >= d.safe[v] || d.SiteOf(v).Copies:
		return false
	}
	known, site := d.safe[v], d.SiteOf(v)
	d.Work += int(site.End - site.First)
	if d.safe[v] = hops; d.Places[v].Role == model.Device && hops != unlimited {
		hops--
	}
	for e := site.First; e < site.End; e++ {
		if !d.left[e] {
			continue
		}
		length := len(d.path)
		if !d.base.Locked[e] && !d.sent[e] {
			d.path = append(d.path, e)
		}
		if d.find(d.Head(v, e), hops) {
			d.safe[v] = known
			return true
		}
		d.path = d.path[:length]
	}
	return false
}

// remaining returns the fewest devices on a way from each place to the target, over edges that are or may be used.
func (s *solver) remaining(target model.Nodes) []int {
	hops := slices.Repeat([]int{infinite}, len(s.Places))
	for changed := true; changed; {
		changed = false
		s.Work += len(s.Links)
		for v := range model.Vertex(len(hops)) {
			fewest, site := infinite, s.SiteOf(v)
			if s.Arrives(v, target) {
				fewest = 0
			}
			for e := site.First; e < site.End && fewest > 0; e++ {
				if to := s.Head(v, e); s.base.Usable(e) && to >= 0 {
					fewest = min(fewest, hops[to])
				} else if s.base.Usable(e) && s.Arrives(to, target) {
					fewest = 0
				}
			}
			if s.Places[v].Role == model.Device {
				fewest++
			}
			if fewest < hops[v] {
				hops[v], changed = fewest, true
			}
		}
	}
	return hops
}
