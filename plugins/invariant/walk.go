package invariant

import (
	"maps"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// eachClass gathers the breaches that check finds in the graph of each affected class.
func eachClass(view policy.View, check func(*flow.Graph) []policy.Breach) ([]policy.Breach, error) {
	classes, err := view.Affected()
	var breaches []policy.Breach
	for _, class := range classes {
		for _, b := range check(flow.NewGraph(view.Now(), class.Packet)) {
			b.Class = class
			breaches = append(breaches, b)
		}
	}
	return breaches, err
}

// uncertainty returns an undecided breach if the packet can meet something unknown after start.
func uncertainty(g *flow.Graph, start *flow.Vertex, subject string) []policy.Breach {
	leaves := g.Route(start, nil, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf.Fate == flow.Uncertain })
	if leaves == nil {
		return nil
	}
	path := g.Path(start, network.NoPort, leaves)
	return []policy.Breach{{Subject: subject, Reason: path.Reason, Path: path, Undecided: true}}
}

// ways maps each thing that may happen to a packet, in words, to a leaf at which it happens.
type ways map[string]*flow.Outcome

const (
	nowhere = "nowhere"
	unknown = "somewhere unknown"
	inLoop  = "round a loop"
)

func (w ways) String() string { return strings.Join(slices.Sorted(maps.Keys(w)), " or ") }

// besides returns one way that w has and other lacks.
func (w ways) besides(other ways) (string, bool) {
	for _, way := range slices.Sorted(maps.Keys(w)) {
		if _, shared := other[way]; !shared {
			return way, true
		}
	}
	return "", false
}

func (w ways) equal(other ways) bool {
	return maps.EqualFunc(w, other, func(_, _ *flow.Outcome) bool { return true })
}

// destination says where a leaf of the vertex at takes the packet.
func destination(t *network.Topology, at *flow.Vertex, leaf *flow.Outcome) string {
	switch {
	case leaf.To != nil:
		return "to " + t.Node(leaf.To.Node).Name
	case leaf.Fate == flow.Delivered:
		return "to " + t.Node(at.Node).Name
	case leaf.Fate == flow.Exited:
		return "out of " + t.PortName(leaf.Out)
	case leaf.Fate == flow.Uncertain:
		return unknown
	case leaf.Fate == flow.Looped:
		return inLoop
	}
	return nowhere
}

func nextHops(g *flow.Graph, at *flow.Vertex) ways {
	hops := ways{}
	for leaf := range g.Next(at).Leaves() {
		hops[destination(g.State().Topology(), at, leaf)] = leaf
	}
	return hops
}

// onward returns a path that takes a leaf of start, and then the shortest way to an end, or else round a loop.
func onward(g *flow.Graph, start *flow.Vertex, in network.Port, leaf *flow.Outcome) flow.Path {
	var rest []*flow.Outcome
	if leaf.To != nil {
		rest = g.Route(leaf.To, nil, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf.To == nil })
		if rest == nil {
			rest = g.Cycle(leaf.To, nil)
		}
	}
	return g.Path(start, in, append([]*flow.Outcome{leaf}, rest...))
}

func hostsOrDevices(t *network.Topology, hosts bool) []network.Node {
	var nodes []network.Node
	for n := range network.Node(t.Nodes()) {
		if t.Node(n).Host == hosts {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// devicesOf reads a setting that lists devices, and is all of them if it is left out.
func devicesOf(s Settings, key string) []network.Node {
	if !s.Has(key) {
		return hostsOrDevices(s.Topology(), false)
	}
	nodes := s.Nodes(key)
	for _, n := range nodes {
		if node := s.Topology().Node(n); node.Host {
			s.Refuse(key, node.Name+" is a host, not a device")
		}
	}
	return nodes
}
