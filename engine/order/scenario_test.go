package order_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/reroute"
)

// The paths of Figure 1 in McClurg et al.
const (
	red   = "T1 A1 C1 A3 T3"
	green = "T1 A1 C2 A3 T3"
	blue  = "T1 A2 C1 A4 T3"
)

func moved(from, to string) *reroute.Problem {
	p := reroute.NewProblem()
	p.Move(path(from), path(to))
	return p
}

func ltl(p *reroute.Problem, text string) *policy.Formula {
	return must(policy.ParseFormula(text, p.Old.Topology, nil))
}

func expect(t *testing.T, p *reroute.Problem, plan order.Plan, want string) {
	t.Helper()
	if got := summary(p.Old.Topology, plan); got != want || !plan.Minimal {
		t.Fatalf("the plan is %q (minimal: %v), want %q", got, plan.Minimal, want)
	}
}

func TestRedToGreen(t *testing.T) {
	p := moved(red, green)
	plan := solve(t, p, order.Options{})
	expect(t, p, plan, "C2; A1; flush; C1")
	checkInFlight(t, p, plan)
}

func TestRedToBlue(t *testing.T) {
	for _, c := range []struct{ formula, want string }{
		{"F at(T3)", "A2 A4; C1 T1; flush; A1 A3"},
		{"F (at(A2) | at(A3))", "A2 A4; T1; flush; A1 C1; flush; A3"},
	} {
		p := moved(red, blue)
		p.Policies[0].LTL = ltl(p, c.formula)
		plan := solve(t, p, order.Options{})
		expect(t, p, plan, c.want)
		checkInFlight(t, p, plan)
	}
}

// redToBlueUnmixed asks that each packet takes all of one path or all of the other.
func redToBlueUnmixed() *reroute.Problem {
	p := moved(red, blue)
	p.Policies[0].LTL = ltl(p, "(F at(A1) & F at(A3)) | (F at(A2) & F at(A4))")
	return p
}

func TestRedToBlueHasNoConsistentOrder(t *testing.T) {
	p := redToBlueUnmixed()
	plan := solve(t, p, order.Options{})
	var got []string
	for _, c := range plan.Conflicts {
		got = append(got, fmt.Sprint(p.Old.Node(c.Updated[0].Device).Name, " before ", p.Old.Node(c.Pending[0].Device).Name, ": ", c.Finding.Path))
	}
	slices.Sort(got)
	want := []string{"C1 before T1: T1 -> A1 -> C1 -> A4 -> T3", "T1 before C1: T1 -> A2 -> C1 -> A3 -> T3"}
	if plan.Outcome != order.Impossible || !slices.Equal(got, want) {
		t.Errorf("%s, because of %q", plan.Outcome, got)
	}
}

func TestOppositeDiamondsNeedRuleGranularity(t *testing.T) {
	p := reroute.Diamond(12, 2, true, 1)
	if plan := solve(t, p, order.Options{Granularity: order.ByDevice}); plan.Outcome != order.Impossible || len(plan.Conflicts) != 4 {
		t.Errorf("by device: %s with %d conflicts", plan.Outcome, len(plan.Conflicts))
	}
	plan := solve(t, p, order.Options{})
	if plan.Granularity != order.ByRule || len(plan.Rounds) != 3 || !plan.Minimal {
		t.Fatalf("by %s: %s", plan.Granularity, summary(p.Old.Topology, plan))
	}
	checkInFlight(t, p, plan)
}

func TestALongReversal(t *testing.T) {
	const length = 30
	var hops []string
	for i := range length {
		hops = append(hops, fmt.Sprint("s", i))
	}
	back := slices.Clone(hops)
	slices.Reverse(back[1 : length-1])
	p := moved(strings.Join(hops, " "), strings.Join(back, " "))
	if plan := solve(t, p, order.Options{}); len(plan.Rounds) != 3 || !plan.Minimal {
		t.Errorf("if only the source's packets count: %s", summary(p.Old.Topology, plan))
	}
	p.Policies = append(p.Policies, policy.Policy{Name: "no-loops", Kind: policy.LoopFree})
	if plan := solve(t, p, order.Options{}); len(plan.Rounds) != length-2 || !plan.Minimal {
		t.Errorf("with no loop anywhere: %s", summary(p.Old.Topology, plan))
	}
}

