package store

import (
	"cmp"
	"fmt"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// slot numbers the lists of a behaviour: its marks, and then each table.
type slot int32

const markSlot slot = 0

func slotOf(t network.Table) slot { return slot(t + 1) }

func (s slot) table() network.Table { return network.Table(s - 1) }

// life says at which times a record exists.
type life uint8

const (
	kept life = iota
	removed
	added
)

// record is a rule, but for the prefix that it hangs on.
type record struct {
	condition *Condition
	action    *Action
	label     fmt.Stringer
	slot      slot
	priority  int32
	tag       uint32
	catchAll  bool
	life      life
}

func (r *record) livesAt(t Time) bool {
	return r.life == kept || (r.life == added) == (t == After)
}

// settles reports whether the rule takes every packet of its prefix that gets as far as it.
func (r *record) settles() bool { return r.condition == nil && r.action.definite }

// compareRecords orders records by slot and falling priority. It is zero for two versions of one rule.
func compareRecords(a, b *record) int {
	switch {
	case a.slot != b.slot:
		return cmp.Compare(a.slot, b.slot)
	case a.priority != b.priority:
		return cmp.Compare(b.priority, a.priority)
	case a.condition != b.condition:
		return cmp.Compare(a.condition.rank(), b.condition.rank())
	case a.catchAll == b.catchAll:
		return cmp.Compare(a.tag, b.tag)
	case a.catchAll:
		return 1
	}
	return -1
}

// search returns where a rule is among the records of p, with the given life or, for kept, living now.
// If it is not there, it returns where it belongs.
func (p *Prefix) search(r *record, l life) (int, bool) {
	lo, hi := 0, len(p.records)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); compareRecords(&p.records[mid], r) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	for ; lo < len(p.records) && compareRecords(&p.records[lo], r) == 0; lo++ {
		if found := p.records[lo].life; found == l || l == kept && found == added {
			return lo, true
		}
	}
	return lo, false
}

// inSlot returns the records of one slot, highest priority first.
func (p *Prefix) inSlot(s slot) []record {
	lo, hi := 0, len(p.records)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); p.records[mid].slot < s {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	for hi < len(p.records) && p.records[hi].slot == s {
		hi++
	}
	return p.records[lo:hi]
}

// rule rebuilds the rule of one of p's records.
func (p *Prefix) rule(r *record) network.Rule {
	rule := network.Rule{Table: r.slot.table(), Priority: r.priority, Tag: r.tag, Label: r.label, Action: r.action.Choices[0]}
	if len(r.action.Choices) > 1 {
		rule.Former = r.action.Choices[1:len(r.action.Choices):len(r.action.Choices)]
	}
	if r.condition != nil {
		rule.Match, rule.In = r.condition.Match, r.condition.In
	}
	if !r.catchAll && (r.condition == nil || !r.condition.whole) {
		rule.Match.Dst = p.In(p.behaviour.Family)
	}
	return rule
}

// counts is false for a mark, and for all but one copy of a rule that is on every root.
func (p *Prefix) counts(r *record) bool {
	return r.slot != markSlot && (!r.catchAll || p.behaviour.Family == packet.NotIP)
}

func (s *Store) retain(r *record) {
	r.action.refs++
	if r.condition != nil {
		r.condition.refs++
	}
}

func (s *Store) release(r *record) {
	s.actions.release(r.action)
	if r.condition != nil {
		s.conditions.release(r.condition)
	}
}
