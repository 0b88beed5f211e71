package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// progress is a place, with the number of waypoints that a path has passed on the way to it.
type progress struct {
	at    model.Vertex
	stage int
}

// move is an edge between two states of progress, given by their numbers.
type move struct {
	from, to int
	by       model.Edge
}

// confined returns c without the edges that no path of a trip can take, given its waypoints and its length.
func (s *solver) confined(c model.Config, t trip) model.Config {
	states, moves := s.unroll(c, t)
	weight := func(state int) int {
		if at := states[state].at; at >= 0 && s.Places[at].Role == model.Device {
			return 1
		}
		return 0
	}
	// The fewest devices up to each state, and after it.
	before, after := slices.Repeat([]int{infinite}, len(states)), slices.Repeat([]int{infinite}, len(states))
	before[0] = weight(0)
	for i, p := range states {
		if s.Arrives(p.at, t.target) && !t.via.Forbids(p.stage) {
			after[i] = 0
		}
	}
	for changed := true; changed; s.Work += 2 * len(moves) {
		changed = false
		for i, m := range moves {
			if d := before[m.from] + weight(m.to); d < before[m.to] {
				before[m.to], changed = d, true
			}
			back := moves[len(moves)-1-i]
			if d := after[back.to] + weight(back.to); d < after[back.from] {
				after[back.from], changed = d, true
			}
		}
	}
	narrow := model.Config{On: make([]bool, len(c.On)), Locked: slices.Repeat([]bool{true}, len(c.On))}
	for _, m := range moves {
		if length := before[m.from] + weight(m.to) + after[m.to]; length < infinite && length <= t.hops {
			narrow.On[m.by], narrow.Locked[m.by] = c.On[m.by], c.Locked[m.by]
		}
	}
	return narrow
}

// unroll returns the states that a trip may get to, its source first, and the moves between them.
func (s *solver) unroll(c model.Config, t trip) (states []progress, moves []move) {
	numbers := map[progress]int{}
	enter := func(v model.Vertex, stage int) int {
		if v >= 0 {
			stage = t.via.Advance(stage, &s.Places[v])
		}
		p := progress{v, stage}
		n, known := numbers[p]
		if !known {
			n, states = len(states), append(states, p)
			numbers[p] = n
		}
		return n
	}
	enter(t.source, 0)
	for i := 0; i < len(states); i++ {
		p := states[i]
		if p.at < 0 || s.Arrives(p.at, t.target) {
			continue
		}
		site := s.SiteOf(p.at)
		for e := site.First; e < site.End; e++ {
			if c.Usable(e) {
				moves = append(moves, move{i, enter(s.Head(p.at, e), p.stage), e})
			}
		}
	}
	return states, moves
}

// confinedBound bounds the edges that disjoint paths need, where each must also pass waypoints or be short.
func (s *solver) confinedBound(c model.Config) int {
	best := 0
	for i := range s.Goals {
		goal := &s.Goals[i]
		if goal.Kind != model.Disjoint {
			continue
		}
		for _, source := range s.sample(goal.Sources) {
			t := s.tripOf(c, goal.Target, source)
			if len(t.via.Waypoints) == 0 && t.hops == infinite {
				continue
			}
			narrow := s.confined(c, t)
			// Paths that are disjoint are so up to each waypoint, too.
			for _, end := range append([]model.Nodes{goal.Target}, t.via.Waypoints...) {
				if end.Has(s.Places[source].Node) {
					continue
				}
				added, ok := s.DisjointRoutes(narrow, &model.Goal{Kind: model.Disjoint, Target: end, Limit: goal.Limit}, source)
				if !ok {
					return infinite
				}
				best = max(best, len(added))
			}
		}
	}
	return best
}
