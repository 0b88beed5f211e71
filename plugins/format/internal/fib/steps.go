package fib

import (
	"encoding/binary"
	"net/netip"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Prefix is an IPv4 prefix in a quarter of the space.
type Prefix struct {
	Address uint32
	Length  uint8
}

// Addr returns the address that a number stands for.
func Addr(n uint32) netip.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], n)
	return netip.AddrFrom4(b)
}

func (p Prefix) netip() netip.Prefix { return netip.PrefixFrom(Addr(p.Address), int(p.Length)) }

func (p Prefix) String() string { return p.netip().String() }

// Key is a place for a route.
type Key struct {
	Table network.Table
	Prefix
	Priority int32
}

// Attachment is a table in which an access list is used, and what a permit does there.
type Attachment struct {
	Table  network.Table
	Permit *network.Action
}

// Filter is a match of an access list, and where the list is used.
type Filter struct {
	Match packet.Match
	Where []Attachment
}

// Permit stands, in a step with a filter, for each attachment's own action.
var Permit = &network.Action{Verb: network.Output}

// Step is one update, kept small as a trace may have millions. Without an Action it does nothing.
type Step struct {
	Key
	Tag    uint8
	Op     network.Op
	Action *network.Action
	// Filter, if set, stands in for the key's table and prefix.
	Filter *Filter
}

// Append adds the step's changes to dst.
func (s Step) Append(dst []network.Change) []network.Change {
	rule := network.Rule{Table: s.Table, Priority: s.Priority, Tag: uint32(s.Tag), Action: s.Action}
	switch {
	case s.Action == nil:
	case s.Filter == nil:
		rule.Match.Dst = s.netip()
		dst = append(dst, network.Change{Op: s.Op, Rule: rule})
	default:
		rule.Match = s.Filter.Match
		for _, place := range s.Filter.Where {
			if rule.Table = place.Table; s.Action == Permit {
				rule.Action = place.Permit
			}
			dst = append(dst, network.Change{Op: s.Op, Rule: rule})
		}
	}
	return dst
}

// Steps is a sequence of updates.
type Steps []Step

// Len returns the number of updates.
func (s Steps) Len() int { return len(s) }

// Append adds the changes of update i to dst.
func (s Steps) Append(dst []network.Change, i int) []network.Change { return s[i].Append(dst) }

// Rules returns the rules that the steps speak of.
func (s Steps) Rules() []network.Rule {
	rules := make([]network.Rule, 0, len(s))
	var changes []network.Change
	for _, step := range s {
		changes = step.Append(changes[:0])
		for _, c := range changes {
			rules = append(rules, c.Rule)
		}
	}
	return rules
}
