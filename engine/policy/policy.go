// Package policy states what must hold in a network. Package verify checks it.
package policy

import (
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Kind is the sort of thing that a policy asks for.
type Kind uint8

// The kinds of policy.
const (
	// Reach asks that every packet in question from each of From arrives at each of To, on every ECMP branch.
	// Of several copies, one must arrive. A packet arrives at a device by entering it.
	Reach Kind = iota
	// Isolate asks that no packet in question from any of From arrives at any of To.
	Isolate
	// LoopFree asks that no packet, starting at any device on any port, returns to a place with the same header.
	LoopFree
	// BlackHoleFree asks that no rule forwards a packet to an unconnected or failed port, or to a device
	// that has no rule for it.
	BlackHoleFree
)

// Response says what admission does with a change that newly violates a policy.
type Response uint8

// The responses.
const (
	Reject Response = iota
	Alarm
)

// Policy is one named requirement.
type Policy struct {
	Name string
	Kind Kind
	// From and To are hosts or devices. A node is never paired with itself.
	From, To []network.Node
	// Match gives the packets in question, as they start. For [Reach], ip.src and ip.dst default to
	// the addresses of the source and the target.
	Match       packet.Match
	OnViolation Response
}
