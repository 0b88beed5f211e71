package schedule

import (
	"context"

	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/order/internal/sat"
)

// storageCost is the effort charged for each variable and literal of a formula, so that effort limits memory too.
const storageCost = 8

// shorten looks for a schedule with fewer rounds. There is no point in fewer than enough.
func (g *group) shorten(ctx context.Context, enough int32, effort *int64) {
	if g.rounds <= enough {
		return
	}
	best := make([]int32, len(g.units))
	keep := func() {
		for i, u := range g.units {
			best[i] = g.round[u]
		}
	}
	keep()
	for low := max(enough, g.needed); low < g.rounds && *effort > 0 && ctx.Err() == nil; {
		// Most updates need few rounds, and formulas for few rounds are small.
		rounds := min(2*low, (low+g.rounds-1)/2)
		share := *effort / 2
		*effort -= share
		switch g.within(ctx, rounds, &share) {
		case sat.Satisfiable:
			g.rounds = g.compact()
			keep()
		case sat.Unsatisfiable:
			g.needed, low = rounds+1, rounds+1
		case sat.GaveUp:
			low = rounds + 1
		}
		*effort += share
	}
	for i, u := range g.units {
		g.round[u] = best[i]
	}
}

// roundsFormula says that a schedule of so many rounds avoids a list of conflicts.
type roundsFormula struct {
	*group
	solver sat.Solver
	last   int32
	// done[i*last+r] says that the group's unit i has changed by the end of round r.
	done []sat.Lit
}

// within looks for a safe schedule of at most so many rounds.
func (g *group) within(ctx context.Context, rounds int32, effort *int64) sat.Answer {
	f := roundsFormula{group: g, last: rounds - 1}
	if int64(len(g.units))*int64(rounds)*4*storageCost > *effort {
		return sat.GaveUp
	}
	for range g.units {
		for r := range f.last {
			if f.done = append(f.done, f.solver.NewVar()); r > 0 {
				f.solver.Add(f.done[len(f.done)-2].Not(), f.done[len(f.done)-1])
			}
		}
	}
	for added := 0; *effort > 0 && ctx.Err() == nil; {
		for ; added < len(g.conflicts); added++ {
			c := g.conflicts[added]
			if *effort -= int64(len(c.Old)+len(c.New)) * int64(rounds) * storageCost; *effort < 0 {
				return sat.GaveUp
			}
			f.add(c)
		}
		if answer := f.solver.Solve(ctx, effort); answer != sat.Satisfiable {
			return answer
		}
		for _, u := range g.units {
			g.round[u] = 0
			for g.round[u] < f.last && !f.solver.Holds(f.doneBy(u, g.round[u])) {
				g.round[u]++
			}
		}
		steps := g.scratch.Steps
		if g.safe(ctx) {
			return sat.Satisfiable
		}
		*effort -= g.scratch.Steps - steps + storageCost*int64(len(f.done))
	}
	return sat.GaveUp
}

func (f *roundsFormula) doneBy(u hazard.Unit, round int32) sat.Lit {
	return f.done[f.index[u]*f.last+round]
}

// add says that, in each round, a new unit of the conflict has not begun to change or an old one has changed already.
func (f *roundsFormula) add(c hazard.Conflict) {
	var clause []sat.Lit
	for round := range f.last + 1 {
		clause = clause[:0]
		if round < f.last {
			for _, u := range c.New {
				clause = append(clause, f.doneBy(u, round).Not())
			}
		}
		if round > 0 {
			for _, u := range c.Old {
				clause = append(clause, f.doneBy(u, round-1))
			}
		}
		f.solver.Add(clause...)
	}
}
