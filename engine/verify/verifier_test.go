package verify_test

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/randnet"
)

func TestMalformedChangesAreRefusedWhole(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s2-h2")
	l.require(loopFree, blackHoleFree)
	endless := &network.Action{Verb: network.Any}
	endless.Branches = []*network.Action{endless}
	doing := func(a *network.Action) network.Change { return l.put("s1", 1, packet.Match{}, a) }
	editing := func(e network.Edit) network.Change { return doing(l.forward("s1", "s2", e)) }
	drop := &network.Action{}
	for name, bad := range map[string]network.Change{
		"unknown operation":        {Op: 99},
		"no port":                  {Op: network.PortDown},
		"unknown port":             {Op: network.PortDown, Port: 99},
		"negative device":          {Op: network.DeviceDown, Device: -1},
		"unknown table":            {Rule: network.Rule{Table: 99, Action: drop}},
		"negative table":           {Op: network.Delete, Rule: network.Rule{Table: -1}},
		"unknown arrival port":     {Rule: network.Rule{In: []network.Port{99}, Action: drop}},
		"arrival at another":       {Rule: network.Rule{In: []network.Port{l.port("s2", "h2")}, Action: drop}},
		"missing former action":    {Rule: network.Rule{Action: drop, Former: []*network.Action{nil}}},
		"unknown field in a match": l.put("s1", 1, packet.Match{}.And(packet.Exact(999, packet.Uint(1))), drop),
		"no action":                doing(nil),
		"unknown verb":             doing(&network.Action{Verb: 99}),
		"output to no port":        doing(network.Forward(network.NoPort)),
		"another device's port":    doing(l.forward("s2", "h2")),
		"another device's table":   doing(&network.Action{Verb: network.Goto, Table: 1}),
		"missing branch":           doing(&network.Action{Verb: network.All, Branches: []*network.Action{nil}}),
		"absent branch":            doing(&network.Action{Verb: network.Any, Branches: []*network.Action{{Verb: network.Absent}}}),
		"unknown watched port":     doing(&network.Action{Verb: network.Any, Branches: []*network.Action{{Watch: 99}}}),
		"endless nesting":          doing(endless),
		"unknown kind of edit":     editing(network.Edit{Kind: 99}),
		"unknown field in an edit": editing(network.SetField(999, packet.Uint(1))),
		"move from nowhere":        editing(network.Edit{Kind: network.Move, Field: packet.VLAN, From: 999}),
		"move across widths":       editing(network.Edit{Kind: network.Move, Field: packet.VLAN, From: packet.MPLS}),
		"pop without a stack":      editing(network.Edit{Kind: network.Pop, Field: packet.VLAN}),
	} {
		if err := l.Apply(l.route("s1", "s2")[0], bad); err == nil || l.Stats().Rules != 0 {
			t.Errorf("%s: got %v and %d rules", name, err, l.Stats().Rules)
			l.Undo()
		}
		l.expect("holds", l.Check())
	}
}

func TestLoadIsAllOrNothing(t *testing.T) {
	l := newLab(t, "s1-s2")
	a, b := l.route("s1", "s2")[0].Rule, l.route("s2", "s1")[0].Rule
	empty := l.Stats()
	if err := l.Load([]network.Rule{a, b, a}); !errors.Is(err, verify.ErrExists) || l.Stats() != empty {
		t.Errorf("got %v and %+v", err, l.Stats())
	}
	if err := l.Load([]network.Rule{a, {Table: 99}}); err == nil || l.Stats() != empty {
		t.Errorf("with a bad rule, got %v and %+v", err, l.Stats())
	}
	l.must(l.Load([]network.Rule{a}))
	l.must(l.Apply(network.Change{Op: network.PortDown, Port: 1}))
	if err := l.Load([]network.Rule{b}); err == nil || l.Stats().Rules != 1 {
		t.Errorf("with a change staged, got %v and %+v", err, l.Stats())
	}
}

