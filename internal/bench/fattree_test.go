package bench_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
)

// BenchmarkAllPairs moves random routes to other uplinks in a tree of 245 switches, while each of 686 hosts
// must reach every other within five hops. Hardly any update leads to a state that was seen before.
func BenchmarkAllPairs(b *testing.B) {
	for _, c := range []struct {
		name string
		fattree.Options
	}{
		{"subnet-routes", fattree.Options{}},
		{"subnet-routes-ecmp", fattree.Options{ECMP: true}},
		{"host-routes", fattree.Options{HostRoutes: true}},
		{"host-routes-ecmp", fattree.Options{HostRoutes: true, ECMP: true}},
	} {
		b.Run(c.name, func(b *testing.B) { allPairs(b, 14, c.Options, nil) })
	}
}

// BenchmarkLargeFatTree is [BenchmarkAllPairs] with 1,125 switches, 6,750 hosts and a million rules.
func BenchmarkLargeFatTree(b *testing.B) {
	b.Run("single-path", func(b *testing.B) { allPairs(b, 30, fattree.Options{}, splitSubnets) })
	b.Run("ecmp", func(b *testing.B) { allPairs(b, 30, fattree.Options{ECMP: true}, splitSubnets) })
}

// splitSubnets doubles the routes: the upper hosts of each subnet get one of their own, by the next uplink.
func splitSubnets(tree *fattree.Tree) {
	for _, r := range tree.Rules {
		if r.Match.Dst.Bits() != 24 {
			continue
		}
		address := r.Match.Dst.Addr().As4()
		address[3] = 8
		r.Match.Dst, r.Priority = netip.PrefixFrom(netip.AddrFrom4(address), 29), 29
		device := tree.Table(r.Table).Device
		uplinks := tree.Node(device).Ports[tree.K/2:]
		if i := slices.Index(uplinks, r.Action.Port); i >= 0 && !slices.Contains(tree.Core, device) {
			r.Action = network.Forward(uplinks[(i+1)%len(uplinks)])
		}
		tree.Rules = append(tree.Rules, r)
	}
}

func allPairs(b *testing.B, k int, options fattree.Options, grow func(*fattree.Tree)) {
	tree, err := fattree.New(k, options)
	check(b, err)
	if grow != nil {
		grow(tree)
	}
	start := time.Now()
	v := loaded(b, tree.Network, policy.Policy{
		Name: "all-pairs", From: tree.Hosts, To: tree.Hosts, Constraints: policy.Constraints{MaxHops: 5},
	})
	if verdict := v.Audit(nil).Verdict(); verdict != verify.Holds {
		b.Fatalf("the tree's verdict is %v", verdict)
	}
	setUp := time.Since(start)

	updates, done := reroutes(tree, options.ECMP), 0
	for b.Loop() {
		if verdict := admit(b, v, updates[done%len(updates)]); verdict != verify.Holds {
			b.Fatalf("the verdict on update %d is %v", done, verdict)
		}
		done++
	}
	mean := b.Elapsed().Seconds() * 1e6 / float64(done)
	if admit(b, v, network.Change{Op: network.Delete, Rule: tree.Rules[0]}) != verify.Violated {
		b.Fatal("the loss of a host's last hop was not found")
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(len(tree.Rules)), "rules")
	report(b, setUp.Seconds()*1e3, "ms/load-and-audit", "under 5,000", setUp < 5*time.Second)
	report(b, mean, "µs/update", "under 50", mean < 50)
}

func reroutes(tree *fattree.Tree, ecmp bool) (updates []network.Change) {
	random := rand.New(rand.NewPCG(1, 1))
	for len(updates) < 100_000 {
		r := tree.Rules[random.IntN(len(tree.Rules))]
		device := tree.Table(r.Table).Device
		uplinks := slices.Clone(tree.Node(device).Ports[tree.K/2:])
		if slices.Contains(tree.Core, device) || r.Action.Verb == network.Output && !slices.Contains(uplinks, r.Action.Port) {
			continue
		}
		i := random.IntN(len(uplinks))
		if r.Action = network.Forward(uplinks[i]); ecmp {
			r.Action = network.Forward(slices.Delete(uplinks, i, i+1)...)
		}
		updates = append(updates, network.Change{Op: network.Modify, Rule: r})
	}
	return updates
}
