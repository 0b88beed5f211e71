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
		p.records = slices.Delete(p.records, 0, len(p.inSlot(markSlot)))
	}
	s.emptied, s.marked = append(s.emptied, stale...), nil
	for id, prefixes := range marks {
		s.actions.serial++
		mark := &Action{Mark: id, serial: s.actions.serial}
		for _, prefix := range prefixes {
			p := s.ensure(packet.FamilyOf(prefix.Addr()), cidr.From(prefix))
			n := len(p.inSlot(markSlot))
			if n == 0 {
				s.marked = append(s.marked, p)
			}
			p.records = slices.Insert(p.records, n, record{action: mark, tag: uint32(id)})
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
