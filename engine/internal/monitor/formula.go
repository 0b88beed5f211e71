package monitor

import "github.com/interlock-net/interlock/engine/policy"

// formulaReader lists the subformulas of a formula, operands first. Read backwards, LTL is deterministic:
// what holds at a hop follows from that hop and from what holds at the next.
type formulaReader []subformula

type subformula struct {
	op                policy.FormulaOp
	fact, left, right int
}

// formulaState holds the truth of the whole formula and, in carried, only what the hop before needs to know.
type formulaState struct {
	carried bits
	holds   bool
}

func newFormulaReader(f *policy.Formula, facts *facts) formulaReader {
	var r formulaReader
	r.add(f, facts)
	return r
}

func (r *formulaReader) add(f *policy.Formula, facts *facts) int {
	if f == nil {
		return 0
	}
	sub := subformula{op: f.Op, left: r.add(f.Left, facts), right: r.add(f.Right, facts)}
	if f.Op == policy.Atom {
		sub.fact = facts.add(&f.Test)
	}
	*r = append(*r, sub)
	return len(*r) - 1
}

// read takes in the hop before those of s. The last hop is its own successor.
func (r formulaReader) read(s formulaState, hop bits, last bool) formulaState {
	next := formulaState{holds: true}
	truth := make([]bool, len(r))
	for i, sub := range r {
		a, b, later := truth[sub.left], truth[sub.right], s.carried.has(i)
		if last {
			later = sub.op == policy.Globally || sub.op == policy.Release || sub.op == policy.Next && a
		}
		truth[i] = evaluate(sub.op, hop.has(sub.fact), a, b, later)
		carries := sub.op > policy.Next && sub.op <= policy.Release
		if carries && truth[i] || sub.op == policy.Next && a {
			next.carried = next.carried.with(i)
		}
		next.holds = truth[i]
	}
	return next
}

func evaluate(op policy.FormulaOp, fact, a, b, later bool) bool {
	switch op {
	case policy.Atom:
		return fact
	case policy.Not:
		return !a
	case policy.And:
		return a && b
	case policy.Or:
		return a || b
	case policy.Implies:
		return !a || b
	case policy.Next:
		return later
	case policy.Finally:
		return a || later
	case policy.Globally:
		return a && later
	case policy.Until:
		return b || a && later
	case policy.Release:
		return b && (a || later)
	default:
		return op == policy.True
	}
}
