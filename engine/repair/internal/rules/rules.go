// Package rules writes a repair's orders as few rules, and as plain routes wherever those do the same.
package rules

import (
	"math"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/overlap"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// Writer turns orders into changes to a state.
type Writer struct {
	State flow.State
	// Samples returns a packet of each class within scope, such that each class lies wholly inside or outside each
	// match of apart and each order. It returns nil if it cannot.
	Samples func(scope packet.Match, apart []packet.Match) []packet.Packet
	// MayDelete allows drops to be merged with the rules that are there.
	MayDelete bool
}

// Changes returns the changes that carry out the orders and affect no other packet.
func (w Writer) Changes(orders []extract.Order) []network.Change {
	var tables []network.Table
	byTable := map[network.Table][]extract.Order{}
	for _, o := range orders {
		merged := byTable[o.Table]
		i := slices.IndexFunc(merged, func(m extract.Order) bool {
			return m.Level == o.Level && slices.Equal(m.In, o.In) && extract.SameAction(m.Action, o.Action)
		})
		if i >= 0 {
			merged[i].Matches, merged[i].Replaced = append(merged[i].Matches, o.Matches...), append(merged[i].Replaced, o.Replaced...)
			continue
		}
		if len(merged) == 0 {
			tables = append(tables, o.Table)
		}
		o.Matches, o.Replaced = slices.Clone(o.Matches), slices.Clone(o.Replaced)
		byTable[o.Table] = append(merged, o)
	}
	slices.Sort(tables)
	var changes []network.Change
	for _, table := range tables {
		changes = append(changes, w.rewrite(table, byTable[table])...)
	}
	return changes
}

func (w Writer) rewrite(table network.Table, orders []extract.Order) []network.Change {
	var all []packet.Match
	drops := false
	for _, o := range orders {
		all, drops = append(all, o.Matches...), drops || o.Action.Verb == network.Drop
	}
	scope := packet.Match{Dst: space.Cover(all)}
	if drops && w.MayDelete {
		scope = packet.Match{}
	}
	routes := readRoutes(w.State, table, scope)
	var special []network.Change
	for _, o := range orders {
		var plain []netip.Prefix
		rest, wide := w.widen(o)
		for _, c := range wide {
			if r := c.Rule; isRoute(r) {
				routes.set(r.Match.Dst, r.Action)
			} else {
				special = append(special, c)
			}
		}
		for _, m := range rest {
			if o.Level == 0 && routes.suffices(m) {
				plain = append(plain, m.Dst)
			} else if c := w.above(o, m); !slices.ContainsFunc(special, func(known network.Change) bool { return sameRule(known.Rule, c.Rule) }) {
				special = append(special, c)
			}
		}
		routes.paint(plain, o.Action)
	}
	if drops && w.MayDelete && len(special) == 0 {
		routes.mergeDrops()
	}
	return append(routes.changes(), special...)
}

func sameRule(a, b network.Rule) bool {
	return a.Priority == b.Priority && space.Equal(a.Match, b.Match) && slices.Equal(a.In, b.In)
}

// above returns a rule that beats every rule that it overlaps, by taking the place of the highest if that is its like.
func (w Writer) above(o extract.Order, m packet.Match) network.Change {
	rule := network.Rule{Table: o.Table, Match: m, In: o.In, Action: o.Action}
	top, highest := int64(math.MinInt32), []network.Rule(nil)
	for r := range w.State.Overlapping(o.Table, m) {
		if priority := int64(r.Priority); priority >= top && overlap.Matches(r.Match, m) {
			if priority > top {
				top, highest = priority, nil
			}
			highest = append(highest, r)
		}
	}
	if len(highest) == 1 && o.Level == 0 {
		if rule.Priority = highest[0].Priority; sameRule(rule, highest[0]) {
			rule.Tag = highest[0].Tag
			return network.Change{Op: network.Modify, Rule: rule}
		}
	}
	// A plain route that the same repair adds has the length of its prefix for a priority.
	lowest := max(top+1, int64(m.Dst.Bits()), 0)
	rule.Priority = int32(min(lowest+int64(o.Level), math.MaxInt32))
	return network.Change{Op: network.Insert, Rule: rule}
}
