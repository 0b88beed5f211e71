package rules

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// routeTable is the part of a table in which the longest prefix wins, and the changes to it.
type routeTable struct {
	table network.Table
	old   map[netip.Prefix]*network.Action
	// others are the rules that are not routes, and could beat one.
	others []packet.Match
	// next holds the new action of each prefix that changes, and nil for one that goes.
	next map[netip.Prefix]*network.Action
}

func readRoutes(state flow.State, table network.Table, scope packet.Match) *routeTable {
	t := &routeTable{table: table, old: map[netip.Prefix]*network.Action{}, next: map[netip.Prefix]*network.Action{}}
	for r := range state.Overlapping(table, scope) {
		switch {
		case isRoute(r):
			t.old[r.Match.Dst] = r.Action
		case r.Priority >= 0:
			t.others = append(t.others, r.Match)
		}
	}
	return t
}

func isRoute(r network.Rule) bool {
	return r.Match.Dst.IsValid() && len(r.Match.Terms) == 0 && len(r.In) == 0 && r.Tag == 0 && int(r.Priority) == r.Match.Dst.Bits()
}

// suffices reports whether routes alone decide for the packets of m.
func (t *routeTable) suffices(m packet.Match) bool {
	return m.Dst.IsValid() && len(m.Terms) == 0 && !space.AnyOverlap(t.others, m)
}

func (t *routeTable) set(p netip.Prefix, a *network.Action) { t.next[p] = a }

// paint gives the wanted addresses an action, with the fewest routes that leave all other addresses alone.
func (t *routeTable) paint(wanted []netip.Prefix, a *network.Action) {
	var routes []netip.Prefix
	for p, old := range t.old {
		if old.Verb != network.Absent {
			routes = append(routes, p)
		}
	}
	for _, is4 := range []bool{true, false} {
		var family []packet.Match
		for _, p := range wanted {
			if p.Addr().Is4() == is4 {
				family = append(family, packet.Match{Dst: p})
			}
		}
		if cover := space.Cover(family); cover.IsValid() {
			_, pending := t.walk(cover, touching(wanted, cover), inside(routes, cover), a)
			for _, p := range pending {
				t.set(p, a)
			}
		}
	}
}

// walk sets the routes that are needed beneath the routes within q, and returns those that the rest of q needs.
// It also reports whether a route above q would act within it on wanted addresses alone.
func (t *routeTable) walk(q netip.Prefix, wanted, routes []netip.Prefix, a *network.Action) (pure bool, pending []netip.Prefix) {
	own := slices.Contains(routes, q)
	switch {
	case len(wanted) == 0 && (own || len(routes) == 0):
		return own, nil
	case slices.ContainsFunc(wanted, func(p netip.Prefix) bool { return space.Covers(p, q) }) && (len(routes) == 0 || own && len(routes) == 1):
		pure, pending = true, []netip.Prefix{q}
	default:
		low, high := space.Halves(q)
		pure, pending = t.walk(low, touching(wanted, low), inside(routes, low), a)
		alsoPure, more := t.walk(high, touching(wanted, high), inside(routes, high), a)
		if pure, pending = pure && alsoPure, append(pending, more...); pure && (len(pending) > 1 || own && len(pending) > 0) {
			pending = []netip.Prefix{q}
		}
	}
	if !own {
		return pure, pending
	}
	for _, p := range pending {
		t.set(p, a)
	}
	return true, nil
}

func touching(prefixes []netip.Prefix, q netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return !p.Overlaps(q) })
}

func inside(prefixes []netip.Prefix, q netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return !space.Covers(q, p) })
}

func (t *routeTable) action(p netip.Prefix) *network.Action {
	if a, changed := t.next[p]; changed {
		return a
	}
	return t.old[p]
}

func (t *routeTable) drops(p netip.Prefix) bool {
	a := t.action(p)
	return a != nil && a.Verb == network.Drop
}

// mergeDrops joins each new drop with a drop beside it, and leaves it out under a coarser one.
func (t *routeTable) mergeDrops() {
	for _, p := range t.changed() {
		for t.drops(p) && p.Bits() > 0 && !space.AnyOverlap(t.others, packet.Match{Dst: space.Parent(p)}) {
			coarser := space.Parent(p)
			for coarser.Bits() > 0 && t.action(coarser) == nil {
				coarser = space.Parent(coarser)
			}
			if t.drops(coarser) {
				t.set(p, nil)
			} else if t.drops(space.Sibling(p)) {
				t.set(space.Parent(p), t.action(p))
				t.set(space.Sibling(p), nil)
				t.set(p, nil)
				p = space.Parent(p)
			} else {
				break
			}
		}
	}
}

func (t *routeTable) changed() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(t.next), netip.Prefix.Compare)
}

func (t *routeTable) changes() []network.Change {
	var changes []network.Change
	for _, p := range t.changed() {
		c := network.Change{Op: network.Modify, Rule: network.Rule{Table: t.table, Priority: int32(p.Bits()), Match: packet.Match{Dst: p}, Action: t.next[p]}}
		switch old := t.old[p]; {
		case old == nil && c.Rule.Action == nil:
			continue
		case old == nil:
			c.Op = network.Insert
		case c.Rule.Action == nil:
			c.Op, c.Rule.Action = network.Delete, old
		}
		changes = append(changes, c)
	}
	return changes
}
