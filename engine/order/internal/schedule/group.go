package schedule

import (
	"context"
	"slices"

	"github.com/interlock-net/interlock/engine/order/internal/hazard"
)

// group is a set of units that hazards tie together.
type group struct {
	*search
	units     []hazard.Unit
	checks    []check
	conflicts []hazard.Conflict
	// rounds is the length of the schedule. The conflicts rule out any that is shorter than needed.
	rounds, needed int32
}

type check struct {
	hazard.Hazard
	// passed holds the rounds that the hazard's units had when it last found nothing.
	passed []int32
}

// order finds some safe schedule, or reports that there is none.
func (g *group) order(ctx context.Context) (bool, error) {
	for g.needed = 1; ; {
		if err := ctx.Err(); err != nil {
			return false, err
		}
		known := len(g.conflicts)
		if g.safe(ctx) {
			g.rounds = g.needed
			return true, nil
		}
		if !slices.ContainsFunc(g.conflicts[known:], forces) {
			break
		}
		if cycle := g.layer(g.forced(g.conflicts)); cycle != nil {
			return false, nil
		}
		g.needed = g.compact()
	}
	if !g.greedy(ctx) {
		if found, err := g.anyOrder(ctx); !found {
			return false, err
		}
	}
	g.rounds = g.compact()
	return true, nil
}

// safe checks the current schedule, and learns the conflicts in it. It skips the hazards whose units have not moved
// since they passed, and the rounds in which nothing changes for a hazard. If ctx ends, the answer is no.
func (g *group) safe(ctx context.Context) bool {
	known := len(g.conflicts)
	var buffer [8]int32
	for i := range g.checks {
		c, units := &g.checks[i], g.checks[i].Units()
		if slices.EqualFunc(c.passed, units, func(r int32, u hazard.Unit) bool { return g.round[u] == r }) {
			continue
		}
		before := len(g.conflicts)
		for _, round := range g.roundsOf(units, buffer[:]) {
			if ctx.Err() != nil {
				return false
			}
			g.conflicts = append(g.conflicts, g.find(c.Hazard, g.during(round))...)
		}
		if len(g.conflicts) == before {
			c.passed = c.passed[:0]
			for _, u := range units {
				c.passed = append(c.passed, g.round[u])
			}
		}
	}
	return len(g.conflicts) == known
}

// compact closes the gaps between rounds, and returns their number.
func (g *group) compact() int32 {
	var buffer [8]int32
	used := g.roundsOf(g.units, buffer[:])
	for _, u := range g.units {
		at, _ := slices.BinarySearch(used, g.round[u])
		g.round[u] = int32(at)
	}
	return int32(len(used))
}

// greedy fills one round after another with as many units as it can. It may run into a dead end.
func (g *group) greedy(ctx context.Context) bool {
	left := slices.Clone(g.units)
	for _, u := range left {
		g.round[u] = hazard.Never
	}
	for round := int32(0); len(left) > 0; round++ {
		progress := g.fill(ctx, round, left)
		for i := 0; !progress && i < len(left); i++ {
			progress = g.fill(ctx, round, left[i:i+1])
		}
		if !progress {
			return false
		}
		left = slices.DeleteFunc(left, func(u hazard.Unit) bool { return g.round[u] == round })
	}
	return true
}

// fill puts the candidates into a round, takes some out again until it is safe, and reports whether any stayed.
func (g *group) fill(ctx context.Context, round int32, candidates []hazard.Unit) bool {
	if ctx.Err() != nil {
		return false
	}
	for _, u := range candidates {
		g.round[u] = round
	}
	inRound := func(u hazard.Unit) bool { return g.round[u] == round }
	g.avoid(g.conflicts, round)
	for _, c := range g.checks {
		for slices.ContainsFunc(c.Units(), inRound) {
			found := g.find(c.Hazard, g.during(round))
			if len(found) == 0 {
				break
			}
			g.conflicts = append(g.conflicts, found...)
			if !g.avoid(found, round) || ctx.Err() != nil {
				for _, u := range candidates {
					g.round[u] = hazard.Never
				}
			}
		}
	}
	return slices.ContainsFunc(candidates, inRound)
}

// avoid takes out of a round the last new unit of each conflict that can occur in it, and reports whether it took any.
func (g *group) avoid(conflicts []hazard.Conflict, round int32) (took bool) {
	for _, c := range conflicts {
		if slices.ContainsFunc(c.New, func(u hazard.Unit) bool { return g.round[u] > round }) ||
			slices.ContainsFunc(c.Old, func(u hazard.Unit) bool { return g.round[u] < round }) {
			continue
		}
		for _, u := range slices.Backward(c.New) {
			if g.round[u] == round {
				g.round[u], took = hazard.Never, true
				break
			}
		}
	}
	return took
}
