package flush

import (
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/ebpf"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
	"github.com/interlock-net/interlock/plugins/format"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// routerOf returns the function that the oracle would be given, if every port had probes.
func routerOf(t *testing.T, n network.Network) func(network.Node, bool, ...netip.Prefix) ebpf.Routes {
	v := verify.New(n.Topology)
	must(t, v.Load(n.Rules))
	return func(node network.Node, first bool, destinations ...netip.Prefix) ebpf.Routes {
		d := probedDevice{node, map[network.Port]string{}}
		for _, port := range n.Node(node).Ports {
			d.ports[port] = n.Port(port).Name
		}
		return route(v.Before(), d, ebpf.Query{Destinations: destinations, First: first})
	}
}

func destinationOf(p packet.Packet) netip.Prefix {
	for _, f := range []packet.Family{packet.IPv4, packet.IPv6} {
		if p[packet.EthType] == f.EthType() {
			return netip.PrefixFrom(p[packet.IPDst].Addr(f), p[packet.IPDst].Addr(f).BitLen())
		}
	}
	return everything
}

// Whatever way the twin finds for a packet, a flush must go too.
func TestRoutesTakeInEveryPathOfTheTwin(t *testing.T) {
	hops := 0
	for seed := range uint64(150) {
		g := randnet.New(seed, randnet.Mix(seed, randnet.All))
		routes, state := routerOf(t, g.Network), twin.New(g.Network)
		for i, p := range g.Packets[:min(len(g.Packets), 40)] {
			start := destinationOf(p)
			if i%2 == 1 {
				start = netip.PrefixFrom(start.Addr(), i%17).Masked()
			}
			paths, _ := state.Paths(g.Devices[i%len(g.Devices)], network.NoPort, p)
			for _, path := range paths {
				destinations := []netip.Prefix{start}
				for _, hop := range path.Hops {
					own := destinationOf(hop.Header)
					if !slices.ContainsFunc(destinations, func(d netip.Prefix) bool { return !d.IsValid() || d.Contains(own.Addr()) }) {
						t.Fatalf("seed %d: at %s a packet for %v is not among %v", seed, g.Node(hop.Node).Name, own, destinations)
					}
					if hop.Out == network.NoPort {
						break
					}
					r := routes(hop.Node, false, destinations...)
					if r.Unknown != "" {
						break
					}
					if destinations, hops = r.Ports[g.Port(hop.Out).Name], hops+1; len(destinations) == 0 {
						t.Fatalf("seed %d: %s sends a packet for %v to a port that is not in %v", seed, g.Node(hop.Node).Name, own, r.Ports)
					}
				}
			}
		}
	}
	if hops < 1000 {
		t.Fatalf("only %d hops were compared", hops)
	}
}

func TestAFlushInAFatTreeKeepsToThePaths(t *testing.T) {
	tree, err := fattree.New(4, fattree.Options{ECMP: true})
	must(t, err)
	routes, links := routerOf(t, tree.Network), 0
	var follow func(node network.Node, destinations []netip.Prefix)
	follow = func(node network.Node, destinations []netip.Prefix) {
		for name, onward := range routes(node, links == 0, destinations...).Ports {
			port, _ := tree.FindPort(node, name)
			next := tree.Port(tree.Port(port).Peers[0]).Node
			if links++; !tree.Node(next).Host && links < 1000 {
				follow(next, onward)
			}
		}
	}
	follow(tree.Edge[0], tree.Node(tree.Hosts[len(tree.Hosts)-1]).Addresses)
	if want := 2 + 4*4; links != want {
		t.Fatalf("the flush crossed %d links, want %d", links, want)
	}
}

func TestRoutes(t *testing.T) {
	topology := network.NewTopology()
	s, err := topology.AddDevice("s", "first", "second")
	must(t, err)
	first, second := topology.Node(s).Tables[0], topology.Node(s).Tables[1]
	out := func(port string) *network.Action { return network.Forward(topology.AddPort(s, port)) }
	rule := func(table network.Table, dst string, actions ...*network.Action) network.Rule {
		p := netip.MustParsePrefix(dst)
		return network.Rule{Table: table, Priority: int32(p.Bits()), Match: packet.Match{Dst: p}, Action: actions[0], Former: actions[1:]}
	}
	topology.AddPort(s, "unused")
	absent := &network.Action{Verb: network.Absent}
	routes := routerOf(t, network.Network{Topology: topology, Rules: []network.Rule{
		rule(first, "10.0.0.0/8", out("up")),
		rule(first, "10.1.0.0/16", out("new"), out("old")),
		rule(first, "10.2.0.0/16", out("added"), absent),
		rule(first, "10.3.0.0/17", out("half")),
		rule(first, "10.3.128.0/17", out("half")),
		rule(first, "10.4.0.0/16", network.Copy(topology.AddPort(s, "a"), topology.AddPort(s, "b"))),
		rule(first, "10.5.0.0/16", &network.Action{Verb: network.Goto, Table: second, Edits: network.SetAddress(packet.IPDst, netip.MustParseAddr("192.0.2.1"))}),
		rule(first, "10.6.0.0/16", &network.Action{Verb: network.Unknown, Reason: "it is stale"}),
		rule(second, "192.0.2.0/24", out("rewritten")),
		rule(second, "198.51.100.0/24", out("other")),
	}})
	if first, later := routes(s, true, everything).Ports["unused"], routes(s, false, everything).Ports["unused"]; first == nil || later != nil {
		t.Errorf("a flush of everything gives an unused port %v where it begins, and %v later", first, later)
	}
	for dst, want := range map[string]string{
		"10.1.2.0/24": "new old", "10.2.0.0/16": "added up", "10.3.0.0/16": "half", "10.4.0.0/16": "a b copies",
		"10.5.0.0/16": "rewritten", "192.0.2.0/24": "rewritten", "10.6.0.0/16": "it is stale", "11.0.0.0/8": "",
	} {
		r := routes(s, true, netip.MustParsePrefix(dst))
		words := append(slices.Sorted(maps.Keys(r.Ports)), r.Unknown)
		if r.Copies {
			words = append(words, "copies")
		}
		if got := strings.Join(strings.Fields(strings.Join(words, " ")), " "); got != want {
			t.Errorf("%s: got %q, want %q", dst, got, want)
		}
	}
}

func TestFaultsOfConfigurationAreNamed(t *testing.T) {
	doc, err := format.Parse("n.yaml", []byte("version: 1\nhosts: {h: {}}\ndevices: {s1: {}, s2: {}}\nlinks: [{endpoints: [h, 's1:1']}, {endpoints: ['s1:2', 's2:2']}]"), format.Options{})
	must(t, err)
	device := func(name, keys string) string {
		return "  " + name + ": {listen: 0, target: 5005" + name[1:] + ", profile: basic, " + keys + "}\n"
	}
	s1 := "devices:\n" + device("s1", "netns: a")
	for text, want := range map[string]string{
		s1 + device("s2", "netns: b"):                         "",
		s1 + device("s2", "netns: a"):                         "agent.yaml:5: s1:2 and s2:2 are both the interface eth2",
		s1 + device("s2", "interfaces: {3: a}"):               `agent.yaml:5: unknown port "3"`,
		s1 + device("s2", "interfaces: {2: a, 3: a}"):         "ports 2 and 3 are both the interface a",
		s1 + device("s2", "interfaces: {2: a/b}"):             "is not the name of an interface",
		s1 + device("s2", "interfaces: {2: }"):                "agent.yaml:5",
		s1 + device("s2", "netns: ''"):                        "is not a network namespace",
		s1 + "flush: {by: probe}":                             `did you mean "probes"?`,
		s1 + "flush: {remote: [s2]}":                          "agent.yaml:5: markers to other agents need a key",
		s1 + "flush: {remote: [s2], key: absent}":             "absent",
		s1 + "flush: {remote: [s2], key: testdata/short.key}": "has 5 bytes, and needs 16",
		s1 + "flush: {remote: [s2], key: testdata/test.key}":  "",
		s1 + "flush: {remote: [s1], key: testdata/test.key}":  "this agent probes s1 itself",
		s1 + "flush: {remote: [h], key: testdata/test.key}":   `unknown device "h"`,
	} {
		c, err := config.Parse("agent.yaml", []byte("version: 1\nnetwork: n.yaml\n"+text))
		if err == nil {
			_, err = New(c, doc.Topology, slog.New(slog.DiscardHandler))
		}
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, want %q", text, err, want)
		}
	}
}
