// Package flow follows single packets through a network. It gives traces and witnesses their paths,
// and gives invariants, repair and ordering the forwarding graph of a class of packets.
package flow

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// State is a network at one moment.
type State interface {
	Topology() *network.Topology
	// Matching returns the rules of a table that match a packet, highest priority first.
	Matching(t network.Table, in network.Port, p packet.Packet) []network.Rule
	// Overlapping yields every rule of a table that shares a packet with m, and maybe others.
	Overlapping(t network.Table, m packet.Match) iter.Seq[network.Rule]
	// PortUp reports whether the port and its node are both up.
	PortUp(network.Port) bool
	NodeUp(network.Node) bool
	// SeesArrival is false only if the device treats a packet alike on whichever port it arrives.
	SeesArrival(network.Node) bool
}

// Class is a set of packets that every device treats alike.
type Class struct {
	// Packet is one of them. Its [Graph] is that of the whole class.
	Packet packet.Packet
	Set
}

// Set is a set of packets.
type Set interface {
	Contains(packet.Packet) bool
	// Matches returns disjoint matches that hold exactly the set, or false if it takes more than limit.
	Matches(limit int) ([]packet.Match, bool)
	// Destinations returns the fewest prefixes that hold the set's addresses, and whether they hold no others.
	Destinations() (prefixes []netip.Prefix, exact bool)
}

// Graph is everywhere that one packet goes, from wherever it starts. It is built as it is read,
// so its state must not change meanwhile.
type Graph struct {
	state    State
	topology *network.Topology
	packet   packet.Packet
	vertices []*Vertex
	byKey    map[vertexKey]*Vertex
}

// Vertex is a packet entering a node.
type Vertex struct {
	// ID numbers the vertices of a graph from 0, in the order they were found.
	ID   int
	Node network.Node
	// In is [network.NoPort] where the arrival port makes no difference.
	In     network.Port
	Packet packet.Packet

	sends  bool
	header string
	next   *Outcome
}

type vertexKey struct {
	node   network.Node
	in     network.Port
	sends  bool
	header string
}

// Outcome is what a node does with a packet: a tree of choices and copies, whose leaves each send it on or end it.
type Outcome struct {
	// Branches is empty in a leaf. Otherwise the packet takes one of them, or all if Copies is set.
	Branches []*Outcome
	Copies   bool
	// Weight is this branch's share of a choice. It is at least 1.
	Weight uint32

	// Steps are the tables that led to this leaf, and Out is the port that it sends to, if any.
	Steps []Step
	Out   network.Port
	// To is the vertex that the packet enters next, on the port In. If it is nil, Fate tells why.
	To     *Vertex
	In     network.Port
	Fate   Fate
	Reason string
}

// Leaves yields the leaves of o in order.
func (o *Outcome) Leaves() iter.Seq[*Outcome] {
	return func(yield func(*Outcome) bool) { o.walk(yield) }
}

func (o *Outcome) walk(yield func(*Outcome) bool) bool {
	if len(o.Branches) == 0 {
		return yield(o)
	}
	for _, b := range o.Branches {
		if !b.walk(yield) {
			return false
		}
	}
	return true
}

// NewGraph returns the graph of p in a state. A rule with former actions may take any of them.
func NewGraph(state State, p packet.Packet) *Graph {
	t := state.Topology()
	full := make(packet.Packet, t.Fields.Len())
	copy(full, p)
	return &Graph{state: state, topology: t, packet: withoutScratch(t.Fields, full), byKey: map[vertexKey]*Vertex{}}
}

// Start returns the vertex at which the packet starts: sent by a host, or entering a device on the port in,
// which may be [network.NoPort].
func (g *Graph) Start(from network.Node, in network.Port) *Vertex {
	return g.vertex(from, in, g.topology.Node(from).Host, g.packet, headerKey(g.packet))
}

// Len returns the number of vertices found so far.
func (g *Graph) Len() int { return len(g.vertices) }

// Vertex returns a vertex by its ID.
func (g *Graph) Vertex(id int) *Vertex { return g.vertices[id] }

// State returns the state that the graph describes.
func (g *Graph) State() State { return g.state }

// Next returns what happens to the packet at v. At a host that receives it, that is the fate [Delivered].
func (g *Graph) Next(v *Vertex) *Outcome {
	if v.next == nil {
		v.next = (&visit{Graph: g, at: v}).outcome()
	}
	return v.next
}

// Reachable yields start and every vertex after it, nearest first.
func (g *Graph) Reachable(start *Vertex) iter.Seq[*Vertex] {
	return func(yield func(*Vertex) bool) {
		seen := map[*Vertex]bool{start: true}
		for queue := []*Vertex{start}; len(queue) > 0 && yield(queue[0]); queue = queue[1:] {
			for leaf := range g.Next(queue[0]).Leaves() {
				if leaf.To != nil && !seen[leaf.To] {
					seen[leaf.To] = true
					queue = append(queue, leaf.To)
				}
			}
		}
	}
}

func (g *Graph) vertex(node network.Node, in network.Port, sends bool, p packet.Packet, header string) *Vertex {
	if g.topology.Node(node).Host || !g.state.SeesArrival(node) {
		in = network.NoPort
	}
	key := vertexKey{node, in, sends, header}
	v := g.byKey[key]
	if v == nil {
		v = &Vertex{ID: len(g.vertices), Node: node, In: in, Packet: p, sends: sends, header: header}
		g.vertices = append(g.vertices, v)
		g.byKey[key] = v
	}
	return v
}

func headerKey(p packet.Packet) string {
	var key []byte
	for _, v := range p {
		key = binary.AppendUvarint(binary.AppendUvarint(key, v.Hi), v.Lo)
	}
	return string(key)
}

func withoutScratch(fields *packet.Fields, p packet.Packet) packet.Packet {
	p = slices.Clone(p)
	for f := range p {
		if fields.Spec(packet.Field(f)).Scratch {
			p[f] = packet.Value{}
		}
	}
	return p
}
