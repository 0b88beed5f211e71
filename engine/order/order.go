package order

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/compile"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/order/internal/schedule"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Between plans the way from one network to another that has the same Topology. The policies must hold in both.
//
// An error means bad input. If ctx ends before there is an answer, the outcome is [Undecided];
// if it ends during the search for fewer rounds, the plan is not minimal.
func Between(ctx context.Context, from, to network.Network, policies []policy.Policy, options Options) (Plan, error) {
	if from.Topology != to.Topology {
		return Plan{}, errors.New("the two networks must share one topology")
	}
	options.Together = nil
	p := &planner{Options: options, verifier: verify.New(from.Topology)}
	p.begin(Preparing)
	if err := p.verifier.Load(from.Rules); err != nil {
		return Plan{}, fmt.Errorf("the old network: %w", err)
	}
	if err := p.verifier.SetPolicies(policies); err != nil {
		return Plan{}, err
	}
	edits, err := difference(from.Rules, to.Rules)
	if err != nil {
		return Plan{}, err
	}
	before := p.verifier.Audit(nil)
	if err := p.verifier.Apply(changesOf(edits, compile.Edit.Do)...); err != nil {
		return Plan{}, fmt.Errorf("the new network: %w", err)
	}
	switch after := p.verifier.Audit(nil); {
	case before.Verdict() == verify.Violated:
		return Plan{Outcome: OldBroken, Reason: "the old state breaks the policy", Findings: before.Violations}, nil
	case after.Verdict() != verify.Holds:
		return unfit(after), nil
	case before.Verdict() == verify.Undecided:
		return Plan{Reason: "it is not known whether the old state meets the policy", Findings: before.Undecided}, nil
	}
	return p.plan(ctx, edits)
}

// Changes plans changes to rules, from the verifier's last commit and under its policies, whatever their responses.
// Only what gets worse counts, so the faults of that state are not in the way. Several changes to one rule count as
// one. The verifier is left at its last commit, with nothing staged.
//
// To go back from a plan that is half done, commit what is installed, let it drain, and plan its [Round.Undo]
// with [Options.TolerateNewFaults]. Errors and ctx are as for [Between].
func Changes(ctx context.Context, v *verify.Verifier, changes []network.Change, options Options) (Plan, error) {
	v.Undo()
	defer v.Undo()
	if i := slices.IndexFunc(changes, func(c network.Change) bool { return c.Op > network.Delete }); i >= 0 {
		return Plan{}, fmt.Errorf("change %d is to a port or a device: only changes to rules can be ordered", i+1)
	}
	if options.Together != nil && len(options.Together) != len(changes) {
		return Plan{}, fmt.Errorf("there are %d changes, but Together has %d numbers", len(changes), len(options.Together))
	}
	p := &planner{Options: options, verifier: v, faulty: true}
	p.begin(Preparing)
	if err := v.Apply(changes...); err != nil {
		return Plan{}, err
	}
	report := v.Check()
	if options.TolerateNewFaults {
		p.tolerate(report)
	} else if report.Verdict() != verify.Holds {
		return unfit(report), nil
	}
	return p.plan(ctx, netEdits(v, changes))
}

// unfit is the answer for a new state that does not hold.
func unfit(report verify.Report) Plan {
	if report.Verdict() == verify.Violated {
		return Plan{Outcome: NewBroken, Reason: "the new state breaks the policy", Findings: report.Violations}
	}
	return Plan{Reason: "it is not known whether the new state meets the policy", Findings: report.Undecided}
}

// planner orders edits to the last commit of its verifier.
type planner struct {
	Options
	verifier *verify.Verifier
	// faulty is set if the old state may have faults.
	faulty bool
	// tolerated holds the faults of the new state, if they do not count.
	tolerated map[fault]bool
	// stuck holds, after the outcome [Impossible], the edits that are tied to a conflict.
	stuck []compile.Edit
}

func (p *planner) begin(s Stage) {
	if p.OnStage != nil {
		p.OnStage(s)
	}
}

func (p *planner) plan(ctx context.Context, edits []compile.Edit) (Plan, error) {
	if p.Granularity > ByRule {
		return Plan{}, fmt.Errorf("there is no granularity %d", p.Granularity)
	}
	t := p.verifier.Topology()
	devices, rules := group(t, edits, func(compile.Edit) int { return 0 }), group(t, edits, p.ruleNumber)
	if p.Granularity == ByDevice {
		return p.attempt(ctx, devices, ByDevice), nil
	}
	var coarse Plan
	if p.Granularity == Auto {
		if coarse = p.attempt(ctx, devices, ByDevice); coarse.Outcome == Planned || ctx.Err() != nil && coarse.Outcome == Undecided {
			return coarse, nil
		}
	}
	fine := coarse
	if fine.Granularity = ByRule; p.Granularity == ByRule || len(rules) > len(devices) {
		fine = p.attempt(ctx, rules, ByRule)
	}
	switch {
	case fine.Outcome != Impossible:
	case p.SpareTag != nil:
		return p.twoPhase(ctx, edits, fine)
	case p.Granularity == Auto && coarse.Outcome == Undecided:
		return coarse, nil
	}
	return fine, nil
}

// ruleNumber is equal for the edits of a device that form one unit at rule granularity.
func (p *planner) ruleNumber(e compile.Edit) int {
	if p.Together != nil {
		return p.Together[e.Position]
	}
	return e.Position
}

func (p *planner) update(units []compile.Unit) *compile.Update {
	u := &compile.Update{Verifier: p.verifier, Units: units, Tolerates: p.tolerates}
	u.OnClasses = func(working bool) {
		if working {
			p.begin(Classifying)
		} else {
			p.begin(Solving)
		}
	}
	if p.faulty {
		u.Excused = append(u.Excused, hazard.Window{Round: slices.Repeat([]int32{hazard.Never}, len(units))})
	}
	if p.tolerated != nil {
		u.Excused = append(u.Excused, hazard.Window{Round: make([]int32, len(units)), First: 1, Last: 1})
	}
	return u
}

// attempt plans at one granularity.
func (p *planner) attempt(ctx context.Context, units []compile.Unit, granularity Granularity) Plan {
	u, scratch := p.update(units), hazard.NewScratch(len(units))
	defer u.Reset()
	var result schedule.Result
	hazards, err := u.Hazards(ctx, scratch)
	if err == nil {
		result, err = schedule.Solve(ctx, len(units), hazards, scratch)
	}
	p.begin(Verifying)
	var plan Plan
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		plan.Reason = "time ran out before an order was found or ruled out"
	case err != nil:
		plan.Reason = err.Error()
	case result.Core != nil:
		plan = p.refutation(u, result)
	default:
		plan = p.verified(u, result)
	}
	plan.Granularity = granularity
	return plan
}
