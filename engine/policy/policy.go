// Package policy states what must hold in a network. Package verify checks it.
package policy

import (
	"net/netip"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Kind is the sort of thing that a policy asks for.
type Kind uint8

// The kinds of policy.
const (
	// Reach asks that every packet in question from each of From arrives at each of To, on every ECMP branch,
	// and that its paths meet the [Constraints]. Of several copies, one must arrive.
	// A packet arrives at a device by entering it, and its path ends there.
	Reach Kind = iota
	// Isolate asks that no packet in question from any of From arrives at any of To.
	Isolate
	// LoopFree asks that no packet, starting at any device on any port, returns to a place with the same header.
	LoopFree
	// BlackHoleFree asks that no rule forwards a packet to an unconnected or failed port, or to a device
	// that has no rule for it.
	BlackHoleFree
	// Constrain asks for the [Constraints] alone, and not that anything arrives. Without To,
	// a path arrives by reaching any host or by leaving the network.
	Constrain
	// Exists asks that, from each of From to each of To, some packet in question has some path that arrives
	// and meets all the [Constraints].
	Exists
	// Balance asks that ECMP weights spread each packet in question from each of From as Shares says.
	Balance
	// Custom asks what Invariant does.
	Custom
)

// Response says what admission does with a change that newly violates a policy.
type Response uint8

// The responses.
const (
	Reject Response = iota
	Alarm
	Repair
	Hold
)

// Policy is one named requirement.
type Policy struct {
	Name string
	Kind Kind
	// From and To are hosts or devices. A node is never paired with itself.
	From, To []network.Node
	// AnyTarget makes To one target: arriving at any of its nodes is arriving.
	AnyTarget bool
	// Match gives the packets in question, as they start. See [Policy.Packets] for its defaults.
	Match packet.Match
	Constraints
	// Disjoint, in a [Reach] policy, is how many of a packet's paths must share no link between devices.
	Disjoint int
	// Delivers, in a [Reach], [Constrain] or [Exists] policy, asks that every header in it arrives at the target
	// from the source, on some path that Filter accepts. With the same match as Header, the two sets are equal.
	Delivers *packet.Match
	// Shares may each be missed by Tolerance, which is a fraction of all the traffic.
	Shares    []Share
	Tolerance float64
	Invariant Invariant

	OnViolation Response
	// Deadline is how long a held change waits, and zero for the agent's default. Fallback applies after it.
	Deadline time.Duration
	Fallback Response
	// Defer acknowledges a held change at once.
	Defer bool
}

// Constraints are conditions on paths. All but LTL speak only of paths that arrive.
type Constraints struct {
	// Via lists waypoints in order. Each is any one of its nodes.
	Via [][]network.Node
	// Follows lists nodes that must come directly after others.
	Follows []Succession
	// MaxHops limits the devices on a path, unless it is zero.
	MaxHops int
	// Shortest asks for no more devices than the live links need.
	Shortest bool
	Path     *Pattern
	// LTL speaks of every path. One that loops fails it.
	LTL *Formula
	// Header is what a packet must match as it arrives.
	Header *packet.Match
	// Filter exempts the paths that it does not match from the other constraints.
	Filter *Pattern
}

// Succession says that each visit to one of First is immediately followed by one of Then.
type Succession struct{ First, Then []network.Node }

// Share is the fraction of the traffic that enters a node.
type Share struct {
	Node     network.Node
	Fraction float64
}

// Targets returns the sets of nodes that the policy treats as one target each. Without To, that is one empty set.
func (p *Policy) Targets() [][]network.Node {
	if p.AnyTarget || len(p.To) == 0 {
		return [][]network.Node{p.To}
	}
	targets := make([][]network.Node, len(p.To))
	for i := range p.To {
		targets[i] = p.To[i : i+1 : i+1]
	}
	return targets
}

// Packets returns matches whose union is the packets in question from a source to a target. Except in [Isolate],
// [LoopFree] and [BlackHoleFree] policies, ip.src and ip.dst default to the addresses of the two, where they
// have some and Match says nothing of the field.
func (p *Policy) Packets(t *network.Topology, source network.Node, target []network.Node) []packet.Match {
	matches := []packet.Match{p.Match}
	narrow := func(f packet.Field, nodes ...network.Node) {
		addresses := p.DefaultAddresses(t, f, nodes...)
		if len(addresses) == 0 {
			return
		}
		var narrowed []packet.Match
		for _, m := range matches {
			for _, a := range addresses {
				if family, ok := m.Family(); !ok || family == packet.FamilyOf(a.Addr()) {
					narrowed = append(narrowed, m.AndPrefix(f, a))
				}
			}
		}
		matches = narrowed
	}
	narrow(packet.IPDst, target...)
	narrow(packet.IPSrc, source)
	return matches
}

// DefaultAddresses returns the prefixes to which the nodes limit ip.src or ip.dst, and none if they set no limit.
func (p *Policy) DefaultAddresses(t *network.Topology, f packet.Field, nodes ...network.Node) []netip.Prefix {
	if p.Kind == Isolate || p.Kind == LoopFree || p.Kind == BlackHoleFree || p.Match.Constrains(f) {
		return nil
	}
	var addresses []netip.Prefix
	for _, n := range nodes {
		addresses = append(addresses, t.Node(n).Addresses...)
	}
	return addresses
}
