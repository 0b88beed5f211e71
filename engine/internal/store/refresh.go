package store

import (
	"math"
	"slices"
)

// span is a list in the making, within Store.entries.
type span struct{ from, to int }

// extend returns the list of a prefix that has these records in a slot, and inherits outer.
// It ends with the priority at which some rule settles every packet.
func (s *Store) extend(outer span, records []record) span {
	from, floor := len(s.entries), int64(math.MinInt64)
	for outer.from < outer.to || len(records) > 0 {
		var e Entry
		if len(records) > 0 && (outer.from == outer.to || records[0].priority >= s.entries[outer.from].Priority) {
			r := &records[0]
			if records = records[1:]; r.life == removed {
				continue
			}
			e = Entry{r.condition, r.action, r.priority}
		} else {
			e = s.entries[outer.from]
			outer.from++
		}
		if int64(e.Priority) < floor {
			break
		}
		if s.entries = append(s.entries, e); e.Condition == nil && e.Action.definite {
			floor = int64(e.Priority)
		}
	}
	return span{from, len(s.entries)}
}

func (s *Store) intern(at slot, list span) listID {
	return s.lists.intern(s.entries[list.from:list.to], at != markSlot && s.ranked[at.table()])
}

// inherited returns the list that p passes on to the prefixes within it.
func (s *Store) inherited(p *Prefix, at slot) span {
	for ; p != nil; p = p.parent {
		if len(p.records) == 0 {
			continue
		}
		if records := p.inSlot(at); len(records) > 0 {
			return s.extend(s.inherited(p.parent, at), records)
		}
	}
	return span{}
}

// refresher brings one slot of some prefixes up to date after a change to a rule of the given priority.
type refresher struct {
	*Store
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
	var changes map[*Prefix]int
	if len(s.stale) >= manyChanges {
		changes = map[*Prefix]int{}
		for _, stale := range s.stale {
			changes[stale.at]++
		}
	}
	for _, stale := range s.stale {
		switch n := changes[stale.at]; {
		case n >= manyChanges:
			s.derive(stale.at, s.become)
			changes[stale.at] = -1
		case n >= 0:
			s.entries = s.entries[:0]
			r := refresher{Store: s, slot: stale.slot, priority: stale.priority}
			r.visit(stale.at, s.inherited(stale.at.parent, stale.slot), 0, true)
		}
	}
	s.stale = emptied(s.stale)
	s.refreshWide()
}

// visit takes the list that p inherits, and its id unless p is the first prefix.
func (r *refresher) visit(p *Prefix, list span, id listID, first bool) {
	top := len(r.entries)
	if p.behaviour != nil {
		records := p.inSlot(r.slot)
		if r.shadow(records) {
			return
		}
		if len(records) > 0 {
			list = r.extend(list, records)
		}
		if len(records) > 0 || first {
			id = r.intern(r.slot, list)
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

// shadow reports whether one of the records keeps every packet from the changed rule.
func (r *refresher) shadow(records []record) bool {
	for i := range records {
		if rec := &records[i]; rec.priority > r.priority && rec.life != removed && rec.settles() {
			return true
		}
	}
	return false
}

// refreshWide rebuilds the wide lists of the tables whose wide rules have changed.
func (s *Store) refreshWide() {
	if len(s.staleWide) == 0 {
		return
	}
	slices.Sort(s.staleWide)
	for _, t := range slices.Compact(s.staleWide) {
		s.entries = s.entries[:0]
		s.extend(span{}, s.wideRules[t].records)
		list := s.worlds[Before].wide[t]
		if len(s.entries) == 0 {
			list = nil
		} else if list == nil || !slices.Equal(list.Entries, s.entries) {
			list = s.lists.make(slices.Clone(s.entries))
		}
		s.worlds[After].setWide(t, list)
	}
	s.staleWide = s.staleWide[:0]
}
