package order_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/flightsim"
	"github.com/interlock-net/interlock/internal/reroute"
	"github.com/interlock-net/interlock/internal/twin"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func verifierOf(n network.Network, policies []policy.Policy) *verify.Verifier {
	v := verify.New(n.Topology)
	check(v.Load(n.Rules))
	check(v.SetPolicies(policies))
	return v
}

func solve(tb testing.TB, p *reroute.Problem, options order.Options) order.Plan {
	tb.Helper()
	plan, err := order.Between(tb.Context(), p.Old, p.New, p.Policies, options)
	if err != nil {
		tb.Fatal(err)
	}
	return plan
}

// summary writes a plan as "a b; c; flush; d", or says why there is none.
func summary(t *network.Topology, plan order.Plan) string {
	if plan.Outcome != order.Planned {
		return plan.Reason
	}
	var parts []string
	for _, round := range plan.Rounds {
		var names []string
		for _, device := range round.Devices {
			names = append(names, t.Node(device).Name)
		}
		slices.Sort(names)
		if parts = append(parts, strings.Join(names, " ")); round.Flush {
			parts = append(parts, "flush")
		}
	}
	return strings.Join(parts, "; ")
}

func roundsOf(t *network.Topology, plan order.Plan) []flightsim.Round {
	var rounds []flightsim.Round
	for _, round := range plan.Rounds {
		rounds = append(rounds, flightsim.Round{Units: flightsim.Units(t, round.Changes, plan.Granularity == order.ByDevice), Flush: round.Flush})
	}
	return rounds
}

// harm plays rounds up to so many times, and returns the first violation, or "".
func harm(p *reroute.Problem, rounds []flightsim.Round, tries int) string {
	sim := flightsim.New(p.Old, p.Policies, p.Packets, 1)
	for range tries {
		if check(sim.Play(rounds)); len(sim.Violations()) > 0 {
			return sim.Violations()[0].String()
		}
		sim.Restart()
	}
	if sim.Finished() == 0 {
		panic("no packet was sent")
	}
	return ""
}

// checkInFlight wants the simulator to find no harm under a plan, and some without any one of its flushes,
// and some when all its changes are made in one round.
func checkInFlight(t *testing.T, p *reroute.Problem, plan order.Plan) {
	t.Helper()
	const fewTries, manyTries = 30 / thinning, 20_000
	rounds := roundsOf(p.Old.Topology, plan)
	if found := harm(p, rounds, fewTries); found != "" {
		t.Errorf("under the plan %s: %s", summary(p.Old.Topology, plan), found)
	}
	var naive flightsim.Round
	for i, round := range rounds {
		naive.Units = append(naive.Units, round.Units...)
		if rounds[i].Flush = false; round.Flush && harm(p, rounds, manyTries) == "" {
			t.Errorf("the plan %s does no harm without the flush after round %d", summary(p.Old.Topology, plan), i+1)
		}
		rounds[i] = round
	}
	if len(rounds) > 1 && harm(p, []flightsim.Round{naive}, manyTries) == "" {
		t.Errorf("the plan %s does no harm as one round", summary(p.Old.Topology, plan))
	}
}

func path(names string) []string { return strings.Fields(names) }

func changesBetween(p *reroute.Problem) (changes []network.Change) {
	for _, r := range p.Old.Rules {
		if !slices.ContainsFunc(p.New.Rules, func(kept network.Rule) bool { return twin.SameRule(r, kept) }) {
			changes = append(changes, network.Change{Op: network.Delete, Rule: r})
		}
	}
	for _, r := range p.New.Rules {
		if !slices.ContainsFunc(p.Old.Rules, func(was network.Rule) bool { return reflect.DeepEqual(r, was) }) {
			changes = append(changes, network.Change{Op: network.Put, Rule: r})
		}
	}
	return changes
}
