package network

import (
	"fmt"

	"github.com/interlock-net/interlock/engine/packet"
)

// Rule is an entry of a table. Of the rules that match a packet, one with the highest priority acts;
// between equals, it may be any. With no matching rule the packet is discarded, as by [Miss].
//
// Table, Priority, Match, In and Tag identify the rule.
type Rule struct {
	Table    Table
	Priority int32
	// Tag tells apart rules that are otherwise the same rule.
	Tag   uint32
	Match packet.Match
	// In, unless empty, limits the rule to packets that came in on these ports.
	In     []Port
	Action *Action
	// Former lists what the rule may still do while a change to it is not yet installed and drained.
	// A rule on its way in has an [Absent] action here; one on its way out has it as its Action.
	Former []*Action
	// Label names the rule in witnesses. Without one, the rule is described by its match and action.
	Label fmt.Stringer
}

// Name is the simplest [Rule.Label].
type Name string

func (n Name) String() string { return string(n) }

// Op is the kind of a [Change].
type Op uint8

// The kinds of change.
const (
	// Insert adds Rule, which must be new.
	Insert Op = iota
	// Modify replaces Rule, which must exist.
	Modify
	// Put adds or replaces Rule.
	Put
	// Delete removes Rule, which must exist. Its action is ignored.
	Delete
	// PortDown fails Port. A link carries packets only while both its ports and both its nodes are up.
	PortDown
	// PortUp restores Port.
	PortUp
	// DeviceDown fails Device. It keeps its rules.
	DeviceDown
	// DeviceUp restores Device.
	DeviceUp
)

// Change is one change to a network, whatever its source.
type Change struct {
	Op     Op
	Port   Port
	Device Node
	Rule   Rule
}

// Network is a topology with the rules in its tables.
type Network struct {
	*Topology
	Rules []Rule
}
