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
	// old was taken out and new put in. Either may be missing.
	old, new hook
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
	s.stageTable(t)
	switch at.site {
	case onRoots:
		for i := 0; err == nil && i < Families; i++ {
			err = s.change(c, s.roots[i], &rec)
		}
	case wide:
		err = s.change(c, s.wideOf(t), &rec)
		if err == nil && !s.ranked[t] {
			s.ranked[t] = true
			for _, root := range s.roots {
				s.stale = append(s.stale, staleSlot{root, rec.slot, anyPriority})
			}
		}
	default:
		err = s.change(c, s.ensure(at.family, at.key), &rec)
	}
	if err != nil {
		return s.ruleError(&c.Rule, err)
	}
	return nil
}

func (s *Store) stageTable(t network.Table) {
	if !s.tableStaged[t] {
		s.tableStaged[t], s.tables = true, append(s.tables, t)
	}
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

func (s *Store) change(c *network.Change, p *Prefix, key *recordKey) error {
	i, exists := s.search(p, key, kept)
	switch {
	case exists && c.Op == network.Insert:
		return ErrExists
	case !exists && (c.Op == network.Modify || c.Op == network.Delete):
		return ErrNotFound
	}
	st := step{at: p}
	p.unsettled = true
	if exists {
		if st.old = p.hooks[i]; st.old.life() == added {
			p.hooks = slices.Delete(p.hooks, i, i+1)
		} else {
			p.hooks[i] = st.old.with(removed)
		}
	}
	if c.Op != network.Delete {
		st.new = s.take(key, c.Rule.Label)
		p.hooks = slices.Insert(p.hooks, i, st.new)
	}
	s.journal = append(s.journal, st)
	s.changed(&st, 1)
	return nil
}

// subject returns what a step does, and to which rule.
func (s *Store) subject(st *step) (network.Op, *record) {
	switch {
	case st.new == 0:
		return network.Delete, s.record(st.old)
	case st.old == 0:
		return network.Insert, s.record(st.new)
	}
	return network.Modify, s.record(st.new)
}

// changed follows up a step that was just taken (1) or taken back (-1).
func (s *Store) changed(st *step, direction int) {
	op, rec := s.subject(st)
	if op == network.Delete {
		direction = -direction
	}
	if op != network.Modify && rec.counts(st.at) {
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
	_, rec := s.subject(st)
	if st.new != 0 {
		i, _ := s.search(p, &rec.recordKey, added)
		p.hooks = slices.Delete(p.hooks, i, i+1)
		s.release(st.new)
	}
	if st.old.life() == added {
		i, _ := s.search(p, &rec.recordKey, added)
		p.hooks = slices.Insert(p.hooks, i, st.old)
	} else if st.old != 0 {
		i, _ := s.search(p, &rec.recordKey, removed)
		p.hooks[i] = st.old
	}
	s.changed(st, -1)
}

// Commit makes the staged changes part of the network, and frees what nothing uses any more.
func (s *Store) Commit() {
	for i := range s.journal {
		st := &s.journal[i]
		if st.old != 0 {
			s.release(st.old)
		}
		if st.at != nil && st.at.unsettled {
			s.settle(st.at)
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
	s.sweepRecords()
	s.actions.sweep()
	s.conditions.sweep()
	s.hadFormer = s.HasFormer()
	s.lists.sweep(s.behaviours.all)
}

func (s *Store) settle(p *Prefix) {
	left := p.hooks[:0]
	for _, h := range p.hooks {
		if h.life() != removed {
			left = append(left, h.with(kept))
		}
	}
	if p.hooks, p.unsettled = left, false; len(left) == 0 {
		s.emptied = append(s.emptied, p)
	}
}

// Changes returns the staged changes, in order. A put is an insert or a modify.
func (s *Store) Changes() []network.Change {
	var changes []network.Change
	for i := range s.journal {
		if st := &s.journal[i]; st.at == nil {
			changes = append(changes, st.link.change())
		} else if op, rec := s.subject(st); rec.counts(st.at) {
			changes = append(changes, network.Change{Op: op, Rule: rec.rule(st.at)})
		}
	}
	return changes
}
