package network

import (
	"net/netip"

	"github.com/interlock-net/interlock/engine/packet"
)

// Verb says what an [Action] does after its edits.
type Verb uint8

// The verbs.
const (
	// Drop discards the packet on purpose.
	Drop Verb = iota
	// Miss discards the packet as if the table had no rule for it. A P4 default entry that drops is one.
	Miss
	// Output sends the packet out of Port.
	Output
	// Goto continues in Table, on the same device.
	Goto
	// Any takes one of Branches, and which one is not known.
	Any
	// All gives a copy of the packet to each of Branches.
	All
	// Unknown may do anything, for the stated Reason. A verdict that depends on it is undecided.
	Unknown
	// Absent leaves the packet to the rules below. It stands only at the top of a rule's action:
	// see [Rule.Former].
	Absent
)

// MaxActionDepth limits how deeply branches nest.
const MaxActionDepth = 8

// Action is what a rule does. Rules may share one, so it must not change once it is in use.
type Action struct {
	Verb     Verb
	Edits    []Edit
	Port     Port
	Table    Table
	Branches []*Action
	Reason   string

	// SkipArrival drops the packet if Port is the one it came in on, as a flood does.
	SkipArrival bool
	// Weight is this branch's share of an [Any]. Zero counts as one.
	Weight uint32
	// Watch, if set, takes this branch out of an [Any] while that port's link is down.
	Watch Port
}

// Forward returns the action that sends a packet out of any one of the ports.
func Forward(ports ...Port) *Action {
	if len(ports) == 1 {
		return &Action{Verb: Output, Port: ports[0]}
	}
	return fanOut(Any, ports)
}

// Copy returns the action that sends a packet out of all the ports.
func Copy(ports ...Port) *Action { return fanOut(All, ports) }

func fanOut(verb Verb, ports []Port) *Action {
	a := &Action{Verb: verb, Branches: make([]*Action, len(ports))}
	for i, p := range ports {
		a.Branches[i] = Forward(p)
	}
	return a
}

// EditKind says how an [Edit] changes a field.
type EditKind uint8

// The kinds of edit.
const (
	// Set replaces the bits of Mask by those of Value.
	Set EditKind = iota
	// Move copies the field From, which has the same width.
	Move
	// Push moves the field's stack down by one, losing the deepest value, and leaves the field as it was.
	Push
	// Pop moves the field's stack up by one, and fills the deepest place with zero.
	Pop
)

// Edit changes one field. Push and Pop need [packet.Fields.MakeStack].
type Edit struct {
	Kind        EditKind
	Field, From packet.Field
	Value, Mask packet.Value
}

// SetField returns the edit that gives f the value v.
func SetField(f packet.Field, v packet.Value) Edit {
	return Edit{Kind: Set, Field: f, Value: v, Mask: packet.Ones(packet.MaxWidth)}
}

// SetAddress returns the edits that give ip.dst or ip.src an address, and the packet its family.
func SetAddress(f packet.Field, a netip.Addr) []Edit {
	return []Edit{SetField(packet.EthType, packet.FamilyOf(a).EthType()), SetField(f, packet.Addr(a))}
}
