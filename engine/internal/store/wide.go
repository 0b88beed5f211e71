package store

import (
	"cmp"
	"slices"
)

// refreshWide rebuilds the wide lists of the tables whose wide rules have changed.
func (s *Store) refreshWide() {
	if len(s.staleWide) == 0 {
		return
	}
	slices.Sort(s.staleWide)
	for _, t := range slices.Compact(s.staleWide) {
		s.merger.entries = s.merger.entries[:0]
		s.merger.extend(span{}, s.wideRules[t].hooks)
		s.worlds[After].setWide(t, s.wideList(s.worlds[Before].wide[t], s.merger.entries))
	}
	s.staleWide = s.staleWide[:0]
}

func (s *Store) wideList(before *List, entries []Entry) *List {
	if len(entries) == 0 {
		return nil
	}
	if before == nil {
		return s.lists.make(slices.Clone(entries))
	}
	delta, few := differences(before.Entries, entries)
	if few && len(delta) == 0 {
		return before
	}
	list := s.lists.make(slices.Clone(entries))
	// A chain of bases would keep every past list alive.
	if before.Base, before.Delta = nil, nil; few {
		list.Base, list.Delta = before, delta
	}
	return list
}

// differences returns the conditions of the entries that only one of two wide lists has, if they are few.
func differences(a, b []Entry) (delta []*Condition, few bool) {
	const most = 32
	for len(a)+len(b) > 0 && len(delta) <= most {
		if len(a) > 0 && len(b) > 0 && a[0] == b[0] {
			a, b = a[1:], b[1:]
			continue
		}
		if len(a) == 0 || len(b) > 0 && cmp.Or(cmp.Compare(a[0].Priority, b[0].Priority), cmp.Compare(b[0].Condition.serial, a[0].Condition.serial)) < 0 {
			a, b = b, a
		}
		delta, a = append(delta, a[0].Condition), a[1:]
	}
	return delta, len(delta) <= most
}
