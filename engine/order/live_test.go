package order_test

import (
	"reflect"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/flightsim"
	"github.com/interlock-net/interlock/internal/reroute"
)

func commit(v *verify.Verifier, changes ...network.Change) {
	check(v.Apply(changes...))
	v.Commit()
}

// live plans, and wants the verifier left as it was.
func live(t *testing.T, v *verify.Verifier, changes []network.Change, options order.Options) order.Plan {
	t.Helper()
	before := slices.Collect(v.Rules())
	plan := must(order.Changes(t.Context(), v, changes, options))
	if !reflect.DeepEqual(before, slices.Collect(v.Rules())) {
		t.Error("planning changed the verifier")
	}
	return plan
}

// brokenRing is the ring a-b-d-e-c-a, with a prefix at a, once the link a-b has failed. b turns to d, and d to e.
func brokenRing() (*reroute.Problem, *verify.Verifier, network.Change) {
	p := moved("d b a", "b d e c a")
	dst := p.Policies[0].Match.Dst
	p.Old.Rules = append(p.Old.Rules, p.Route(dst, "e", "c"), p.Route(dst, "c", "a"))
	p.Policies = []policy.Policy{
		{Name: "no-loops", Kind: policy.LoopFree},
		{Name: "arrives", From: p.Nodes("b", "c", "d", "e"), To: p.Nodes("a"), Match: packet.Match{Dst: dst}},
	}
	v, failure := verifierOf(p.Old, p.Policies), network.Change{Op: network.PortDown, Port: p.Link("a", "b")}
	commit(v, failure)
	return p, v, failure
}

func TestARingAfterAFailureTurnsFromTheFarEnd(t *testing.T) {
	p, v, failure := brokenRing()
	plan := live(t, v, changesBetween(p), order.Options{})
	expect(t, p, plan, "d; flush; b")
	for _, flush := range []bool{true, false} {
		plan.Rounds[0].Flush = flush
		sim := flightsim.New(p.Old, p.Policies[:1], p.Packets, 1)
		for range 500 {
			sim.Restart()
			check(sim.Apply(failure))
			check(sim.Play(roundsOf(p.Old.Topology, plan)))
		}
		if looped := len(sim.Violations()) > 0; looped == flush {
			t.Errorf("with flush %v: %v", flush, sim.Violations())
		}
	}
}

func TestANextHopGetsItsRouteFirst(t *testing.T) {
	p := moved("r1 r3", "r1 r2 r3")
	plan := live(t, verifierOf(p.Old, p.Policies), changesBetween(p), order.Options{Granularity: order.ByRule})
	expect(t, p, plan, "r2; r1")
	checkInFlight(t, p, plan)
}

func TestTheWayBackFromEachRound(t *testing.T) {
	p := moved(red, blue)
	p.Policies[0].LTL = ltl(p, "F (at(A2) | at(A3))")
	v := verifierOf(p.Old, p.Policies)
	var undo []network.Change
	for i, round := range live(t, v, changesBetween(p), order.Options{}).Rounds {
		for j, change := range round.Changes {
			commit(v, change)
			undo = append(undo, round.Undo[j])
			back := live(t, v, undo, order.Options{TolerateNewFaults: true})
			if back.Outcome != order.Planned || len(back.Rounds) > i+1 {
				t.Fatalf("from round %d: %s", i+1, summary(p.Old.Topology, back))
			}
			halfway := &reroute.Problem{Old: network.Network{Topology: p.Old.Topology, Rules: slices.Collect(v.Rules())}, Policies: p.Policies, Packets: p.Packets}
			checkInFlight(t, halfway, back)
		}
	}
}

func TestTheWayBackMayLeadToOldFaults(t *testing.T) {
	p, v, _ := brokenRing()
	var undo []network.Change
	for _, round := range live(t, v, changesBetween(p), order.Options{}).Rounds {
		commit(v, round.Changes...)
		undo = append(undo, round.Undo...)
	}
	if plan := live(t, v, undo, order.Options{}); plan.Outcome != order.NewBroken {
		t.Errorf("without tolerance: %s", plan.Outcome)
	}
	expect(t, p, live(t, v, undo, order.Options{TolerateNewFaults: true}), "b; flush; d")
}

func TestChangesThatGoTogether(t *testing.T) {
	p := moved("s a t", "s b t")
	p.Move(path("s b t"), path("s a t"))
	v, changes := verifierOf(p.Old, p.Policies), changesBetween(p)
	expect(t, p, live(t, v, changes, order.Options{Granularity: order.ByRule}), "a b; s; flush; a b")
	if plan := live(t, v, changes, order.Options{Granularity: order.ByRule, Together: make([]int, len(changes))}); plan.Outcome != order.Impossible {
		t.Errorf("with each device's changes together: %s", summary(p.Old.Topology, plan))
	}
}

func TestSeveralChangesToOneRuleCountAsOne(t *testing.T) {
	p := moved("s a t", "s b t")
	passing := p.Route(p.AddFlow(), "s", "a")
	changes := append([]network.Change{
		{Op: network.Insert, Rule: passing}, {Op: network.Delete, Rule: passing}, {Op: network.Delete, Rule: p.Old.Rules[0]},
	}, changesBetween(p)...)
	plan := live(t, verifierOf(p.Old, p.Policies), changes, order.Options{Granularity: order.ByRule})
	expect(t, p, plan, "b; s; flush; a")
	if round := plan.Rounds[1]; len(round.Changes) != 1 || round.Changes[0].Op != network.Modify || changes[round.Positions[0]].Op != network.Put {
		t.Errorf("%+v", round)
	}
}
