// Package extract turns the forwarding of one class of packets into a plain graph, and a repair of that graph
// back into what each device must do.
package extract

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// Spec says which graph to build, and what a repair may do to it.
type Spec struct {
	// After is the state to repair. Before, if not nil, is the state before a write.
	Before, After flow.State
	Class         flow.Class
	// Matches are the packets to which the repair's rules apply.
	Matches []packet.Match
	// Table gives the table of a device that may be edited, if any. If it is nil, every device may be.
	Table func(device network.Node) (network.Table, bool)
	// Welcome marks the hosts to which an edge may be added, besides those that have the packet's address.
	Welcome model.Nodes
	// Plain forbids filtering a host's port, and weights.
	Plain bool
	// PerPort lets each port of arrival have its own decision.
	PerPort bool
	// Copying makes a second edge of a device a copy rather than a choice.
	Copying bool
}

// Graph is the graph of a class. The place at which a packet starts at node n is vertex n.
type Graph struct {
	*model.Graph
	Start model.Config
	// Origins are the places at which a packet can start at a device.
	Origins []model.Vertex
	// Receivers are the hosts to which an edge leads or could lead.
	Receivers []int32
	// Rewritten are the places at which the packet has become one of another class.
	Rewritten []model.Vertex
	// Unknown is set if some device is not understood, and Inexact if the graph leaves out anything that one does.
	Unknown, Inexact bool
	// Pinned is set if some edge is locked to keep the purpose of a write.
	Pinned bool
	// Previous is the graph before the write, with the same vertices for nodes and origins, and no edges to add.
	Previous *Graph

	spec     *Spec
	topology *network.Topology
	layers   []layer
	owners   []bool
	// decisions has an entry for each site.
	decisions []located
}

// located is a decision with the packets that it is about.
type located struct {
	*decision
	node  network.Node
	layer int
	// in lists the ports of arrival, and is nil for all those that have no decision of their own.
	in []network.Port
}

type key struct {
	role  model.Role
	node  network.Node
	in    network.Port
	layer int
}

type builder struct {
	*Spec
	*Graph
	state flow.State
	// bare leaves out the edges that could be added.
	bare     bool
	keys     []key
	vertices map[key]model.Vertex
	// sees marks the devices that have a place for each port.
	sees   []bool
	homes  []bool
	shared map[key][]int32
	arena  []branch
	slab   []decision
}

// New builds the graph of a class.
func New(spec Spec) *Graph {
	t := spec.After.Topology()
	sees := make([]bool, t.Nodes())
	for n := range network.Node(t.Nodes()) {
		sees[n] = !t.Node(n).Host && (spec.PerPort || spec.After.SeesArrival(n) || spec.Before != nil && spec.Before.SeesArrival(n))
	}
	after := build(&spec, spec.After, sees, false)
	if spec.Before != nil {
		after.Previous = build(&spec, spec.Before, sees, true).Graph
		after.pin()
	}
	return after.Graph
}

func build(spec *Spec, state flow.State, sees []bool, bare bool) *builder {
	t := state.Topology()
	places, edges := t.Nodes()+4, t.Ports()
	if bare {
		edges = 2 * places
	}
	b := &builder{
		Spec: spec, state: state, bare: bare, sees: sees, vertices: map[key]model.Vertex{}, shared: map[key][]int32{},
		keys: make([]key, 0, places),
		Graph: &Graph{
			spec: spec, topology: t, layers: []layer{{spec.Class.Packet, spec.Matches}}, decisions: make([]located, 0, places),
			Start: model.Config{On: make([]bool, 0, edges), Locked: make([]bool, 0, edges)},
			Graph: &model.Graph{
				Nodes: t.Nodes(), Places: make([]model.Place, 0, places), Sites: make([]model.Site, 0, places), Links: make([]model.Link, 0, edges),
			},
		},
	}
	if !bare {
		b.findHomes()
	}
	devices := 0
	for n := range network.Node(t.Nodes()) {
		if t.Node(n).Host {
			b.keys = append(b.keys, key{role: model.Sender, node: n})
		} else {
			b.keys, devices = append(b.keys, key{role: model.Device, node: n}), devices+1
		}
	}
	b.arena, b.slab = make([]branch, 0, devices), make([]decision, 0, devices)
	for n, each := range sees {
		for _, port := range t.Node(network.Node(n)).Ports {
			if each {
				b.vertex(key{model.Device, network.Node(n), port, 0})
			}
		}
	}
	for v := 0; v < len(b.keys); v++ {
		b.place(model.Vertex(v), b.keys[v])
	}
	return b
}

