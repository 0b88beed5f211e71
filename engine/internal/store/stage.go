package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// The errors of a change that does not fit the rules there are.
var (
	ErrExists   = errors.New("the rule exists already")
	ErrNotFound = errors.New("there is no such rule")
)

// step is one staged change to one prefix, or to the links if there is no prefix.
type step struct {
	at *Prefix
	// old was taken out and new put in. Either may be missing, which its nil action shows.
	old, new record
	link     linkChange
}

// Staged returns a number that [Store.UndoTo] takes. It is zero if nothing is staged.
func (s *Store) Staged() int { return len(s.journal) }

// Apply stages all the changes or none.
func (s *Store) Apply(changes []network.Change) error {
	s.fitTables()
	start := len(s.journal)
	for i := range changes {
		if err := s.apply(&changes[i]); err != nil {
			s.UndoTo(start)
			if len(changes) > 1 {
				return fmt.Errorf("change %d: %w", i+1, err)
			}
			return err
		}
	}
	s.refresh()
	return nil
}

func (s *Store) apply(c *network.Change) error {
	if c.Op > network.Delete {
		return s.applyLink(c)
	}
	rec, at, err := s.place(&c.Rule)
	if err == nil && c.Op != network.Delete {
		rec.action, err = s.actions.intern(s.Topology.Table(c.Rule.Table).Device, &c.Rule)
	}
	if err != nil {
		return fmt.Errorf("bad rule: %w", err)
	}
	t := c.Rule.Table
	if !s.tableStaged[t] {
		s.tableStaged[t], s.tables = true, append(s.tables, t)
	}
	switch at.site {
	case onRoots:
		for i := 0; err == nil && i < Families; i++ {
			err = s.change(c.Op, s.roots[i], &rec)
		}
	case wide:
		err = s.change(c.Op, s.wideOf(t), &rec)
		if err == nil && !s.ranked[t] {
			s.ranked[t] = true
			for _, root := range s.roots {
				s.stale = append(s.stale, staleSlot{root, rec.slot, anyPriority})
			}
		}
	default:
		err = s.change(c.Op, s.ensure(at.family, at.key), &rec)
	}
	if err != nil {
		return s.ruleError(&c.Rule, err)
	}
	return nil
}

func (s *Store) ruleError(r *network.Rule, err error) error {
	device := s.Topology.Node(s.Topology.Table(r.Table).Device).Name
	return fmt.Errorf("%s, %s at priority %d: %w", device, s.Topology.Fields.FormatMatch(r.Match), r.Priority, err)
}

func (s *Store) wideOf(t network.Table) *Prefix {
	if s.wideRules[t] == nil {
		s.wideRules[t] = &Prefix{}
	}
	return s.wideRules[t]
}

func (s *Store) change(op network.Op, p *Prefix, rec *record) error {
	i, exists := p.search(rec, kept)
	switch {
	case exists && op == network.Insert:
		return ErrExists
	case !exists && (op == network.Modify || op == network.Delete):
		return ErrNotFound
	}
	s.journal = append(s.journal, step{at: p})
	st := &s.journal[len(s.journal)-1]
	if exists {
		if st.old = p.records[i]; st.old.life == added {
			p.records = slices.Delete(p.records, i, i+1)
		} else {
			p.records[i].life = removed
		}
	}
	if op != network.Delete {
		st.new = *rec
		st.new.life = added
		s.retain(rec)
		p.records = slices.Insert(p.records, i, st.new)
	}
	s.changed(st, 1)
	return nil
}

// changed follows up a step that was just taken (1) or taken back (-1).
func (s *Store) changed(st *step, direction int) {
	rec := &st.new
	if st.new.action == nil {
		rec, direction = &st.old, -direction
	} else if st.old.action != nil {
		direction = 0
	}
	if st.at.counts(rec) {
		s.rules += direction
	}
	if st.at.behaviour == nil {
		s.staleWide = append(s.staleWide, rec.slot.table())
	} else {
		s.stale = append(s.stale, staleSlot{st.at, rec.slot, rec.priority})
	}
}

// UndoTo takes back the changes staged since [Store.Staged] returned n.
func (s *Store) UndoTo(n int) {
	for last := len(s.journal) - 1; last >= n; last-- {
		st := &s.journal[last]
		if st.at == nil {
			s.setLink(st.link, !st.link.down)
		} else {
			s.takeBack(st)
		}
		*st, s.journal = step{}, s.journal[:last]
	}
	s.refresh()
	if n == 0 {
		s.worlds[After].Links = s.worlds[Before].Links
		s.Commit()
	}
}

func (s *Store) takeBack(st *step) {
	p := st.at
	if st.new.action != nil {
		i, _ := p.search(&st.new, added)
		p.records = slices.Delete(p.records, i, i+1)
		s.release(&st.new)
	}
	if st.old.action != nil {
		if st.old.life == added {
			i, _ := p.search(&st.old, added)
			p.records = slices.Insert(p.records, i, st.old)
		} else {
			i, _ := p.search(&st.old, removed)
			p.records[i].life = kept
		}
	}
	s.changed(st, -1)
}

// Commit makes the staged changes part of the network, and frees what nothing uses any more.
func (s *Store) Commit() {
	for i := range s.journal {
		if st := &s.journal[i]; st.at != nil {
			s.settle(st)
		}
	}
	for _, p := range s.touched {
		s.behaviours.release(p.former)
		p.former = nil
	}
	for _, p := range s.emptied {
		s.prune(p)
	}
	before, after := &s.worlds[Before], &s.worlds[After]
	for _, t := range s.tables {
		s.tableStaged[t] = false
		before.setWide(t, after.wide[t])
	}
	before.Links = after.Links
	s.journal, s.touched, s.emptied, s.tables = emptied(s.journal), emptied(s.touched), emptied(s.emptied), s.tables[:0]
	s.behaviours.sweep()
	s.actions.sweep()
	s.conditions.sweep()
	s.lists.sweep(s.behaviours.all)
}

func (s *Store) settle(st *step) {
	p := st.at
	if st.old.action != nil {
		s.release(&st.old)
		// Closing every gap at once keeps a batch on one prefix linear.
		if i, found := p.search(&st.old, removed); found {
			left := slices.DeleteFunc(p.records[i:], func(r record) bool { return r.life == removed })
			if p.records = p.records[:i+len(left)]; len(p.records) == 0 {
				s.emptied = append(s.emptied, p)
			}
		}
	}
	if st.new.action != nil {
		if i, found := p.search(&st.new, added); found {
			p.records[i].life = kept
		}
	}
}

// Changes returns the staged changes, in order. A put is an insert or a modify.
func (s *Store) Changes() []network.Change {
	var changes []network.Change
	for i := range s.journal {
		st := &s.journal[i]
		if st.at == nil {
			changes = append(changes, st.link.change())
			continue
		}
		op, rec := network.Modify, &st.new
		if st.new.action == nil {
			op, rec = network.Delete, &st.old
		} else if st.old.action == nil {
			op = network.Insert
		}
		if st.at.counts(rec) {
			changes = append(changes, network.Change{Op: op, Rule: st.at.rule(rec)})
		}
	}
	return changes
}
