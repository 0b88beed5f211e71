package rules

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/overlap"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// maxShadows bounds the rules above a wider rule that are taken into account to show that it is enough.
const maxShadows = 64

// widen replaces groups of an order's matches by one rule each, where other rules have cut a simple set into pieces:
// the rule that acts now, one for every family, or one for all of a prefix. It returns the matches that are left.
func (w Writer) widen(o extract.Order) (rest []packet.Match, wide []network.Change) {
	rest = o.Matches
	for i, r := range o.Replaced {
		// Where only destinations matter, routes are replaced together with their neighbours.
		if isRoute(r) && !slices.ContainsFunc(rest, hasTerms) || o.Level > 0 || len(r.In) > 0 ||
			slices.ContainsFunc(o.Replaced[:i], func(known network.Rule) bool { return sameRule(known, r) }) {
			continue
		}
		rule := network.Rule{Table: r.Table, Priority: r.Priority, Tag: r.Tag, Match: r.Match, Action: o.Action}
		if shadows, _, ok := w.shadows(rule); ok && w.leaves(r.Match, shadows, rest) {
			wide, rest = append(wide, network.Change{Op: network.Modify, Rule: rule}), w.beyond(rest, r.Match)
		}
	}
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
				wide, rest = append(wide, c), w.beyond(rest, candidate)
			}
		}
	}
	return rest, wide
}

func hasTerms(m packet.Match) bool { return len(m.Terms) > 0 }

// beyond returns the matches that are not known to lie within outer.
func (w Writer) beyond(matches []packet.Match, outer packet.Match) []packet.Match {
	return slices.DeleteFunc(slices.Clone(matches), func(m packet.Match) bool { return space.Within(w.State.Topology().Fields, m, outer) })
}

// filling returns a rule for m that acts on exactly the wanted packets within it: one with the usual priority,
// beneath the rules that take the others, or else one above all rules.
func (w Writer) filling(o extract.Order, wanted []packet.Match, m packet.Match) (network.Change, bool) {
	usual := network.Rule{Table: o.Table, Priority: int32(max(m.Dst.Bits(), 0)), Match: m, Action: o.Action}
	shadows, op, ok := w.shadows(usual)
	if ok = ok && o.Level == 0; ok && w.leaves(m, shadows, wanted) {
		return network.Change{Op: op, Rule: usual}, true
	}
	return w.above(o, m), (!ok || len(shadows) > 0) && w.leaves(m, nil, wanted)
}

// shadows returns the matches that take packets from a rule, and how the rule would get into its table.
// It reports false if they are too many, or if another rule would take only some ports or only some of the time.
func (w Writer) shadows(rule network.Rule) (shadows []packet.Match, op network.Op, ok bool) {
	for r := range w.State.Overlapping(rule.Table, rule.Match) {
		switch {
		case r.Priority < rule.Priority || !overlap.Matches(r.Match, rule.Match):
		case sameRule(r, rule) && r.Tag == rule.Tag:
			op = network.Modify
		case r.Priority == rule.Priority || len(r.In) > 0 || r.Action.Verb == network.Absent || len(shadows) == maxShadows:
			return nil, op, false
		default:
			shadows = append(shadows, r.Match)
		}
	}
	return shadows, op, true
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
