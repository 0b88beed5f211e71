package monitor_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

func violates(m *monitor.Monitor, hops []twin.Hop) bool {
	s := m.End()
	for _, hop := range slices.Backward(hops) {
		if hop.Out != network.NoPort {
			s = m.Leave(s, hop.Out)
		}
		for _, table := range slices.Backward(hop.Tables) {
			s = m.Table(s, table)
		}
		s = m.Enter(s, hop.Node, hop.In, m.Passes(hop.Header))
	}
	return m.Violated(s)
}

// randomHops need not follow the links: a monitor does not look at them.
func randomHops(g *randnet.Generator, random *rand.Rand) []twin.Hop {
	hops := make([]twin.Hop, 1+random.IntN(6))
	for i := range hops {
		n := network.Node(random.IntN(g.Nodes()))
		node := g.Node(n)
		ports := append([]network.Port{network.NoPort}, node.Ports...)
		hops[i] = twin.Hop{
			Node: n, In: ports[random.IntN(len(ports))], Out: ports[random.IntN(len(ports))],
			Header: g.Packets[random.IntN(len(g.Packets))], Tables: node.Tables[:random.IntN(len(node.Tables)+1)],
		}
	}
	return hops
}

func countDevices(t *network.Topology, hops []twin.Hop) (n int) {
	for _, hop := range hops {
		if !t.Node(hop.Node).Host {
			n++
		}
	}
	return n
}

// meets judges each aspect but Shortest by its definition, in the order of [monitor.Aspects].
func meets(t *network.Topology, c policy.Constraints, hops []twin.Hop) (met []bool) {
	if via := c.Via; len(via) > 0 {
		for _, hop := range hops {
			if len(via) > 0 && slices.Contains(via[0], hop.Node) {
				via = via[1:]
			}
		}
		met = append(met, len(via) == 0)
	}
	for _, s := range c.Follows {
		ok := true
		for i, hop := range hops {
			ok = ok && (!slices.Contains(s.First, hop.Node) || i+1 < len(hops) && slices.Contains(s.Then, hops[i+1].Node))
		}
		met = append(met, ok)
	}
	if c.MaxHops > 0 {
		met = append(met, countDevices(t, hops) <= c.MaxHops)
	}
	if c.Path != nil {
		met = append(met, twin.Fits(c.Path, hops))
	}
	if c.LTL != nil {
		for _, f := range c.LTL.Conjuncts() {
			met = append(met, twin.Satisfies(f, hops), twin.Satisfies(f, hops))
		}
	}
	if c.Header != nil {
		met = append(met, twin.Matches(*c.Header, hops[len(hops)-1].Header))
	}
	return met
}

func TestAgreesWithDefinitions(t *testing.T) {
	outcomes := map[string]int{}
	for seed := range uint64(1500) {
		g, random := randnet.New(seed, randnet.Mix(seed, randnet.Tables|randnet.Ranges|randnet.Rewrites)), rand.New(rand.NewPCG(seed, 0))
		p := g.Policies(1, policy.Reach, policy.Constrain, policy.Exists)[0]
		if p.Shortest = false; seed%2 == 0 {
			p.Path, p.LTL = g.Pattern(), g.Formula()
		}
		var monitors []*monitor.Monitor
		aspects, filter := monitor.Aspects(&p), monitor.New(g.Topology, monitor.Filter(&p), nil)
		for _, a := range aspects {
			monitors = append(monitors, monitor.New(g.Topology, a, nil))
		}
		for range 60 {
			hops := randomHops(g, random)
			covered, met := p.Filter == nil || twin.Fits(p.Filter, hops), meets(g.Topology, p.Constraints, hops)
			if violates(filter, hops) == covered {
				t.Fatalf("seed %d: the filter %s is wrong about %v", seed, p.Filter, hops)
			}
			for i, m := range monitors {
				want := !covered || slices.Contains(met, false)
				if p.Kind != policy.Exists {
					want = covered && !met[i]
				}
				if violates(m, hops) != want || m.Overflowed() {
					t.Fatalf("seed %d: %q should be %v of %v\n%s", seed, m.Reason(), want, hops, randnet.DescribePolicy(g.Topology, p))
				}
				outcomes[fmt.Sprint(aspects[i].Kind, want)]++
			}
		}
	}
	const kindsTried = 7
	if len(outcomes) != 2*kindsTried {
		t.Errorf("some kind never held or never failed: %v", outcomes)
	}
}

