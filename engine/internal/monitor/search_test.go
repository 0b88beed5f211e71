package monitor_test

import (
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// walks calls visit with every walk of up to limit leaves that ends, and with its scope.
func walks(g *flow.Graph, at *flow.Vertex, target []network.Node, leaves []*flow.Outcome, limit int, visit func([]*flow.Outcome, monitor.Scope)) {
	for leaf := range g.Next(at).Leaves() {
		leaves := append(slices.Clip(leaves), leaf)
		switch {
		case leaf.To != nil && slices.Contains(target, leaf.To.Node), target == nil && (leaf.Fate == flow.Delivered || leaf.Fate == flow.Exited):
			visit(leaves, monitor.Arriving)
		case leaf.To == nil && leaf.Fate != flow.Looped && leaf.Fate != flow.Uncertain:
			visit(leaves, monitor.Stray)
		case leaf.To != nil && len(leaves) < limit:
			walks(g, leaf.To, target, leaves, limit, visit)
		}
	}
}

func hopsOf(path flow.Path) []twin.Hop {
	hops := make([]twin.Hop, len(path.Hops))
	for i, hop := range path.Hops {
		hops[i] = twin.Hop{Node: hop.Node, In: hop.In, Out: hop.Out, Header: hop.Packet}
		for _, step := range hop.Steps {
			hops[i].Tables = append(hops[i].Tables, step.Table)
		}
	}
	return hops
}

func TestSearchAgreesWithEnumeration(t *testing.T) {
	const limit = 7
	found := 0
	for seed := range uint64(400) {
		n := randnet.New(seed, randnet.Mix(seed, randnet.All))
		v := verify.New(n.Topology)
		if err := v.Load(n.Rules); err != nil {
			t.Fatal(err)
		}
		p := n.Policies(1, policy.Reach, policy.Constrain)[0]
		p.Shortest, p.LTL = false, n.Formula()
		for i, a := range monitor.Aspects(&p) {
			m, g := monitor.New(n.Topology, a, nil), flow.NewGraph(v.After(), n.Packets[(int(seed)+i)%len(n.Packets)])
			for _, source := range append(n.Hosts, n.Devices[0]) {
				start := g.Start(source, network.NoPort)
				bad := func(leaves []*flow.Outcome) bool { return violates(m, hopsOf(g.Path(start, network.NoPort, leaves))) }
				got, shortest, listed := m.Search(g, start, network.NoPort, p.Targets()[0]), limit+1, false
				walks(g, start, p.Targets()[0], nil, limit, func(leaves []*flow.Outcome, scope monitor.Scope) {
					if scope == a.Scope && bad(leaves) {
						shortest, listed = min(shortest, len(leaves)), listed || slices.Equal(leaves, got)
					}
				})
				if got != nil {
					found++
				}
				if got != nil && !bad(got) || (shortest <= limit || got != nil && len(got) <= limit) && (!listed || len(got) != shortest) {
					t.Fatalf("seed %d, %q: found %d leaves, and the shortest has %d", seed, m.Reason(), len(got), shortest)
				}
			}
		}
	}
	if found < 200 {
		t.Errorf("only %d searches found anything", found)
	}
}
