package flow_test

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// listed is the plainest [flow.State]: a list of rules.
type listed struct {
	*twin.State
	topology *network.Topology
}

func (l listed) Topology() *network.Topology { return l.topology }

func (l listed) SeesArrival(network.Node) bool { return true }

func (l listed) Overlapping(network.Table, packet.Match) iter.Seq[network.Rule] {
	return slices.Values(l.Rules())
}

func (l listed) Matching(t network.Table, in network.Port, p packet.Packet) []network.Rule {
	rules := slices.DeleteFunc(l.Rules(), func(r network.Rule) bool {
		return r.Table != t || len(r.In) > 0 && !slices.Contains(r.In, in) || !r.Match.Contains(p)
	})
	slices.SortStableFunc(rules, func(a, b network.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
	return rules
}

func asTwin(path flow.Path) twin.Path {
	converted := twin.Path{End: twin.End(path.Fate)}
	for _, h := range path.Hops {
		hop := twin.Hop{Node: h.Node, In: h.In, Out: h.Out, Header: h.Packet}
		for _, s := range h.Steps {
			hop.Tables = append(hop.Tables, s.Table)
		}
		converted.Hops = append(converted.Hops, hop)
	}
	return converted
}

func compareWithTwin(t *testing.T, seed uint64) {
	g := randnet.New(seed, randnet.Mix(seed, randnet.All))
	state, err := twin.New(g.Network).Apply(g.Changes(g.Rules, 10)...)
	if err != nil {
		t.Fatal(err)
	}
	for i := 0; i < len(g.Packets); i += 1 + len(g.Packets)/8 {
		graph := flow.NewGraph(listed{state, g.Topology}, g.Packets[i])
		for port := network.Port(1); int(port) < g.Ports(); port++ {
			from, in := g.Port(port).Node, port
			if info := g.Node(from); info.Host || info.Ports[0] == port {
				in = network.NoPort
			}
			paths, complete := state.Paths(from, in, g.Packets[i])
			got, want, loops := map[string]bool{}, map[string]bool{}, false
			for _, path := range paths {
				want[fmt.Sprint(path.Hops, path.End)], loops = true, loops || path.End == twin.Looped
			}
			trace := graph.Trace(from, in)
			for _, path := range trace.Paths {
				got[fmt.Sprint(asTwin(path).Hops, path.Fate)] = true
			}
			cycle := graph.Cycle(graph.Start(from, in), nil)
			if complete && (!trace.Truncated && !maps.Equal(got, want) || loops != (cycle != nil)) {
				t.Fatalf("seed %d, %s from %s: loop %v, want %v; got\n%v\nwant\n%v\nin\n%s", seed, g.Fields.FormatPacket(g.Packets[i]),
					g.PortName(port), cycle != nil, loops, got, want, randnet.DescribeNetwork(network.Network{Topology: g.Topology, Rules: state.Rules()}))
			}
		}
	}
}

func TestPathsAgreeWithTwin(t *testing.T) {
	for seed := range uint64(50) {
		compareWithTwin(t, seed)
	}
}

func FuzzPathsAgreeWithTwin(f *testing.F) {
	f.Add(uint64(1000))
	f.Fuzz(compareWithTwin)
}

// acrossTree returns the graph of a packet from the first host of a tree to the last.
func acrossTree(t *testing.T, k int, changes func(*fattree.Tree) []network.Change) (*fattree.Tree, *flow.Graph) {
	t.Helper()
	tree, err := fattree.New(k, fattree.Options{ECMP: true})
	if err != nil {
		t.Fatal(err)
	}
	state, err := twin.New(tree.Network).Apply(changes(tree)...)
	if err != nil {
		t.Fatal(err)
	}
	p := packet.Packet{packet.IPv4.EthType(), packet.Addr(tree.Address(tree.Hosts[len(tree.Hosts)-1]))}
	return tree, flow.NewGraph(listed{state, tree.Topology}, p)
}

func override(tree *fattree.Tree, device network.Node, action *network.Action) []network.Change {
	return []network.Change{{Rule: network.Rule{Table: tree.Node(device).Tables[0], Priority: 99, Action: action}}}
}

func TestEachFateHasItsReason(t *testing.T) {
	atCore := func(a network.Action) func(*fattree.Tree) []network.Change {
		return func(tree *fattree.Tree) []network.Change { return override(tree, tree.Core[0], &a) }
	}
	for want, changes := range map[string]func(*fattree.Tree) []network.Change{
		"delivered: it arrives at h1-0-0":               func(*fattree.Tree) []network.Change { return nil },
		"dropped: core0 drops it":                       atCore(network.Action{Verb: network.Drop}),
		"no-rule: core0 has no rule for it":             atCore(network.Action{Verb: network.Miss}),
		"undecided: core0 is not understood: an extern": atCore(network.Action{Verb: network.Unknown, Reason: "an extern"}),
		"looped: it circles in the tables of core0":     atCore(network.Action{Verb: network.Goto}),
		"looped: it returns to core0": func(tree *fattree.Tree) []network.Change {
			return override(tree, tree.Core[0], network.Forward(tree.Numbered(tree.Core[0], 1)))
		},
		"dead-port: the link at agg0-0:2 is down": func(tree *fattree.Tree) []network.Change {
			return []network.Change{{Op: network.DeviceDown, Device: tree.Core[0]}}
		},
		"dead-port: h0-0-0 has no live link": func(tree *fattree.Tree) []network.Change {
			return []network.Change{{Op: network.PortDown, Port: tree.Numbered(tree.Edge[0], 1)}}
		},
		"dead-port: core0:spare is not connected": func(tree *fattree.Tree) []network.Change {
			return override(tree, tree.Core[0], network.Forward(tree.AddPort(tree.Core[0], "spare")))
		},
	} {
		tree, graph := acrossTree(t, 2, changes)
		paths := graph.Trace(tree.Hosts[0], network.NoPort).Paths
		if len(paths) != 1 || fmt.Sprint(paths[0].Fate, ": ", paths[0].Reason) != want {
			t.Errorf("got %v (%s: %s), want %s", paths, paths[0].Fate, paths[0].Reason, want)
		}
	}
}

func TestTruncatedTraceStillShowsEveryEnd(t *testing.T) {
	tree, graph := acrossTree(t, 18, func(tree *fattree.Tree) []network.Change {
		return override(tree, tree.Core[len(tree.Core)-1], &network.Action{Verb: network.Drop})
	})
	trace := graph.Trace(tree.Hosts[0], network.NoPort)
	if last := trace.Paths[len(trace.Paths)-1]; !trace.Truncated || last.Reason != "core80 drops it" || len(trace.Paths) != flow.MaxTracePaths+1 {
		t.Errorf("got %d paths, truncated %v, the last %v", len(trace.Paths), trace.Truncated, last)
	}
}

func TestRouteAvoidsWhatItMayNotPass(t *testing.T) {
	tree, graph := acrossTree(t, 4, func(*fattree.Tree) []network.Change { return nil })
	start := graph.Start(tree.Hosts[0], network.NoPort)
	delivers := func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf.Fate == flow.Delivered }
	avoiding := func(nodes []network.Node) []*flow.Outcome {
		return graph.Route(start, func(v *flow.Vertex) bool { return !slices.Contains(nodes, v.Node) }, delivers)
	}
	path := graph.Path(start, network.NoPort, avoiding(tree.Core[:3]))
	if want := "h0-0-0 -> edge0-0 -> agg0-1 -> core3 -> agg3-1 -> edge3-1 -> h3-1-1"; path.String() != want {
		t.Errorf("got %v, want %s", path, want)
	}
	if got, want := path.Hops[3].Steps[0].Text, "ip.dst=10.3.1.0/24 => out 4"; got != want {
		t.Errorf("the rule at the core is %q, want %q", got, want)
	}
	if leaves := avoiding(tree.Core); leaves != nil {
		t.Errorf("got %v without the core", graph.Path(start, network.NoPort, leaves))
	}
}
