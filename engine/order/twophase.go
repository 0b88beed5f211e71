package order

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/compile"
	"github.com/interlock-net/interlock/engine/order/internal/tagging"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
)

// twoPhase orders the edits that have an order, and makes the stuck ones while a tag keeps their packets on a copy
// of the new rules. Each phase is planned and verified like any other update.
func (p *planner) twoPhase(ctx context.Context, edits []compile.Edit, impossible Plan) (Plan, error) {
	stuck, isStuck := p.stuck, map[int]bool{}
	for _, e := range stuck {
		isStuck[e.Position] = true
	}
	free := slices.DeleteFunc(slices.Clone(edits), func(e compile.Edit) bool { return isStuck[e.Position] })
	if err := tagging.CheckSpare(p.verifier, edits, *p.SpareTag); err != nil {
		return Plan{}, err
	}
	own, err := p.forUntagged()
	if err != nil {
		return Plan{}, err
	}
	plan := Plan{Outcome: Planned, Granularity: ByRule, TwoPhase: true}
	run := func(name string, units []compile.Unit, flush bool) error {
		phase := own.attempt(ctx, units, ByRule)
		if phase.Outcome != Planned {
			return fmt.Errorf("%s: %s", name, phase.Reason)
		}
		for i := range phase.Rounds {
			if err := own.verifier.Apply(phase.Rounds[i].Changes...); err != nil {
				return err
			}
			phase.Rounds[i].Flush = phase.Rounds[i].Flush || flush && i == len(phase.Rounds)-1
		}
		own.verifier.Commit()
		plan.Rounds = append(plan.Rounds, phase.Rounds...)
		return nil
	}
	t := p.verifier.Topology()
	var rules tagging.Rules
	if err = run("making the other changes", group(t, free, p.ruleNumber), true); err == nil {
		rules, err = tagging.Make(own.update(group(t, stuck, p.ruleNumber)), *p.SpareTag)
	}
	for _, phase := range []struct {
		name  string
		units []compile.Unit
		flush bool
	}{
		{"adding the tagged rules", singly(rules.Tagged, network.Insert), false},
		{"tagging the packets", singly(rules.Stamps, network.Insert), true},
		{"changing the untagged rules", group(t, stuck, p.ruleNumber), true},
		{"no longer tagging the packets", singly(rules.Stamps, network.Delete), true},
		{"removing the tagged rules", singly(rules.Tagged, network.Delete), false},
	} {
		if err == nil {
			err = run(phase.name, phase.units, phase.flush)
		}
	}
	if err != nil {
		impossible.Outcome, impossible.Reason = Undecided, "there is no order, and no two-phase update was found: "+err.Error()
		return impossible, nil
	}
	plan.Rounds[len(plan.Rounds)-1].Flush = false
	return plan, nil
}

// singly makes a unit of the insert or the delete of each rule.
func singly(rules []network.Rule, op network.Op) []compile.Unit {
	units := make([]compile.Unit, len(rules))
	for i := range rules {
		if units[i] = (compile.Unit{{New: &rules[i], Position: -1}}); op == network.Delete {
			units[i] = compile.Unit{{Old: &rules[i], Position: -1}}
		}
	}
	return units
}

// forUntagged returns a planner with a verifier of its own, whose policies speak only of packets that start untagged.
func (p *planner) forUntagged() (*planner, error) {
	t, state := p.verifier.Topology(), p.verifier.Before()
	var failures []network.Change
	for n := range network.Node(t.Nodes()) {
		if !state.NodeUp(n) {
			failures = append(failures, network.Change{Op: network.DeviceDown, Device: n})
			continue
		}
		for _, port := range t.Node(n).Ports {
			if !state.PortUp(port) {
				failures = append(failures, network.Change{Op: network.PortDown, Port: port})
			}
		}
	}
	policies := slices.Clone(p.verifier.Policies())
	untagged := packet.Exact(*p.SpareTag, packet.Value{})
	for i := range policies {
		if policies[i].Match = policies[i].Match.And(untagged); policies[i].Delivers != nil {
			policies[i].Delivers = new(policies[i].Delivers.And(untagged))
		}
	}
	own := *p
	own.verifier = verify.New(t)
	err := errors.Join(own.verifier.Load(slices.Collect(p.verifier.Rules())), own.verifier.Apply(failures...))
	own.verifier.Commit()
	return &own, errors.Join(err, own.verifier.SetPolicies(policies))
}
