package schedule

import (
	"context"
	"math"
	"slices"

	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/order/internal/sat"
)

// coreEffort limits the steps spent on making a proof of impossibility smaller.
const coreEffort = 20_000_000

// precedence puts one unit into an earlier round than another.
type precedence struct{ before, after hazard.Unit }

// forces reports whether there is just one way to avoid c.
func forces(c hazard.Conflict) bool { return len(c.Old) == 1 && len(c.New) == 1 }

func (g *group) forced(conflicts []hazard.Conflict) []precedence {
	order := make([]precedence, 0, len(conflicts))
	for _, c := range conflicts {
		if forces(c) {
			order = append(order, precedence{c.Old[0], c.New[0]})
		}
	}
	return order
}

// layer gives each unit the earliest round that the precedences allow, or returns a cycle among them.
func (g *group) layer(order []precedence) (cycle []precedence) {
	const unseen, open = -1, -2
	// The precedences that end at one unit form a list, linked by their positions plus one.
	links := make([]int32, len(g.units)+len(order))
	head, next := links[:len(g.units)], links[len(g.units):]
	for i, p := range slices.Backward(order) {
		next[i], head[g.index[p.after]] = head[g.index[p.after]], int32(i+1)
	}
	for _, u := range g.units {
		g.round[u] = unseen
	}
	var place func(u hazard.Unit) bool
	place = func(u hazard.Unit) bool {
		if g.round[u] != unseen {
			return g.round[u] != open
		}
		g.round[u] = open
		round := int32(0)
		for i := head[g.index[u]]; i > 0; i = next[i-1] {
			p := order[i-1]
			if !place(p.before) {
				if len(cycle) == 0 || cycle[len(cycle)-1].after != cycle[0].before {
					cycle = append(cycle, p)
				}
				return false
			}
			round = max(round, g.round[p.before]+1)
		}
		g.round[u] = round
		return true
	}
	for _, u := range g.units {
		if !place(u) {
			break
		}
	}
	return cycle
}

// orderFormula says that some order of the units avoids a list of conflicts, in however many rounds.
// Each variable is a precedence, and cycles are forbidden as they turn up.
type orderFormula struct {
	*group
	solver  sat.Solver
	literal map[precedence]sat.Lit
	// ways lists, for each conflict so far, the precedences that avoid it.
	ways [][]precedence
}

func (g *group) newOrderFormula() *orderFormula {
	return &orderFormula{group: g, literal: map[precedence]sat.Lit{}}
}

func (f *orderFormula) add(c hazard.Conflict) {
	var ways []precedence
	var clause []sat.Lit
	for _, before := range c.Old {
		for _, after := range c.New {
			if before == after {
				continue
			}
			p := precedence{before, after}
			l, known := f.literal[p]
			if !known {
				l = f.solver.NewVar().Not()
				f.literal[p] = l
				if reverse, ok := f.literal[precedence{after, before}]; ok {
					f.solver.Add(l.Not(), reverse.Not())
				}
			}
			ways, clause = append(ways, p), append(clause, l)
		}
	}
	f.solver.Add(clause...)
	f.ways = append(f.ways, ways)
}

// solve schedules the units so as to avoid the conflicts, which must begin with those of earlier calls.
func (f *orderFormula) solve(ctx context.Context, conflicts []hazard.Conflict, effort *int64) sat.Answer {
	for _, c := range conflicts[len(f.ways):] {
		f.add(c)
	}
	for *effort >= 0 && ctx.Err() == nil {
		if answer := f.solver.Solve(ctx, effort); answer != sat.Satisfiable {
			return answer
		}
		*effort -= int64(len(f.ways) + len(f.units))
		order := make([]precedence, len(f.ways))
		for i, ways := range f.ways {
			order[i] = ways[slices.IndexFunc(ways, func(p precedence) bool { return f.solver.Holds(f.literal[p]) })]
		}
		cycle := f.layer(order)
		if cycle == nil {
			return sat.Satisfiable
		}
		clause := make([]sat.Lit, len(cycle))
		for i, p := range cycle {
			clause[i] = f.literal[p].Not()
		}
		f.solver.Add(clause...)
	}
	return sat.GaveUp
}

// anyOrder is the complete search. It stops as soon as the conflicts learnt so far leave no order.
func (g *group) anyOrder(ctx context.Context) (bool, error) {
	f, effort := g.newOrderFormula(), int64(math.MaxInt64)
	for {
		switch f.solve(ctx, g.conflicts, &effort) {
		case sat.Unsatisfiable:
			return false, nil
		case sat.GaveUp:
			return false, ctx.Err()
		case sat.Satisfiable:
			if g.safe(ctx) {
				return true, nil
			}
		}
	}
}

// core picks, from conflicts that leave no order, a few that still leave none.
func (g *group) core(ctx context.Context) []hazard.Conflict {
	core := slices.Clone(g.conflicts)
	// The last are dropped first, so the proof is made of short and certain conflicts if it can be.
	cost := func(c hazard.Conflict) int {
		if c.Doubtful {
			return math.MaxInt32
		}
		return len(c.Old) + len(c.New)
	}
	slices.SortStableFunc(core, func(a, b hazard.Conflict) int { return cost(a) - cost(b) })
	if cycle := g.layer(g.forced(core)); cycle != nil {
		proof := make([]hazard.Conflict, len(cycle))
		for i, p := range cycle {
			proof[i] = core[slices.IndexFunc(core, func(c hazard.Conflict) bool {
				return forces(c) && p == precedence{c.Old[0], c.New[0]}
			})]
		}
		return proof
	}
	effort := int64(coreEffort)
	for chunk := len(core) / 2; chunk > 0; chunk /= 2 {
		for end := len(core); end > 0 && effort > 0 && ctx.Err() == nil; end -= chunk {
			rest := slices.Concat(core[:max(end-chunk, 0)], core[end:])
			effort -= 64 * int64(len(rest))
			if g.newOrderFormula().solve(ctx, rest, &effort) == sat.Unsatisfiable {
				core = rest
			}
		}
	}
	return core
}
