package admission

import (
	"encoding/binary"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

var absent = &network.Action{Verb: network.Absent}

// ruleID is what identifies a rule, in a form that can be compared.
type ruleID struct {
	table    network.Table
	priority int32
	tag      uint32
	dst      netip.Prefix
	rest     string
}

func idOf(r *network.Rule) ruleID {
	var rest []byte
	for _, t := range r.Match.Terms {
		rest = binary.AppendUvarint(rest, uint64(t.Field)+1)
		for _, v := range [...]packet.Value{t.Value, t.Mask, t.Min, t.Max.Not()} {
			rest = binary.AppendUvarint(binary.AppendUvarint(rest, v.Hi), v.Lo)
		}
	}
	for _, p := range r.In {
		rest = binary.AppendUvarint(append(rest, 0), uint64(p))
	}
	return ruleID{r.Table, r.Priority, r.Tag, r.Match.Dst, string(rest)}
}

// round numbers the batches and read-backs of one device.
type round uint64

// record is a rule as last approved, with what it may still do instead. It is a value: its slices never change.
type record struct {
	rule network.Rule
	// replaced holds, for each of rule.Former, the last round that replaced it.
	replaced []round
}

func (r *record) present() bool { return r.rule.Action != nil && r.rule.Action.Verb != network.Absent }

// keeping returns r with only the former actions that keep accepts.
func (r *record) keeping(keep func(*network.Action, round) bool) record {
	kept := record{rule: r.rule}
	kept.rule.Former = nil
	for i, a := range r.rule.Former {
		if keep(a, r.replaced[i]) {
			kept.rule.Former, kept.replaced = append(kept.rule.Former, a), append(kept.replaced, r.replaced[i])
		}
	}
	return kept
}

// veils reports whether the rule stands for something on the device that hides all else.
func (r *record) veils() bool {
	return r.present() && r.rule.Priority == math.MaxInt32 && r.rule.Action.Verb == network.Unknown &&
		!r.rule.Match.Dst.IsValid() && len(r.rule.Match.Terms)+len(r.rule.In) == 0
}

// ledger is the account of one device's rules. Each method that changes it appends to changes what the model
// needs to keep step.
type ledger struct {
	records map[ruleID]record
	// unsettled holds the records with former actions, and veils the reasons of those that veil the device.
	unsettled map[ruleID]struct{}
	veils     map[ruleID]string
}

func newLedger() ledger {
	return ledger{records: map[ruleID]record{}, unsettled: map[ruleID]struct{}{}, veils: map[ruleID]string{}}
}

// undo puts a record back as it was.
type undo struct {
	id  ruleID
	was record
}

// store replaces a record. One that is neither present nor has former actions is forgotten.
func (l *ledger) store(changes []network.Change, id ruleID, r record) []network.Change {
	if len(r.replaced) > 0 {
		l.unsettled[id] = struct{}{}
	} else {
		delete(l.unsettled, id)
	}
	if r.veils() {
		l.veils[id] = r.rule.Action.Reason
	} else {
		delete(l.veils, id)
	}
	if r.present() || len(r.replaced) > 0 {
		l.records[id] = r
		return append(changes, network.Change{Op: network.Put, Rule: r.rule})
	}
	old, known := l.records[id]
	if !known {
		return changes
	}
	delete(l.records, id)
	return append(changes, network.Change{Op: network.Delete, Rule: old.rule})
}

// approve makes a change in the given round. What the rule did before becomes a former action.
func (l *ledger) approve(changes []network.Change, c *network.Change, now round) ([]network.Change, undo) {
	id := idOf(&c.Rule)
	was, known := l.records[id]
	rule, before := c.Rule, absent
	if known {
		before = was.rule.Action
	}
	if c.Op == network.Delete {
		rule.Action, rule.Label = absent, was.rule.Label
	}
	next := was.keeping(func(a *network.Action, _ round) bool { return !sameAction(a, rule.Action) })
	if !sameAction(before, rule.Action) {
		next.rule.Former, next.replaced = append(next.rule.Former, before), append(next.replaced, now)
	}
	rule.Former = next.rule.Former
	next.rule = rule
	return l.store(changes, id, next), undo{id, was}
}

func (l *ledger) revert(changes []network.Change, journal []undo) []network.Change {
	for _, u := range slices.Backward(journal) {
		changes = l.store(changes, u.id, u.was)
	}
	return changes
}

// expects reports whether the device should accept c, as far as the ledger knows.
func (l *ledger) expects(c *network.Change) bool {
	r := l.records[idOf(&c.Rule)]
	return c.Op == network.Put || r.present() == (c.Op != network.Insert)
}

// settle forgets the actions that were replaced in rounds up to the given one.
func (l *ledger) settle(changes []network.Change, upTo round) []network.Change {
	// In the order of their destinations, the rules of a large table cost the model far fewer cache misses.
	unsettled := slices.AppendSeq(make([]ruleID, 0, len(l.unsettled)), maps.Keys(l.unsettled))
	slices.SortFunc(unsettled, func(a, b ruleID) int { return a.dst.Addr().Compare(b.dst.Addr()) })
	changes = slices.Grow(changes, len(unsettled))
	l.unsettled = map[ruleID]struct{}{} // a map never shrinks, and this one is walked often
	for _, id := range unsettled {
		r := l.records[id]
		changes = l.store(changes, id, r.keeping(func(_ *network.Action, replaced round) bool { return replaced > upTo }))
	}
	return changes
}

// reconcile makes the ledger say what the device holds.
func (l *ledger) reconcile(changes []network.Change, rules []network.Rule, now round) []network.Change {
	held := make(map[ruleID]bool, len(rules))
	for i := range rules {
		id := idOf(&rules[i])
		held[id] = true
		if r := l.records[id]; !r.present() || !sameAction(r.rule.Action, rules[i].Action) {
			changes, _ = l.approve(changes, &network.Change{Op: network.Put, Rule: rules[i]}, now)
		} else {
			r.rule.Label = rules[i].Label // the entry may differ in what the model does not show
			l.records[id] = r
		}
	}
	for id, r := range l.records {
		if r.present() && !held[id] {
			changes, _ = l.approve(changes, &network.Change{Op: network.Delete, Rule: r.rule}, now)
		}
	}
	return changes
}

func sameAction(a, b *network.Action) bool {
	return a == b || a.Verb == b.Verb && a.Port == b.Port && a.Table == b.Table && a.Reason == b.Reason &&
		a.SkipArrival == b.SkipArrival && a.Weight == b.Weight && a.Watch == b.Watch &&
		slices.Equal(a.Edits, b.Edits) && slices.EqualFunc(a.Branches, b.Branches, sameAction)
}
