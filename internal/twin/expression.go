package twin

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

func passesTest(t policy.Test, hop Hop) bool {
	return slices.Contains(t.Nodes, hop.Node) || slices.Contains(t.In, hop.In) || slices.Contains(t.Out, hop.Out) ||
		slices.ContainsFunc(t.Tables, func(table network.Table) bool { return slices.Contains(hop.Tables, table) }) ||
		t.Header != nil && Matches(*t.Header, hop.Header)
}

func accepts(p *policy.Pattern, path Path) bool { return p == nil || Fits(p, path.Hops) }

// Fits reports whether a pattern matches all of the hops.
func Fits(p *policy.Pattern, hops []Hop) bool {
	return slices.Contains(after(p, hops, []int{0}), len(hops))
}

// after returns the positions at which a match of p can end, if it begins at one of starts.
func after(p *policy.Pattern, hops []Hop, starts []int) []int {
	var ends []int
	switch p.Op {
	case policy.Step:
		for _, i := range starts {
			if i < len(hops) && passesTest(p.Test, hops[i]) != p.Negated {
				ends = append(ends, i+1)
			}
		}
	case policy.Sequence:
		ends = slices.Clone(starts)
		for _, part := range p.Parts {
			ends = after(part, hops, ends)
		}
	case policy.Choice:
		for _, part := range p.Parts {
			ends = append(ends, after(part, hops, starts)...)
		}
	case policy.Repeat:
		most := p.Max
		if most == policy.Unbounded {
			most = p.Min + len(hops)
		}
		for times := 0; times <= most; times++ {
			if times >= p.Min {
				ends = append(ends, starts...)
			}
			starts = after(p.Parts[0], hops, starts)
		}
	}
	slices.Sort(ends)
	return slices.Compact(ends)
}

func conjuncts(f *policy.Formula) []*policy.Formula {
	if f == nil {
		return nil
	}
	return f.Conjuncts()
}

// Satisfies reports whether a formula holds of the hops, the last of which repeats for ever.
func Satisfies(f *policy.Formula, hops []Hop) bool {
	// reaches reports whether goal has the value want somewhere, and so has way at every hop before.
	reaches := func(way, goal *policy.Formula, want bool) bool {
		for i := range hops {
			if Satisfies(goal, hops[i:]) == want {
				return true
			}
			if way != nil && Satisfies(way, hops[i:]) != want {
				break
			}
		}
		return false
	}
	switch f.Op {
	case policy.Atom:
		return passesTest(f.Test, hops[0])
	case policy.Not:
		return !Satisfies(f.Left, hops)
	case policy.Next:
		return Satisfies(f.Left, hops[min(1, len(hops)-1):])
	case policy.Finally:
		return reaches(nil, f.Left, true)
	case policy.Globally:
		return !reaches(nil, f.Left, false)
	case policy.Until:
		return reaches(f.Left, f.Right, true)
	case policy.Release:
		return !reaches(f.Left, f.Right, false)
	case policy.And:
		return Satisfies(f.Left, hops) && Satisfies(f.Right, hops)
	case policy.Or:
		return Satisfies(f.Left, hops) || Satisfies(f.Right, hops)
	case policy.Implies:
		return !Satisfies(f.Left, hops) || Satisfies(f.Right, hops)
	default:
		return f.Op == policy.True
	}
}