func TestADeviceThatAPacketMeetsTwice(t *testing.T) {
	// s sends packets to a firewall and then on. The firewall moves, and s forgets the old one.
	p := reroute.NewProblem()
	dst := p.AddFlow()
	for firewall, side := range map[string]*network.Network{"fw1": &p.Old, "fw2": &p.New} {
		out, back := p.Route(dst, "s", firewall), p.Route(dst, "s", "t")
		out.In, back.In = []network.Port{p.Link("s", "h")}, []network.Port{p.Link("s", firewall)}
		side.Rules = []network.Rule{out, back, p.Route(dst, "h", "s"), p.Route(dst, "fw1", "s"), p.Route(dst, "fw2", "s")}
	}
	p.Policies = []policy.Policy{{Name: "arrives", From: p.Nodes("h"), To: p.Nodes("t"), Match: packet.Match{Dst: dst}}}
	if plan := solve(t, p, order.Options{Granularity: order.ByDevice}); plan.Outcome != order.Impossible {
		t.Errorf("even an atomic change strands the packets at fw1, but: %s", summary(p.Old.Topology, plan))
	}
	plan := solve(t, p, order.Options{})
	expect(t, p, plan, "s; s; flush; s")
	checkInFlight(t, p, plan)
}

// drainedCore takes a core switch out of a fat tree, while all hosts reach each other on shortest paths.
func drainedCore(k int) (*fattree.Tree, *reroute.Problem) {
	tree := must(fattree.New(k, fattree.Options{ECMP: true}))
	p := &reroute.Problem{Old: tree.Network, New: network.Network{Topology: tree.Topology}}
	toCore := func(a *network.Action) bool { return tree.Port(tree.Port(a.Port).Peers[0]).Node == tree.Core[0] }
	for _, r := range tree.Rules {
		if slices.ContainsFunc(r.Action.Branches, toCore) {
			r.Action = &network.Action{Verb: network.Any, Branches: slices.DeleteFunc(slices.Clone(r.Action.Branches), toCore)}
		}
		if tree.Table(r.Table).Device != tree.Core[0] {
			p.New.Rules = append(p.New.Rules, r)
		}
	}
	p.Policies = []policy.Policy{{Name: "all", From: tree.Hosts, To: tree.Hosts, Constraints: policy.Constraints{Shortest: true}}}
	return tree, p
}

func TestManyFlowsLeaveACoreSwitch(t *testing.T) {
	tree, p := drainedCore(4)
	address := func(host int) packet.Value { return packet.Addr(tree.Node(tree.Hosts[host]).Addresses[0].Addr()) }
	p.Packets = []packet.Packet{{packet.IPv4.EthType(), address(15), address(0)}}
	plan := solve(t, p, order.Options{})
	if len(plan.Rounds) != 2 || len(plan.Rounds[0].Devices) != 4 || !slices.Equal(plan.Rounds[1].Devices, tree.Core[:1]) {
		t.Fatal(summary(tree.Topology, plan))
	}
	checkInFlight(t, p, plan)
}

func TestBrokenEndsAreReportedAsSuch(t *testing.T) {
	for waypoint, want := range map[string]order.Outcome{"C1": order.NewBroken, "C2": order.OldBroken} {
		p := moved(red, green)
		p.Policies[0].Via = [][]network.Node{p.Nodes(waypoint)}
		if plan := solve(t, p, order.Options{}); plan.Outcome != want || plan.Findings[0].Kind != verify.Bypass {
			t.Errorf("via %s: %+v", waypoint, plan)
		}
	}
}

func TestATimeoutIsUndecided(t *testing.T) {
	for _, p := range []*reroute.Problem{moved(red, green), redToBlueUnmixed()} {
		ctx, cancel := context.WithTimeout(t.Context(), 0)
		plan := must(order.Between(ctx, p.Old, p.New, p.Policies, order.Options{}))
		if cancel(); plan.Outcome != order.Undecided || !strings.Contains(plan.Reason, "time ran out") {
			t.Errorf("%+v", plan)
		}
	}
}

