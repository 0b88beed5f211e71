package store

import (
	"math"
	"sync"
)

// merger makes the lists of prefixes from their rules and those of the prefixes around them.
type merger struct {
	*Store
	entries []Entry
}

// span is a list in the making, within merger.entries.
type span struct{ from, to int }

// extend returns the list of a prefix that has these hooks in a slot, and inherits outer.
// It ends with the priority at which some rule settles every packet.
func (m *merger) extend(outer span, hooks []hook) span {
	from, floor := len(m.entries), int64(math.MinInt64)
	for outer.from < outer.to || len(hooks) > 0 {
		var e Entry
		if len(hooks) > 0 && (outer.from == outer.to || m.record(hooks[0]).priority >= m.entries[outer.from].Priority) {
			h := hooks[0]
			if hooks = hooks[1:]; h.life() == removed {
				continue
			}
			r := m.record(h)
			e = Entry{r.condition, r.action, r.priority}
		} else {
			e = m.entries[outer.from]
			outer.from++
		}
		if int64(e.Priority) < floor {
			break
		}
		if m.entries = append(m.entries, e); e.Condition == nil && e.Action.definite {
			floor = int64(e.Priority)
		}
	}
	return span{from, len(m.entries)}
}

func (m *merger) intern(at slot, list span, lock *sync.Mutex) listID {
	return m.lists.intern(m.entries[list.from:list.to], at != markSlot && m.ranked[at.table()], lock)
}

// inherited returns the list that p passes on to the prefixes within it.
func (m *merger) inherited(p *Prefix, at slot) span {
	for ; p != nil; p = p.parent {
		if len(p.hooks) == 0 {
			continue
		}
		if hooks := m.inSlot(p, at); len(hooks) > 0 {
			return m.extend(m.inherited(p.parent, at), hooks)
		}
	}
	return span{}
}

// refresher brings one slot of some prefixes up to date after a change to a rule of the given priority.
type refresher struct {
	*merger
	slot     slot
	priority int32
	// The last replacement made: neighbours mostly repeat it.
	from, to *Behaviour
}

// anyPriority refreshes every prefix, whatever its own rules.
const anyPriority = math.MaxInt32

// staleSlot says that a rule of some priority has changed in a slot of a prefix.
type staleSlot struct {
	at       *Prefix
	slot     slot
	priority int32
}

// manyChanges is how many changes to one prefix make it cheaper to work out all its slots at once.
const manyChanges = 16

// refresh brings the behaviours and the wide lists up to date with the records.
func (s *Store) refresh() {
	var (
		changes map[*Prefix]int
		all     *deriver
	)
	if len(s.stale) >= manyChanges {
		changes = map[*Prefix]int{}
		for _, stale := range s.stale {
			changes[stale.at]++
		}
	}
	for _, stale := range s.stale {
		switch n := changes[stale.at]; {
		case n >= manyChanges:
			if all == nil {
				all = s.newDeriver(nil)
			}
			all.derive(stale.at, nil)
			changes[stale.at] = -1
		case n >= 0:
			s.merger.entries = s.merger.entries[:0]
			r := refresher{merger: &s.merger, slot: stale.slot, priority: stale.priority}
			r.visit(stale.at, r.inherited(stale.at.parent, stale.slot), 0, true)
		}
	}
	s.stale = emptied(s.stale)
	s.refreshWide()
}

// visit takes the list that p inherits, and its id unless p is the first prefix.
func (r *refresher) visit(p *Prefix, list span, id listID, first bool) {
	top := len(r.entries)
	if p.behaviour != nil {
		hooks := r.inSlot(p, r.slot)
		if r.shadow(hooks) {
			return
		}
		if len(hooks) > 0 {
			list = r.extend(list, hooks)
		}
		if len(hooks) > 0 || first {
			id = r.intern(r.slot, list, nil)
		}
		if p.behaviour.at(r.slot) != id {
			if r.from != p.behaviour || r.to.at(r.slot) != id {
				r.from, r.to = p.behaviour, r.behaviours.with(p.behaviour, r.slot, id, &r.lists)
			}
			r.become(p, r.to)
		}
	}
	for _, child := range p.children {
		if child != nil {
			r.visit(child, list, id, false)
		}
	}
	r.entries = r.entries[:top]
}

// shadow reports whether one of the rules keeps every packet from the changed rule.
func (r *refresher) shadow(hooks []hook) bool {
	for _, h := range hooks {
		if rec := r.record(h); rec.priority > r.priority && h.life() != removed && rec.settles() {
			return true
		}
	}
	return false
}