func TestBadPoliciesLeaveTheOldInForce(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s2-h2")
	l.require(loopFree)
	l.admit(l.route("s1", "s2")...)
	spoilt := func(spoil func(*policy.Policy)) policy.Policy {
		p := l.reach("h1", "h2")
		spoil(&p)
		return p
	}
	for name, bad := range map[string]policy.Policy{
		"unknown kind":     {Kind: 99},
		"no invariant":     {Kind: policy.Custom},
		"unknown source":   spoilt(func(p *policy.Policy) { p.From = []network.Node{99} }),
		"unknown waypoint": spoilt(func(p *policy.Policy) { p.Via = [][]network.Node{{-1}} }),
		"unknown follower": spoilt(func(p *policy.Policy) { p.Follows = []policy.Succession{{First: p.From, Then: []network.Node{99}}} }),
		"unknown field":    spoilt(func(p *policy.Policy) { p.Match = p.Match.And(packet.Exact(999, packet.Uint(1))) }),
		"no packet":        spoilt(func(p *policy.Policy) { p.Match = l.match("vlan=1,vlan=2") }),
	} {
		if err := l.SetPolicies([]policy.Policy{blackHoleFree, bad}); err == nil || len(l.Policies()) != 1 {
			t.Errorf("%s: got %v and %d policies", name, err, len(l.Policies()))
			l.require(loopFree)
		}
		l.refuse("loop s1 -> s2 -> s1", l.route("s2", "s1")...)
	}
}

func TestMarksNest(t *testing.T) {
	l := newLab(t, "s1-s2 s2-s3")
	l.require(loopFree)
	var marks []verify.Mark
	verdicts := []string{"holds", "holds", "loop s1 -> s2 -> s1", "holds", "loop s1 -> s2 -> s1"}
	for i, changes := range [][]network.Change{
		l.route("s1", "s2"), l.route("s2", "s1"), {{Op: network.DeviceDown, Device: l.nodes("s2")[0]}}, {{Op: network.DeviceUp, Device: l.nodes("s2")[0]}},
	} {
		marks = append(marks, l.Mark())
		l.judge(verdicts[i+1], changes...)
	}
	for i, mark := range slices.Backward(marks) {
		l.UndoTo(mark)
		l.expect(verdicts[i], l.Check())
	}
}

// neverDropsHere is an invariant that no packet is dropped on purpose at a device.
type neverDropsHere struct {
	device network.Node
	fault  error
}

func (n neverDropsHere) Check(view policy.View) (breaches []policy.Breach, err error) {
	classes, err := view.Affected()
	for _, class := range classes {
		for _, path := range flow.NewGraph(view.Now(), class.Packet).Trace(n.device, network.NoPort).Paths {
			if path.Fate == flow.Dropped {
				breaches = append(breaches, policy.Breach{Class: class, Subject: "drop", Reason: path.Reason, Path: path})
			}
		}
	}
	return breaches, errors.Join(err, n.fault)
}

func TestInvariantCountsOnlyNewBreaches(t *testing.T) {
	l := newLab(t, "s1-s2")
	l.admit(l.put("s1", 24, theSubnet, &network.Action{}))
	l.require(policy.Policy{Name: "custom", Kind: policy.Custom, Invariant: neverDropsHere{}})
	l.expect("invariant s1", l.Audit(nil))
	l.admit(l.put("s1", 25, l.match("ip.dst=10.9.0.0/25"), &network.Action{}))
	report := l.refuse("invariant s1", l.put("s1", 99, l.match("ip.dst=10.9.0.0/23"), &network.Action{}))
	if got := fmt.Sprint(report.Violations[0].Destinations); got != "[10.9.1.0/24]" {
		t.Errorf("got the destinations %s", got)
	}
	l.require(policy.Policy{Name: "custom", Kind: policy.Custom, Invariant: neverDropsHere{fault: errors.New("it broke")}})
	l.refuse("undecided", l.route("s2", "s1")...)
}

type invariantFunc func(policy.View) ([]policy.Breach, error)

func (f invariantFunc) Check(view policy.View) ([]policy.Breach, error) { return f(view) }