func line(t testing.TB) (*network.Topology, func(names string) []twin.Hop) {
	topology := network.NewTopology()
	for _, name := range []string{"a", "b", "c", "d"} {
		if _, err := topology.AddDevice(name); err != nil {
			t.Fatal(err)
		}
	}
	return topology, func(names string) (hops []twin.Hop) {
		for name := range strings.SplitSeq(names, "") {
			n, _ := topology.FindNode(name)
			hops = append(hops, twin.Hop{Node: n})
		}
		return hops
	}
}

func TestLastHopRepeats(t *testing.T) {
	topology, path := line(t)
	for _, c := range []struct {
		formula, path string
		holds         bool
	}{
		{"X X X at(b)", "ab", true},
		{"X at(a)", "a", true},
		{"F G at(c)", "abc", true},
		{"at(a) U at(b)", "aa", false},
		{"at(b) R at(a)", "aa", true},
		{"at(a) R at(b)", "a", false},
		{"at(b) R !at(c)", "abc", true},
		{"at(b) R !at(c)", "acb", false},
		{"at(b) R at(a)", "ab", false},
	} {
		f, err := policy.ParseFormula(c.formula, topology, nil)
		if err != nil {
			t.Fatal(err)
		}
		m := monitor.New(topology, monitor.Aspects(&policy.Policy{Constraints: policy.Constraints{LTL: f}})[0], nil)
		if violates(m, path(c.path)) == c.holds {
			t.Errorf("%s should be %v of %s", c.formula, c.holds, c.path)
		}
	}
}

func TestShortestFollowsChangingDistances(t *testing.T) {
	topology, path := line(t)
	distances := []int{3, 2, 2, 1}
	a := monitor.Aspects(&policy.Policy{Constraints: policy.Constraints{Shortest: true}})[0]
	m := monitor.New(topology, a, func(n network.Node) int { return distances[n] })
	for names, want := range map[string]bool{"abd": false, "acd": false, "abcd": true, "bcd": true, "abababd": true} {
		if violates(m, path(names)) != want {
			t.Errorf("%s: violated should be %v", names, want)
		}
	}
	if distances = []int{4, 3, 2, 1}; violates(m, path("abcd")) {
		t.Error("abcd is the shortest path once b-d has failed")
	}
	if !monitor.New(topology, a, nil).Overflowed() {
		t.Error("a monitor that cannot know distances must be undecided")
	}
}

func TestOverflowIsReported(t *testing.T) {
	topology, path := line(t)
	pattern, err := policy.ParsePattern(".{24} a .*", topology, nil)
	if err != nil {
		t.Fatal(err)
	}
	m := monitor.New(topology, monitor.Aspects(&policy.Policy{Constraints: policy.Constraints{Path: pattern}})[0], nil)
	random := rand.New(rand.NewPCG(3, 4))
	for i := 0; !m.Overflowed(); i++ {
		hops := path(strings.NewReplacer("0", "a", "1", "b").Replace(fmt.Sprintf("%040b", random.Uint64N(1<<40))))
		if got := violates(m, hops); !m.Overflowed() && got != (hops[24].Node != 0) || i == 100_000 {
			t.Fatalf("after %d paths, violated is %v of %v", i, got, hops)
		}
	}
}

func warm(tb testing.TB) func() {
	tree, err := fattree.New(4, fattree.Options{})
	if err != nil {
		tb.Fatal(err)
	}
	f, err := policy.ParseFormula("G (in(1) -> X F at(core)) & !out(2) U table(main)", tree.Topology, map[string][]network.Node{"core": tree.Core})
	if err != nil {
		tb.Fatal(err)
	}
	p := &policy.Policy{Kind: policy.Exists, Constraints: policy.Constraints{LTL: f, MaxHops: 5, Shortest: true, Via: [][]network.Node{tree.Core}}}
	m := monitor.New(tree.Topology, monitor.Aspects(p)[0], func(network.Node) int { return 5 })
	var hops []twin.Hop
	for _, n := range []network.Node{tree.Edge[0], tree.Aggregation[0], tree.Core[0], tree.Aggregation[2], tree.Edge[2]} {
		hops = append(hops, twin.Hop{Node: n, In: tree.Node(n).Ports[0], Out: tree.Node(n).Ports[1], Tables: tree.Node(n).Tables})
	}
	violates(m, hops)
	return func() { violates(m, hops) }
}

func TestWarmMonitorDoesNotAllocate(t *testing.T) {
	if n := testing.AllocsPerRun(100, warm(t)); n != 0 {
		t.Errorf("%v allocations for each path", n)
	}
}

func BenchmarkFiveHops(b *testing.B) {
	read := warm(b)
	for b.Loop() {
		read()
	}
}
