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

// record is a rule, but for the prefix that it hangs on. Without a label it is interned,
// so that each of a million routes takes only a [hook].
type record struct {
	recordKey
	label fmt.Stringer
	refs  int
}

type recordKey struct {
	condition *Condition
	action    *Action
	slot      slot
	priority  int32
	tag       uint32
	// catchAll is 1 for a rule that matches everything. As a number it leaves no padding, so keys hash faster.
	catchAll uint32
}

// settles reports whether the rule takes every packet of its prefix that gets as far as it.
func (r *recordKey) settles() bool { return r.condition == nil && r.action.definite }

// compare orders records by slot and falling priority. It is zero for two versions of one rule.
func (r *recordKey) compare(other *recordKey) int {
	switch {
	case r.slot != other.slot:
		return int(r.slot - other.slot)
	case r.priority != other.priority:
		return cmp.Compare(other.priority, r.priority)
	case r.condition != other.condition:
		return cmp.Compare(r.condition.rank(), other.condition.rank())
	}
	return cmp.Or(cmp.Compare(r.catchAll, other.catchAll), cmp.Compare(r.tag, other.tag))
}

// hook hangs a record on a prefix: it is the record's number and a life. The zero hook is none.
type hook uint32

// life says at which times a rule exists.
type life uint8

const (
	kept life = iota
	removed
	added
)

func (h hook) life() life       { return life(h & 3) }
func (h hook) with(l life) hook { return h&^3 | hook(l) }

func (h hook) livesAt(t Time) bool { return h.life() == kept || (h.life() == added) == (t == After) }

type recordSet struct {
	all          []record
	byKey        map[recordKey]hook
	free, unused []hook
}

func (s *Store) record(h hook) *record { return &s.records.all[h>>2] }

// take returns a hook for one more use of a record.
func (s *Store) take(key *recordKey, label fmt.Stringer) hook {
	rs := &s.records
	var h hook
	if label == nil {
		h = rs.byKey[*key]
	}
	if h == 0 {
		if n := len(rs.free); n > 0 {
			h, rs.free = rs.free[n-1], rs.free[:n-1]
		} else {
			h, rs.all = hook(len(rs.all))<<2, append(rs.all, record{})
		}
		if *s.record(h) = (record{recordKey: *key, label: label}); label == nil {
			rs.byKey[*key] = h
		}
		if key.action.refs++; key.condition != nil {
			key.condition.refs++
		}
	}
	s.record(h).refs++
	return h.with(added)
}

func (s *Store) release(h hook) {
	r := s.record(h)
	if r.refs--; r.refs == 0 {
		s.records.unused = append(s.records.unused, h.with(kept))
	}
}

// sweepRecords forgets the records that no prefix has.
func (s *Store) sweepRecords() {
	rs := &s.records
	for _, h := range rs.unused {
		r := s.record(h)
		if r.refs > 0 || r.action == nil {
			continue
		}
		if r.label == nil {
			delete(rs.byKey, r.recordKey)
		}
		if s.actions.release(r.action); r.condition != nil {
			s.conditions.release(r.condition)
		}
		*r, rs.free = record{}, append(rs.free, h)
	}
	rs.unused = emptied(rs.unused)
}

// search returns where a rule is among the hooks of p, with the given life or, for kept, living now.
// If it is not there, it returns where it belongs.
func (s *Store) search(p *Prefix, key *recordKey, l life) (int, bool) {
	lo, hi := 0, len(p.hooks)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); s.record(p.hooks[mid]).compare(key) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	for ; lo < len(p.hooks) && s.record(p.hooks[lo]).compare(key) == 0; lo++ {
		if found := p.hooks[lo].life(); found == l || l == kept && found == added {
			return lo, true
		}
	}
	return lo, false
}

// inSlot returns the hooks of one slot, highest priority first.
func (s *Store) inSlot(p *Prefix, at slot) []hook {
	lo, hi := 0, len(p.hooks)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); s.record(p.hooks[mid]).slot < at {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	for hi < len(p.hooks) && s.record(p.hooks[hi]).slot == at {
		hi++
	}
	return p.hooks[lo:hi]
}

// rule rebuilds the rule of a record on a prefix.
func (r *record) rule(p *Prefix) network.Rule {
	rule := network.Rule{Table: r.slot.table(), Priority: r.priority, Tag: r.tag, Label: r.label, Action: r.action.Choices[0]}
	if n := len(r.action.Choices); n > 1 {
		rule.Former = r.action.Choices[1:n:n]
	}
	if r.condition != nil {
		rule.Match, rule.In = r.condition.Match, r.condition.In
	}
	if r.catchAll == 0 && (r.condition == nil || !r.condition.whole) {
		rule.Match.Dst = p.In(p.family)
	}
	return rule
}

// counts is false for a mark, and for all but one copy of a rule that is on every root.
func (r *record) counts(p *Prefix) bool {
	return r.slot != markSlot && (r.catchAll == 0 || p.family == packet.NotIP)
}