func (b *builder) vertex(k key) model.Vertex {
	if k.role == model.Device && k.in == network.NoPort && k.layer == 0 {
		return model.Vertex(k.node)
	}
	v, known := b.vertices[k]
	if !known {
		if k.role == model.Device && k.in != network.NoPort {
			// The decision for all other ports comes first, so that ports can share it.
			b.vertex(key{model.Device, k.node, network.NoPort, k.layer})
		}
		v = model.Vertex(len(b.keys))
		b.keys, b.vertices[k] = append(b.keys, k), v
	}
	return v
}

func (b *builder) place(v model.Vertex, k key) {
	place := model.Place{Role: k.role, Node: int32(k.node), In: int32(k.in), Site: int32(len(b.Sites))}
	site := model.Site{First: model.Edge(len(b.Links))}
	where := located{node: k.node, layer: k.layer}
	switch k.role {
	case model.Sender:
		b.addSends(k.node)
	case model.Receiver:
		b.Receivers = append(b.Receivers, int32(k.node))
	case model.Segment:
		site.Copies, place.In = true, 0
		for _, peer := range b.topology.Port(k.in).Peers {
			if b.state.PortUp(peer) {
				b.link(model.Link{To: b.entering(peer, k.layer), Weight: 1}, true, true)
			}
		}
	case model.Device:
		d := b.decide(b.state, k.node, k.in, b.layers[k.layer].packet)
		twin, found := b.twin(k, &d)
		if k.layer > 0 {
			b.Rewritten = append(b.Rewritten, v)
		} else if b.state.NodeUp(k.node) && (!found || len(b.topology.Port(k.in).Feeders) > 0 || b.decisions[twin].in != nil) {
			b.Origins = append(b.Origins, v)
		}
		if found {
			place.Site = twin
			b.Places = append(b.Places, place)
			return
		}
		b.slab = append(b.slab, d)
		if where.decision = &b.slab[len(b.slab)-1]; k.in != network.NoPort {
			where.in = []network.Port{k.in}
		}
		site.Copies = d.copies || b.Copying && len(d.branches) <= 1
		site.Miss, site.Weighable = d.miss, d.editable && !b.Plain
		b.addEdges(where)
	}
	site.End = model.Edge(len(b.Links))
	b.Places, b.Sites, b.decisions = append(b.Places, place), append(b.Sites, site), append(b.decisions, where)
}

// twin finds a site of the same device that already makes a decision, and otherwise notes that the next site will.
func (b *builder) twin(k key, d *decision) (site int32, found bool) {
	if !b.sees[k.node] {
		return 0, false
	}
	device := key{node: k.node, layer: k.layer}
	for i, site := range b.shared[device] {
		apart := b.PerPort && len(b.topology.Port(k.in).Feeders) > 0 || b.PerPort && i > 0
		if known := &b.decisions[site]; !apart && known.same(d) {
			if known.in != nil {
				known.in = append(known.in, k.in)
			}
			return site, true
		}
	}
	b.shared[device] = append(b.shared[device], int32(len(b.Sites)))
	return 0, false
}

// MayEnter reports whether any of the nodes is a device, or a host to which an edge leads or could lead.
func (g *Graph) MayEnter(nodes model.Nodes) bool {
	return slices.ContainsFunc(nodes, func(n int32) bool { return g.Places[n].Role == model.Device || slices.Contains(g.Receivers, n) })
}
