package store

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/packet"
)

// SetMarks replaces the marks. Mark i is on the addresses of marks[i], and [World.Marks] gives it for exactly
// the behaviours of those addresses. That is how a behaviour finds the policies that concern it.
func (s *Store) SetMarks(marks [][]netip.Prefix) {
	stale := s.marked
	for _, p := range stale {
		old := s.inSlot(p, markSlot)
		for _, h := range old {
			s.release(h)
		}
		p.hooks = slices.Delete(p.hooks, 0, len(old))
	}
	s.emptied, s.marked = append(s.emptied, stale...), nil
	for id, prefixes := range marks {
		s.actions.serial++
		key := recordKey{action: &Action{Mark: id, serial: s.actions.serial}, tag: uint32(id)}
		for _, prefix := range prefixes {
			p := s.ensure(packet.FamilyOf(prefix.Addr()), cidr.From(prefix))
			if len(s.inSlot(p, markSlot)) == 0 {
				s.marked = append(s.marked, p)
			}
			if i, found := s.search(p, &key, kept); !found {
				p.hooks = slices.Insert(p.hooks, i, s.take(&key, nil).with(kept))
			}
		}
	}
	for _, p := range slices.Concat(stale, s.marked) {
		s.stale = append(s.stale, staleSlot{p, markSlot, anyPriority})
	}
	s.refresh()
	if len(s.journal) == 0 {
		s.Commit()
	}
}
