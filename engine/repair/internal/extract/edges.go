package extract

import (
	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

func (b *builder) link(l model.Link, on, locked bool) {
	l.Site = int32(len(b.Sites))
	b.Links, b.Start.On, b.Start.Locked = append(b.Links, l), append(b.Start.On, on), append(b.Start.Locked, locked)
}

func (b *builder) addSends(host network.Node) {
	for _, port := range b.topology.Node(host).Ports {
		to := b.across(port, 0)
		if to == model.Lost {
			continue
		}
		filterable := !b.Plain && to >= 0 && b.keys[to].role == model.Device
		if filterable && b.Table != nil {
			_, filterable = b.Table(b.keys[to].node)
		}
		b.link(model.Link{To: to, Port: int32(port), Weight: 1}, true, !filterable)
	}
}

// addEdges adds a site's edges: one for each branch, in order, and then those that could be added.
func (b *builder) addEdges(at located) {
	rank := b.rank(at)
	for _, branch := range at.branches {
		l := model.Link{To: branch.end, Port: int32(branch.port), Weight: branch.weight, Rank: rank}
		if branch.port != network.NoPort {
			l.To, l.NoReturn = b.across(branch.port, b.layerOf(at, branch.header)), branch.skipArrival || b.topology.NoHairpin
		}
		b.link(l, true, !at.editable)
		b.Unknown = b.Unknown || l.To == model.Unknown
	}
	if b.Inexact = b.Inexact || b.Unknown || at.mixed; b.bare || !at.editable {
		return
	}
	layer, weight := b.layerOf(at, at.header), uint32(1)
	if len(at.branches) > 0 {
		weight = at.branches[0].weight
	}
	for _, port := range b.topology.Node(at.node).Ports {
		if at.uses(port) || !b.wanted(port, layer) {
			continue
		}
		if to := b.across(port, layer); to >= 0 {
			b.link(model.Link{To: to, Port: int32(port), Weight: weight, NoReturn: b.topology.NoHairpin}, false, false)
		}
	}
}

// wanted reports whether a port has a link, and would not hand the packet to a host that is not meant to get it.
func (b *builder) wanted(port network.Port, layer int) bool {
	peers := b.topology.Port(port).Peers
	if len(peers) != 1 || layer == noLayer {
		return len(peers) > 0
	}
	peer := b.topology.Port(peers[0]).Node
	return b.keys[peer].role == model.Device || b.Welcome.Has(int32(peer)) || layer == 0 && b.owners[peer] || layer > 0 && b.owns(peer, layer)
}

func (g *Graph) owns(n network.Node, layer int) bool {
	p := g.layers[layer].packet
	if p.Family() == packet.NotIP {
		return false
	}
	address := p.Get(packet.IPDst).Addr(p.Family())
	for _, prefix := range g.topology.Node(n).Addresses {
		if prefix.Contains(address) {
			return true
		}
	}
	return false
}

// findHomes marks the hosts that have the class's address, and the devices on which they hang.
func (b *builder) findHomes() {
	b.homes, b.owners = make([]bool, b.topology.Nodes()), make([]bool, b.topology.Nodes())
	for n := range network.Node(len(b.homes)) {
		if info := b.topology.Node(n); info.Host && b.owns(n, 0) {
			b.owners[n] = true
			for _, port := range info.Ports {
				for _, peer := range b.topology.Port(port).Peers {
					b.homes[b.topology.Port(peer).Node] = true
				}
			}
		}
	}
}

// rank is highest at a device that the destination hangs on, and then for the longest prefix.
func (b *builder) rank(at located) int16 {
	if b.bare || at.rule == nil {
		return 0
	}
	rank := int16(at.rule.Match.Dst.Bits() + 2)
	if at.layer == 0 && b.homes[at.node] {
		rank += 2 * packet.MaxWidth
	}
	return rank
}

// across returns where a packet gets to that is sent to a port.
func (b *builder) across(port network.Port, layer int) model.Vertex {
	info := b.topology.Port(port)
	switch {
	case layer == noLayer:
		return model.Unknown
	case len(info.Peers) == 1:
		if b.state.PortUp(port) && b.state.PortUp(info.Peers[0]) {
			return b.entering(info.Peers[0], layer)
		}
	case flow.Live(b.state, port) && len(info.Peers) == 0:
		return model.Exited
	case flow.Live(b.state, port):
		return b.vertex(key{model.Segment, info.Node, port, layer})
	}
	return model.Lost
}

func (b *builder) entering(port network.Port, layer int) model.Vertex {
	n := b.topology.Port(port).Node
	if b.keys[n].role == model.Sender {
		return b.vertex(key{role: model.Receiver, node: n})
	}
	if !b.sees[n] {
		port = network.NoPort
	}
	return b.vertex(key{model.Device, n, port, layer})
}
