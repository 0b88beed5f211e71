package order

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/compile"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/order/internal/schedule"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// When the verifier cannot clear a round as a whole, it checks every subset of up to maxEnumerated units,
// and otherwise sampledSubsets of them.
const (
	maxEnumerated  = 6
	sampledSubsets = 16
)

// fault is a finding, as far as it can be recognised in another state.
type fault struct{ policy, source string }

func faultsOf(f verify.Finding) []fault {
	faults := []fault{{policy: f.Policy}}
	for _, source := range f.Sources {
		faults = append(faults, fault{f.Policy, source})
	}
	return faults
}

func (p *planner) tolerate(report verify.Report) {
	p.tolerated = map[fault]bool{}
	for _, f := range slices.Concat(report.Violations, report.Undecided) {
		for _, known := range faultsOf(f) {
			p.tolerated[known] = true
		}
	}
}

func (p *planner) tolerates(f verify.Finding) bool {
	return p.tolerated != nil && !slices.ContainsFunc(faultsOf(f), func(one fault) bool { return !p.tolerated[one] })
}

// check returns what counts of the findings in the staged state, violations first.
func (p *planner) check() []verify.Finding {
	report := p.verifier.Check()
	return slices.DeleteFunc(slices.Concat(report.Violations, report.Undecided), p.tolerates)
}

// checkWith is check with more changes, which it takes back.
func (p *planner) checkWith(changes []network.Change) ([]verify.Finding, error) {
	defer p.verifier.UndoTo(p.verifier.Mark())
	if err := p.verifier.Apply(changes...); err != nil {
		return nil, err
	}
	return p.check(), nil
}

// verified returns a schedule as a plan, if the verifier agrees with it.
func (p *planner) verified(u *compile.Update, result schedule.Result) Plan {
	members := make([][]compile.Unit, len(result.Flush))
	for i, unit := range u.Units {
		members[result.Round[i]] = append(members[result.Round[i]], unit)
	}
	u.Reset()
	plan := Plan{Outcome: Planned, Minimal: result.Minimal}
	for i, units := range members {
		edits := slices.Concat(units...)
		round := p.round(edits, result.Flush[i])
		findings, err := p.checkSubsets(units, edits)
		if err == nil && len(findings) == 0 {
			if err = p.verifier.Apply(round.Changes...); err == nil {
				findings = p.check()
			}
		}
		if err != nil {
			return Plan{Reason: err.Error()}
		}
		if len(findings) > 0 {
			return Plan{Reason: fmt.Sprintf("the verifier does not confirm round %d of the order that was found", i+1), Findings: findings}
		}
		plan.Rounds = append(plan.Rounds, round)
	}
	return plan
}

func (p *planner) round(edits []compile.Edit, flush bool) Round {
	round := Round{Changes: changesOf(edits, compile.Edit.Do), Undo: changesOf(edits, compile.Edit.Undo), Flush: flush}
	for _, e := range edits {
		round.Devices, round.Positions = append(round.Devices, deviceOf(p.verifier.Topology(), e)), append(round.Positions, e.Position)
	}
	round.Devices = slices.Compact(round.Devices)
	return round
}

// ofWholeStates reports whether p can fail in a part of a round although it holds with all the round's rules undecided.
func ofWholeStates(p policy.Policy) bool {
	return p.Kind == policy.Exists || p.Kind == policy.Balance || p.Kind == policy.Custom || p.Disjoint > 1 || p.Delivers != nil
}

