package measure_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

func stateOf(tb testing.TB, n network.Network) flow.State {
	v := verify.New(n.Topology)
	if err := v.Load(n.Rules); err != nil {
		tb.Fatal(err)
	}
	return v.After()
}

func failed(n network.Network, p policy.Policy, header packet.Packet, aspect twin.Aspect) (twin.Status, bool) {
	for _, f := range twin.Audit(twin.New(n), []policy.Policy{p}, []packet.Packet{header}) {
		if f.Aspect == aspect {
			return f.Status, true
		}
	}
	return twin.Holds, false
}

// maze has five devices that forward by arrival port, so that links are crossed in both directions.
func maze(t *testing.T, random *rand.Rand) network.Network {
	const devices, links = 5, 8
	n := network.Network{Topology: network.NewTopology()}
	for i := range devices {
		if _, err := n.AddDevice(fmt.Sprint("s", i)); err != nil {
			t.Fatal(err)
		}
	}
	for i := range links {
		a := random.IntN(devices)
		n.Link(n.AddPort(network.Node(a), fmt.Sprint(i)), n.AddPort(network.Node((a+1+random.IntN(devices-1))%devices), fmt.Sprint(i)))
	}
	for device := range network.Node(devices) {
		node := n.Node(device)
		n.Rules = append(n.Rules, network.Rule{Table: node.Tables[0], Action: network.Forward(node.Ports...)})
		for _, in := range node.Ports {
			some := slices.DeleteFunc(slices.Clone(node.Ports), func(network.Port) bool { return random.IntN(5) < 3 })
			n.Rules = append(n.Rules, network.Rule{Table: node.Tables[0], Priority: 1, In: []network.Port{in}, Action: network.Forward(some...)})
		}
	}
	return n
}

func TestDisjointPathsAgreesWithEnumeration(t *testing.T) {
	const enough = 4
	counts, belowBound := map[int]int{}, 0
	for seed := range uint64(2000) {
		n := maze(t, rand.New(rand.NewPCG(seed, 0)))
		g, target := flow.NewGraph(stateOf(t, n), nil), []network.Node{1}
		got := measure.DisjointPaths(g, g.Start(0, network.NoPort), target, enough)
		bound := measure.DisjointBound(g, g.Start(0, network.NoPort), target, enough)
		if counts[got]++; got < bound {
			belowBound++
		}
		for asked := max(got, 2); asked <= min(got+1, enough); asked++ {
			p := policy.Policy{From: []network.Node{0}, To: target, Disjoint: asked}
			status, lacking := failed(n, p, make(packet.Packet, n.Fields.Len()), twin.TooFewPaths)
			if got > bound || status != twin.Unsure && lacking != (got < asked) {
				t.Fatalf("seed %d: counted %d of at most %d, but asking for %d gives %s\n%s", seed, got, bound, asked, status, randnet.DescribeNetwork(n))
			}
		}
	}
	if len(counts) != enough+1 || belowBound == 0 {
		t.Errorf("the mazes are too plain: counts %v, and %d below the maximum flow", counts, belowBound)
	}
}

func TestSharesAgreeWithEnumeration(t *testing.T) {
	partial := 0
	for seed := range uint64(300) {
		n := randnet.New(seed, randnet.ECMP|randnet.Mix(seed, randnet.All&^(randnet.Addresses|randnet.Former)))
		state, nodes := stateOf(t, n.Network), slices.Concat(n.Hosts[1:], n.Devices)
		for _, header := range n.Packets[:min(len(n.Packets), 20)] {
			g := flow.NewGraph(state, header)
			fractions, ok := measure.Shares(g, g.Start(n.Hosts[0], network.NoPort), nodes)
			p := policy.Policy{Kind: policy.Balance, From: n.Hosts[:1]}
			for i, fraction := range fractions {
				if p.Shares = append(p.Shares, policy.Share{Node: nodes[i], Fraction: fraction}); fraction != math.Floor(fraction) {
					partial++
				}
			}
			if status, _ := failed(n.Network, p, header, twin.Unbalanced); ok != (status == twin.Holds) {
				t.Fatalf("seed %d: %v, %v, but the twin says %s\n%s", seed, fractions, ok, status, randnet.DescribeNetwork(n.Network))
			}
		}
	}
	if partial < 100 {
		t.Errorf("only %d shares were fractions", partial)
	}
}

func TestFatTree(t *testing.T) {
	tree, err := fattree.New(6, fattree.Options{ECMP: true})
	if err != nil {
		t.Fatal(err)
	}
	far := tree.Hosts[len(tree.Hosts)-1]
	header, err := tree.Fields.ParsePacket("ip.dst=" + tree.Node(far).Addresses[0].Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	g := flow.NewGraph(stateOf(t, tree.Network), header)
	start, neighbour := g.Start(tree.Hosts[0], network.NoPort), g.Start(tree.Hosts[len(tree.Hosts)-2], network.NoPort)
	if got := measure.DisjointPaths(g, start, []network.Node{far}, 10); got != 3 {
		t.Errorf("%d disjoint paths between pods, want 3", got)
	}
	if got := measure.DisjointPaths(g, neighbour, nil, 10); got != 10 {
		t.Errorf("%d disjoint paths within one switch, want as many as were asked for", got)
	}
	shares, ok := measure.Shares(g, start, []network.Node{tree.Core[0], far})
	if !ok || math.Abs(shares[0]-1.0/9) > 1e-9 || math.Abs(shares[1]-1) > 1e-9 {
		t.Errorf("shares %v, want 1/9 and 1", shares)
	}
}