func TestAnUnknownActionOnTheWayIsUndecided(t *testing.T) {
	p := moved("s a t", "s b t")
	// Each order meets something unknown that neither end does.
	unknown := &network.Action{Verb: network.Unknown, Reason: "an extern"}
	p.Move(path("s b t"), path("s a t"))
	for _, name := range []string{"a", "b"} {
		fallback := network.Rule{Table: p.Old.Node(p.Node(name)).Tables[0], Action: unknown}
		p.Old.Rules, p.New.Rules = append(p.Old.Rules, fallback), append(p.New.Rules, fallback)
	}
	if plan := solve(t, p, order.Options{Granularity: order.ByDevice}); plan.Outcome != order.Undecided || len(plan.Findings) == 0 {
		t.Errorf("%+v", plan)
	}
}

// notBoth is an invariant that only the verifier can judge: two tables never both have rules.
type notBoth [2]network.Table

func (tables notBoth) Check(view policy.View) ([]policy.Breach, error) {
	for _, table := range tables {
		if len(slices.Collect(view.Now().Overlapping(table, packet.Match{}))) == 0 {
			return nil, nil
		}
	}
	return []policy.Breach{{Subject: "both", Reason: "both have rules"}}, nil
}

func TestCustomInvariants(t *testing.T) {
	p := moved(red, green)
	custom := policy.Policy{Name: "one core", Kind: policy.Custom, Invariant: notBoth{p.Old.Node(p.Node("C1")).Tables[0], p.Old.Node(p.Node("C2")).Tables[0]}}
	p.Policies = append(p.Policies, custom)
	if plan := solve(t, p, order.Options{}); plan.Outcome != order.Impossible {
		t.Errorf("with delivery: %s", summary(p.Old.Topology, plan))
	}
	p.Policies = p.Policies[1:]
	if plan := solve(t, p, order.Options{}); len(plan.Rounds) != 2 || !slices.Equal(plan.Rounds[1].Devices, p.Nodes("C2")) {
		t.Errorf("alone: %s", summary(p.Old.Topology, plan))
	}
}

func TestSharesHoldInEveryState(t *testing.T) {
	// x and y swap their servers. Either alone overloads one, unless s first sends everything to z, which splits evenly.
	p := reroute.NewProblem()
	dst := p.AddFlow()
	split := func(at string, next ...string) network.Rule {
		r := p.Route(dst, at, next[0])
		r.Action = network.Forward(p.Link(at, next[0]), p.Link(at, next[1]))
		return r
	}
	p.Old.Rules = []network.Rule{split("s", "x", "y"), p.Route(dst, "x", "one"), p.Route(dst, "y", "two")}
	p.New.Rules = []network.Rule{p.Route(dst, "s", "z"), p.Route(dst, "x", "two"), p.Route(dst, "y", "one"), split("z", "one", "two")}
	p.Policies = []policy.Policy{{
		Name: "even", Kind: policy.Balance, From: p.Nodes("s"), Match: packet.Match{Dst: dst},
		Shares: []policy.Share{{Node: p.Node("one"), Fraction: 0.5}, {Node: p.Node("two"), Fraction: 0.5}},
	}}
	expect(t, p, solve(t, p, order.Options{}), "z; s; x y")
}

func TestBadInputIsAnError(t *testing.T) {
	p := moved(red, green)
	v := verifierOf(p.Old, p.Policies)
	missing := network.Change{Op: network.Delete, Rule: p.Route(netip.MustParsePrefix("10.7.0.0/16"), "T1", "A1")}
	if _, err := order.Changes(t.Context(), v, []network.Change{missing}, order.Options{}); !errors.Is(err, verify.ErrNotFound) {
		t.Errorf("a missing rule: %v", err)
	}
	if _, err := order.Changes(t.Context(), v, []network.Change{{Op: network.PortDown, Port: 1}}, order.Options{}); err == nil {
		t.Error("a failed port was ordered")
	}
	if _, err := order.Changes(t.Context(), v, changesBetween(p), order.Options{Together: []int{1}}); err == nil {
		t.Error("too few numbers were accepted")
	}
	if _, err := order.Between(t.Context(), p.Old, moved(red, green).New, p.Policies, order.Options{}); err == nil {
		t.Error("two topologies were accepted")
	}
}
