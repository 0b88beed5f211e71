package store

import "github.com/interlock-net/interlock/engine/network"

// Wire is the far end of a port that has exactly one peer. It has in one place
// what the topology has in four, which is most of the cost of following a hop.
type Wire struct {
	Peer network.Port
	Node network.Node
	// Table is the node's first, unless it is a host.
	Table network.Table
	Host  bool
}

// wireTo returns the wire that ends at a port.
func wireTo(t *network.Topology, peer network.Port) Wire {
	w := Wire{Peer: peer, Node: t.Port(peer).Node}
	if node := t.Node(w.Node); node.Host {
		w.Host = true
	} else {
		w.Table = node.Tables[0]
	}
	return w
}

func wiresOf(t *network.Topology) []Wire {
	wires := make([]Wire, t.Ports())
	for p := range network.Port(t.Ports()) {
		if peers := t.Port(p).Peers; len(peers) == 1 {
			wires[p] = wireTo(t, peers[0])
		}
	}
	return wires
}

// Wire returns the far end of a port if it has exactly one peer and both are up, and otherwise nil.
func (w *World) Wire(p network.Port) *Wire {
	if int(p) >= len(w.s.wires) {
		return nil
	}
	wire := &w.s.wires[p]
	if wire.Peer == network.NoPort || w.failures > 0 && (!w.PortUp(p) || !w.PortUp(wire.Peer)) {
		return nil
	}
	return wire
}

// WireTo is the far end of any link to a port.
func (w *World) WireTo(peer network.Port) Wire { return wireTo(w.s.Topology, peer) }
