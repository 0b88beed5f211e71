package rules

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// maxShadows bounds the rules above a wider rule that are taken into account to show that it is enough.
const maxShadows = 64

// widen replaces groups of an order's matches by one rule each, where other rules have cut a simple set into pieces:
// first for all packets of every family, then for all of a prefix. It returns the matches that are left.
func (w Writer) widen(o extract.Order) (rest []packet.Match, wide []network.Change) {
	rest = o.Matches
	everything := func(m packet.Match) (packet.Match, bool) { return packet.Match{}, !m.Dst.IsValid() }
	anyFamily := func(m packet.Match) (packet.Match, bool) {
		terms := slices.DeleteFunc(slices.Clone(m.Terms), func(t packet.Term) bool { return t.Field == packet.EthType })
		return packet.Match{Terms: terms}, !m.Dst.IsValid() && len(terms) > 0
	}
	prefix := func(m packet.Match) (packet.Match, bool) {
		return packet.Match{Dst: m.Dst}, m.Dst.IsValid() && len(m.Terms) > 0
	}
	for _, wider := range []func(packet.Match) (packet.Match, bool){everything, anyFamily, prefix} {
		var tried []packet.Match
		for _, m := range rest {
			candidate, ok := wider(m)
			if !ok || slices.ContainsFunc(tried, func(known packet.Match) bool { return space.Equal(known, candidate) }) {
				continue
			}
			tried = append(tried, candidate)
			if c, ok := w.filling(o, rest, candidate); ok {
				wide = append(wide, c)
				rest = slices.DeleteFunc(slices.Clone(rest), func(m packet.Match) bool { return within(m, candidate) })
			}
		}
	}
	return rest, wide
}

// within reports whether m has all the conditions of outer.
func within(m, outer packet.Match) bool {
	return (!outer.Dst.IsValid() || m.Dst.IsValid() && space.Covers(outer.Dst, m.Dst)) &&
		!slices.ContainsFunc(outer.Terms, func(t packet.Term) bool { return !slices.Contains(m.Terms, t) })
}

// filling returns a rule for m that acts on exactly the wanted packets within it: one with the usual priority,
// beneath the rules that take the others, or else one above all rules.
func (w Writer) filling(o extract.Order, wanted []packet.Match, m packet.Match) (network.Change, bool) {
	usual := network.Change{Op: network.Insert, Rule: network.Rule{Table: o.Table, Priority: int32(max(m.Dst.Bits(), 0)), Match: m, Action: o.Action}}
	var shadows []packet.Match
	fits := o.Level == 0
	for r := range w.State.Overlapping(o.Table, m) {
		switch {
		case r.Priority < usual.Rule.Priority || !space.Overlap(r.Match, m):
		case sameRule(r, usual.Rule) && r.Tag == 0:
			usual.Op = network.Modify
		default:
			shadows = append(shadows, r.Match)
			fits = fits && r.Priority > usual.Rule.Priority && len(r.In) == 0 && r.Action.Verb != network.Absent && len(shadows) <= maxShadows
		}
	}
	if fits && w.leaves(m, shadows, wanted) {
		return usual, true
	}
	return w.above(o, m), (!fits || len(shadows) > 0) && w.leaves(m, nil, wanted)
}

// leaves reports whether the packets of m that no shadow takes are exactly the wanted ones within it.
func (w Writer) leaves(m packet.Match, shadows, wanted []packet.Match) bool {
	samples := w.Samples(m, shadows)
	for _, p := range samples {
		holds := func(m packet.Match) bool { return m.Contains(p) }
		if slices.ContainsFunc(shadows, holds) == slices.ContainsFunc(wanted, holds) {
			return false
		}
	}
	return len(samples) > 0
}