func TestWhatAnInvariantSees(t *testing.T) {
	l := newLab(t, "s1-s2")
	var seen string
	l.require(policy.Policy{Name: "custom", Kind: policy.Custom, Invariant: invariantFunc(func(view policy.View) ([]policy.Breach, error) {
		changes, incremental := view.Changes()
		example, err := view.Example(l.match("ip.dst=10.0.0.0/31,vlan=4"), l.match("ip.dst=10.0.0.0"))
		none, otherErr := view.Example(theSubnet, l.match("ip.dst=10.9.0.0/25"), l.match("ip.dst=10.9.0.128/25"))
		seen = fmt.Sprintln(incremental, view.Previous().PortUp(1), view.Now().PortUp(1), l.topology.Fields.FormatPacket(example), none == nil)
		for _, c := range changes {
			seen += randnet.DescribeChange(l.topology, c) + "\n"
		}
		return nil, errors.Join(err, otherErr)
	})})
	l.admit(append(l.route("s1", "s2"), network.Change{Op: network.PortDown, Port: 1})...)
	if want := "true true false ip.dst=10.0.0.1,vlan=4 true\ninsert s1/main: ip.dst=10.9.0.0/24 => out s2\nport down s1:s2\n"; seen != want {
		t.Errorf("got %q, want %q", seen, want)
	}
}

func TestInvariantThatPanicsIsUndecided(t *testing.T) {
	l := newLab(t, "s1-s2")
	l.require(policy.Policy{Name: "custom", Kind: policy.Custom, Invariant: invariantFunc(func(policy.View) ([]policy.Breach, error) { panic("a bug") })})
	if got := l.Summary(l.refuse("undecided", l.route("s1", "s2")...).Undecided[0]); !strings.Contains(got, "policy custom is undecided") || !strings.Contains(got, "a bug") {
		t.Errorf("got %q", got)
	}
}

func loadedTree(t *testing.T, k int) (*fattree.Tree, *verify.Verifier) {
	t.Helper()
	tree, err := fattree.New(k, fattree.Options{HostRoutes: true})
	if err != nil {
		t.Fatal(err)
	}
	v := verify.New(tree.Topology)
	allPairs := policy.Policy{Name: "all-pairs", From: tree.Hosts, To: tree.Hosts, Constraints: policy.Constraints{MaxHops: 5}}
	if err := errors.Join(v.Load(tree.Rules), v.SetPolicies([]policy.Policy{loopFree, blackHoleFree, allPairs})); err != nil {
		t.Fatal(err)
	}
	return tree, v
}

func TestReportIsTheSameOnAnyNumberOfCores(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	var reports [][]verify.Report
	for _, cores := range []int{1, 4} {
		runtime.GOMAXPROCS(cores)
		tree, v := loadedTree(t, 10)
		if err := v.Apply(network.Change{Op: network.DeviceDown, Device: tree.Core[0]}); err != nil {
			t.Fatal(err)
		}
		done, total := 0, -1
		reports = append(reports, []verify.Report{v.Check(), v.Audit(func(d, of int) { done, total = d, of })})
		if done != total {
			t.Errorf("progress ended at %d of %d", done, total)
		}
	}
	if len(reports[0][0].Violations) < 10 || !reflect.DeepEqual(reports[0], reports[1]) {
		t.Errorf("the reports differ, or have too little: %d and %d violations", len(reports[0][0].Violations), len(reports[1][0].Violations))
	}
}

func TestCheckThatHoldsAllocatesNothing(t *testing.T) {
	tree, v := loadedTree(t, 4)
	edge := tree.Edge[0]
	if err := v.Apply(network.Change{Rule: network.Rule{
		Table: tree.Node(edge).Tables[0], Priority: 99, Action: network.Forward(tree.Numbered(edge, 3), tree.Numbered(edge, 4)),
		Match: packet.Match{Dst: netip.PrefixFrom(tree.Address(tree.Hosts[15]), 32)},
	}}); err != nil {
		t.Fatal(err)
	}
	verdict := verify.Violated
	if allocations := testing.AllocsPerRun(20, func() { verdict = v.Check().Verdict() }); allocations > 0 || verdict != verify.Holds {
		t.Errorf("got %v with %v allocations", verdict, allocations)
	}
}
