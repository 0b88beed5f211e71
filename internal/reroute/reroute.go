// Package reroute states update problems in which flows move from one path to another:
// the published benchmark instances, and those that tests and benchmarks make up.
package reroute

import (
	"net/netip"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// Problem is two states of one topology, and what must hold on the way.
type Problem struct {
	Old, New network.Network
	Policies []policy.Policy
	// Packets has a packet of each flow.
	Packets []packet.Packet
}

// NewProblem returns a problem with no node.
func NewProblem() *Problem {
	t := network.NewTopology()
	return &Problem{Old: network.Network{Topology: t}, New: network.Network{Topology: t}}
}

// Node returns the node of a name, which must be printable. If there is none, it adds a device.
func (p *Problem) Node(name string) network.Node {
	n, known := p.Old.FindNode(name)
	if !known {
		var err error
		if n, err = p.Old.AddDevice(name); err != nil {
			panic(err)
		}
	}
	return n
}

// Nodes is [Problem.Node] for several names.
func (p *Problem) Nodes(names ...string) []network.Node {
	nodes := make([]network.Node, len(names))
	for i, name := range names {
		nodes[i] = p.Node(name)
	}
	return nodes
}

// Link joins two nodes, if they are not joined yet, and returns the port of the first. Ports are named after their peers.
func (p *Problem) Link(from, to string) network.Port {
	port := p.Old.AddPort(p.Node(from), to)
	p.Old.Link(port, p.Old.AddPort(p.Node(to), from))
	return port
}

// Route returns the rule by which one node sends a destination to another.
func (p *Problem) Route(dst netip.Prefix, from, to string) network.Rule {
	action := network.Forward(p.Link(from, to))
	return network.Rule{Table: p.Old.Node(p.Node(from)).Tables[0], Priority: int32(dst.Bits()), Match: packet.Match{Dst: dst}, Action: action}
}

// AddFlow returns a destination that no other flow has.
func (p *Problem) AddFlow() netip.Prefix {
	n := len(p.Packets)
	address := netip.AddrFrom4([4]byte{10, byte(n >> 8), byte(n), 0})
	p.Packets = append(p.Packets, packet.Packet{packet.EthType: packet.IPv4.EthType(), packet.IPDst: packet.Addr(address)})
	return netip.PrefixFrom(address, 24)
}

// Move adds a flow with an old and a new path between the same two nodes, and returns the policy that it arrives.
// The result is valid until the next policy is added.
func (p *Problem) Move(oldPath, newPath []string) *policy.Policy {
	dst := p.AddFlow()
	for i := range oldPath[1:] {
		p.Old.Rules = append(p.Old.Rules, p.Route(dst, oldPath[i], oldPath[i+1]))
	}
	for i := range newPath[1:] {
		p.New.Rules = append(p.New.Rules, p.Route(dst, newPath[i], newPath[i+1]))
	}
	p.Policies = append(p.Policies, policy.Policy{
		Name: "to " + dst.String(), From: p.Nodes(oldPath[0]), To: p.Nodes(oldPath[len(oldPath)-1]), Match: packet.Match{Dst: dst},
	})
	return &p.Policies[len(p.Policies)-1]
}
