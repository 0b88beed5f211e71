package repair_test

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/compress"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
	"github.com/interlock-net/interlock/engine/repair/internal/solve"
	"github.com/interlock-net/interlock/internal/fattree"
)

// towardsOneHost returns the problem of delivering from every host of a fat tree to its first, with the routes that keep accepts.
func towardsOneHost(tb testing.TB, t *fattree.Tree, keep func(network.Node) bool) *model.Problem {
	tb.Helper()
	address := t.Address(t.Hosts[0])
	n := network.Network{Topology: t.Topology}
	for _, r := range t.Rules {
		if r.Match.Dst.Contains(address) && keep(t.Table(r.Table).Device) {
			n.Rules = append(n.Rules, r)
		}
	}
	v, match := verifier(tb, n, nil), packet.Match{Dst: netip.PrefixFrom(address, 32)}
	classes, err := v.Classes(match)
	if err != nil {
		tb.Fatal(err)
	}
	g := extract.New(extract.Spec{After: v.After(), Class: classes[0], Matches: []packet.Match{match}})
	goal := model.Goal{Kind: model.Deliver, Target: model.Nodes{int32(t.Hosts[0])}}
	for _, h := range t.Hosts[1:] {
		goal.Sources = append(goal.Sources, model.Vertex(h))
	}
	return &model.Problem{Graph: g.Graph, Start: g.Start, Goals: []model.Goal{goal}}
}

func TestCompressionOfALargeFatTree(t *testing.T) {
	t.Parallel()
	large := tree(t, 30, fattree.Options{ECMP: true})
	p := towardsOneHost(t, large, func(d network.Node) bool { return d != large.Edge[100] })
	var cache compress.Cache
	left := len(compress.New(p, &cache).Places)
	t.Logf("%d of %d nodes are left, so %.2f%% are removed", left, large.Nodes(), 100-100*float64(left)/float64(large.Nodes()))
	if len(large.Edge)+len(large.Aggregation)+len(large.Core) != 1125 || 100*left > large.Nodes() {
		t.Error("less than 99% of a tree of 1,125 switches is removed")
	}
	if again := len(compress.New(p, &cache).Places); again != left || cache.Hits != 1 {
		t.Errorf("the second time gave %d nodes and %d cache hits", again, cache.Hits)
	}
}

func TestAQuotientsRepairMapsBack(t *testing.T) {
	t.Parallel()
	empty := tree(t, 8, fattree.Options{})
	p := towardsOneHost(t, empty, func(network.Node) bool { return false })
	q := compress.New(p, nil)
	c := q.MapBack(solve.Solve(t.Context(), q.Problem, solve.Options{}).On)
	if fault := model.NewJudge(p).Fault(c); fault != nil || len(p.Flips(c.On)) != edgesFromNothing(empty)/len(empty.Hosts) {
		t.Errorf("%d edges were added, with the fault %v", len(p.Flips(c.On)), fault)
	}
}

func BenchmarkCompression(b *testing.B) {
	large := tree(b, 30, fattree.Options{ECMP: true})
	p := towardsOneHost(b, large, func(network.Node) bool { return true })
	for _, cache := range []*compress.Cache{nil, {}} {
		b.Run(fmt.Sprint("cached=", cache != nil), func(b *testing.B) {
			left := 0
			for b.Loop() {
				left = len(compress.New(p, cache).Places)
			}
			b.ReportMetric(100-100*float64(left)/float64(large.Nodes()), "%-removed")
		})
	}
}