// checkSubsets returns what the verifier finds while a round is partly installed.
func (p *planner) checkSubsets(units []compile.Unit, edits []compile.Edit) ([]verify.Finding, error) {
	if len(units) == 1 {
		return nil, nil
	}
	// With every rule free to act either way, one check covers all subsets, and some mixtures that cannot occur.
	findings, err := p.checkWith(changesOf(edits, compile.Edit.Begin))
	if err != nil || len(findings) == 0 && !slices.ContainsFunc(p.verifier.Policies(), ofWholeStates) {
		return nil, err
	}
	subsets, has := 1<<min(len(units), maxEnumerated)-2, func(subset, unit int) bool { return (subset+1)>>unit&1 == 1 }
	if len(units) > maxEnumerated {
		random := rand.New(rand.NewPCG(1, 1))
		subsets, has = sampledSubsets, func(subset, _ int) bool { return random.IntN(sampledSubsets+1) <= subset }
	}
	for subset := range subsets {
		var changes []network.Change
		for i, unit := range units {
			if has(subset, i) {
				changes = append(changes, changesOf(unit, compile.Edit.Do)...)
			}
		}
		if findings, err := p.checkWith(changes); err != nil || len(findings) > 0 {
			return findings, err
		}
	}
	return nil, nil
}

// refutation has the verifier show the harm in each conflict of a proof that there is no order.
func (p *planner) refutation(u *compile.Update, result schedule.Result) Plan {
	plan := Plan{Outcome: Impossible, Reason: "every order breaks the policy on the way"}
	for _, c := range result.Core {
		finding, shown := p.witness(u, c)
		if !shown || c.Doubtful {
			plan = Plan{Reason: "no order is known to be safe for the policy " + p.verifier.Policies()[c.Policy].Name}
			if shown {
				plan.Findings = []verify.Finding{finding}
			}
			return plan
		}
		plan.Conflicts = append(plan.Conflicts, Conflict{p.describe(u, c.New), p.describe(u, c.Old), finding})
	}
	p.stuck = nil
	for _, unit := range result.Stuck {
		p.stuck = append(p.stuck, u.Units[unit]...)
	}
	return plan
}

func (p *planner) describe(u *compile.Update, units []hazard.Unit) []Unit {
	described := make([]Unit, len(units))
	for i, unit := range units {
		described[i] = Unit{deviceOf(p.verifier.Topology(), u.Units[unit][0]), changesOf(u.Units[unit], compile.Edit.Do)}
	}
	return described
}

// witness returns the finding whose path passes most of a conflict's devices. The other units may be in any state.
// It first tries the one in which they are least to blame, with rules added and none removed.
func (p *planner) witness(u *compile.Update, c hazard.Conflict) (best verify.Finding, shown bool) {
	u.Reset()
	concerned := p.describe(u, slices.Concat(c.Old, c.New))
	bestScore := 0
	onlyAdds := func(unit compile.Unit) bool {
		return !slices.ContainsFunc(unit, func(e compile.Edit) bool { return e.Old != nil })
	}
	for _, otherIsNew := range []func(compile.Unit) bool{onlyAdds, func(compile.Unit) bool { return false }, func(compile.Unit) bool { return true }} {
		var changes []network.Change
		for i, unit := range u.Units {
			switch isOld, isNew := slices.Contains(c.Old, hazard.Unit(i)), slices.Contains(c.New, hazard.Unit(i)); {
			case isOld && isNew:
				changes = append(changes, changesOf(unit, compile.Edit.Begin)...)
			case isNew || !isOld && otherIsNew(unit):
				changes = append(changes, changesOf(unit, compile.Edit.Do)...)
			}
		}
		findings, _ := p.checkWith(changes) // with no findings, the proof is not confirmed
		for _, f := range findings {
			if f.Policy != p.verifier.Policies()[c.Policy].Name || f.Kind == verify.Unknown && !c.Doubtful {
				continue
			}
			if score := 1 + passed(f, concerned); score > bestScore {
				best, bestScore = f, score
			}
		}
		if bestScore > len(concerned) {
			break
		}
	}
	return best, bestScore > 0
}

// passed counts the units whose devices are on a finding's path.
func passed(f verify.Finding, units []Unit) (count int) {
	onPath := map[network.Node]bool{}
	for _, hop := range f.Path.Hops {
		onPath[hop.Node] = true
	}
	for _, unit := range units {
		if onPath[unit.Device] {
			count++
		}
	}
	return count
}
