package flow

import (
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Fate is how a path ends.
type Fate string

// The fates.
const (
	Delivered Fate = "delivered"
	// Exited means that the packet left the network at an external port.
	Exited  Fate = "exited"
	Dropped Fate = "dropped"
	NoRule  Fate = "no-rule"
	// DeadPort means that the packet was sent to an unconnected or failed port.
	DeadPort Fate = "dead-port"
	Looped   Fate = "looped"
	// Uncertain means that the packet met something that is not understood.
	Uncertain Fate = "undecided"
)

// Path is the way that one packet, or one copy of it, goes. The last hop of a loop repeats an earlier one,
// unless the loop is among the tables of one device.
type Path struct {
	Hops []Hop
	Fate Fate
	// Reason is the fate as one clause.
	Reason string
}

// Names returns the name of each node on the path.
func (p Path) Names() []string {
	names := make([]string, len(p.Hops))
	for i, hop := range p.Hops {
		names[i] = hop.Name
	}
	return names
}

func (p Path) String() string { return strings.Join(p.Names(), " -> ") }

// Hop is a packet's visit to one node.
type Hop struct {
	Node    network.Node
	Name    string
	In, Out network.Port
	// Packet is the header as it arrived.
	Packet packet.Packet
	// Steps has one entry for each table visited.
	Steps []Step
}

// Step is what one table did to a packet.
type Step struct {
	Table network.Table
	// Rule is nil if no rule matched.
	Rule *network.Rule
	// Text names the rule. It is set in a [Path], and not in an [Outcome].
	Text string
}

// Path describes a walk that enters start on the port in and takes the given leaves in turn, each
// a leaf of the vertex that the last one led to. If the last leaf leads on, the path ends there:
// as a loop if it has been there before, and as delivered otherwise.
func (g *Graph) Path(start *Vertex, in network.Port, leaves []*Outcome) Path {
	var path Path
	at, seen := start, map[*Vertex]bool{}
	hop := func() Hop {
		return Hop{Node: at.Node, Name: g.topology.Node(at.Node).Name, In: in, Packet: at.Packet}
	}
	for _, leaf := range leaves {
		h := hop()
		h.Out, h.Steps = leaf.Out, g.named(leaf.Steps)
		path.Hops = append(path.Hops, h)
		if leaf.To == nil {
			path.Fate, path.Reason = leaf.Fate, g.reason(at, leaf)
			return path
		}
		seen[at] = true
		at, in = leaf.To, leaf.In
	}
	last := hop()
	path.Hops = append(path.Hops, last)
	path.Fate, path.Reason = Delivered, "it arrives at "+last.Name
	if seen[at] {
		path.Fate, path.Reason = Looped, "it returns to "+last.Name
	}
	return path
}

func (g *Graph) named(steps []Step) []Step {
	var named []Step
	for _, s := range steps {
		s.Text = "no rule"
		if s.Rule != nil {
			s.Text = g.topology.DescribeRule(*s.Rule)
		}
		named = append(named, s)
	}
	return named
}

func (g *Graph) reason(at *Vertex, leaf *Outcome) string {
	name := g.topology.Node(at.Node).Name
	switch leaf.Fate {
	case Delivered:
		return "it arrives at " + name
	case Exited:
		return "it leaves the network at " + g.topology.PortName(leaf.Out)
	case NoRule:
		return name + " has no rule for it"
	case Looped:
		return "it circles in the tables of " + name
	case Uncertain:
		return name + " is not understood: " + leaf.Reason
	case DeadPort:
		switch {
		case leaf.Out == network.NoPort:
			return name + " " + leaf.Reason
		case len(g.topology.Port(leaf.Out).Peers) == 0 && g.state.PortUp(leaf.Out):
			return g.topology.PortName(leaf.Out) + " is not connected"
		}
		return "the link at " + g.topology.PortName(leaf.Out) + " is down"
	default:
		if leaf.Reason != "" {
			return name + " " + leaf.Reason
		}
		return name + " drops it"
	}
}
