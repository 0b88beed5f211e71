package repair_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
)

func tree(tb testing.TB, k int, o fattree.Options) *fattree.Tree {
	tb.Helper()
	made, err := fattree.New(k, o)
	if err != nil {
		tb.Fatal(err)
	}
	return made
}

func allPairs(t *fattree.Tree) []policy.Policy {
	return []policy.Policy{{Name: "all-pairs", Kind: policy.Reach, From: t.Hosts, To: t.Hosts}}
}

// mixed is NEAt's mixed policy: two pods are isolated, the first has two paths to a third, and all other pairs have one.
// It returns a tree that meets it.
func mixed(tb testing.TB, k int) (*fattree.Tree, []policy.Policy) {
	t := tree(tb, k, fattree.Options{ECMP: true, HostRoutes: true})
	n := len(t.Hosts) / k
	a, b, c, rest := t.Hosts[:n], t.Hosts[n:2*n], t.Hosts[2*n:3*n], t.Hosts[2*n:]
	for i, r := range t.Rules {
		at := slices.Index(t.Edge, t.Table(r.Table).Device) / (k / 2)
		if to := int(r.Match.Dst.Addr().As4()[1]); slices.Contains(t.Edge, t.Table(r.Table).Device) && at+to == 1 {
			t.Rules[i].Action = &network.Action{Verb: network.Drop}
		}
	}
	reach := func(name string, from, to []network.Node, paths int) policy.Policy {
		return policy.Policy{Name: name, Kind: policy.Reach, From: from, To: to, Disjoint: paths, Constraints: policy.Constraints{MaxHops: 5}}
	}
	return t, []policy.Policy{
		{Name: "a-b", Kind: policy.Isolate, From: a, To: b}, {Name: "b-a", Kind: policy.Isolate, From: b, To: a},
		reach("a-c", a, c, 2), reach("c-a", c, a, 2),
		reach("in-a", a, a, 0), reach("in-b", b, b, 0), reach("out", t.Hosts, rest, 0), reach("back", rest, t.Hosts[:2*n], 0),
	}
}

// harmfulRemovals returns deletes of single rules that each break a policy, chosen at random.
func harmfulRemovals(tb testing.TB, v *verify.Verifier, rules []network.Rule, n int) []network.Change {
	tb.Helper()
	var removals []network.Change
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(rules)) {
		removal := network.Change{Op: network.Delete, Rule: rules[i]}
		if err := v.Apply(removal); err != nil {
			tb.Fatal(err)
		}
		harmful := v.Check().Verdict() == verify.Violated
		if v.Undo(); harmful {
			if removals = append(removals, removal); len(removals) == n {
				break
			}
		}
	}
	return removals
}

// settle checks that a removal was repaired minimally, or that nothing but undoing it could help.
func settle(tb testing.TB, t *network.Topology, removal network.Change, r repair.Result) {
	tb.Helper()
	if r.Verdict == repair.Possible && (!r.Minimal || r.Cost() == 0) || r.Verdict != repair.Possible && !r.OnlyUndo {
		tb.Fatalf("without %s of %s: %v at cost %d: %s",
			t.DescribeRule(removal.Rule), t.Node(t.Table(removal.Rule.Table).Device).Name, r.Verdict, r.Cost(), r.Reason)
	}
}

func TestRemovedRulesAreRepairedWithoutASolver(t *testing.T) {
	t.Parallel()
	plain := tree(t, 6, fattree.Options{HostRoutes: true})
	spread, policies := mixed(t, 6)
	for made, policies := range map[*fattree.Tree][]policy.Policy{plain: allPairs(plain), spread: policies} {
		v, repaired := verifier(t, made.Network, policies), 0
		if report := v.Audit(nil); report.Verdict() != verify.Holds {
			t.Fatal(v.Summary(report.Violations[0]))
		}
		repairer := repair.New(v, repair.Options{DestinationOnly: made == plain})
		for _, removal := range harmfulRemovals(t, v, made.Rules, 30) {
			if err := v.Apply(removal); err != nil {
				t.Fatal(err)
			}
			r := repairer.Staged(t.Context())
			if settle(t, made.Topology, removal, r); r.Verdict == repair.Possible {
				if err := v.Apply(r.Changes...); err != nil || v.Check().Verdict() != verify.Holds {
					t.Fatalf("the repair does not hold: %v", err)
				}
				repaired++
			}
			v.Undo()
		}
		if repaired < 10 {
			t.Errorf("only %d removals were repaired", repaired)
		}
	}
}

// Each destination needs an edge at every edge switch, at one switch of each pod, and at one core.
func edgesFromNothing(t *fattree.Tree) int { return len(t.Hosts) * (len(t.Edge) + t.K + 1) }

func TestAllPairsFromNothing(t *testing.T) {
	t.Parallel()
	for _, k := range []int{4, 6} {
		t.Run(fmt.Sprint(k), func(t *testing.T) {
			empty := tree(t, k, fattree.Options{})
			v := verifier(t, network.Network{Topology: empty.Topology}, allPairs(empty))
			if r := repair.New(v, repair.Options{}).All(t.Context()); !r.Minimal || r.Cost() != edgesFromNothing(empty) {
				t.Errorf("%v at cost %d, not %d: %s", r.Verdict, r.Cost(), edgesFromNothing(empty), r.Reason)
			}
		})
	}
}

func TestAFailedLinkIsRoutedAround(t *testing.T) {
	t.Parallel()
	for _, ecmp := range []bool{false, true} {
		made := tree(t, 4, fattree.Options{ECMP: ecmp})
		v := verifier(t, made.Network, append(allPairs(made), policy.Policy{Name: "loops", Kind: policy.LoopFree}))
		repairer := repair.New(v, repair.Options{DestinationOnly: true})
		for _, port := range made.Node(made.Aggregation[0]).Ports {
			if err := v.Apply(network.Change{Op: network.PortDown, Port: port}); err != nil {
				t.Fatal(err)
			}
			r := repairer.Staged(t.Context())
			if err := v.Apply(r.Changes...); err != nil || !r.Minimal || v.Audit(nil).Verdict() != verify.Holds {
				t.Errorf("without %s: %v at cost %d: %s", made.PortName(port), r.Verdict, r.Cost(), r.Reason)
			}
			v.Undo()
		}
	}
}
