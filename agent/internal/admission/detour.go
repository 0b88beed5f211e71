package admission

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/policy"
)

// detour says why updates leave the usual path for the workshop.
type detour uint8

const (
	noDetour detour = iota
	// covered updates are safe, but a patch is in their place.
	covered
	// broken updates break only policies that ask for a repair.
	broken
	// clashing updates break other policies, for which a repair may be to blame.
	clashing
)

// write is updates of a source that go through the workshop together: one, or an atomic batch.
type write struct {
	// indices are their places in the submission, and objections what it had against them.
	indices    []int
	objections []error
	cause      *Refusal
	// current returns them as they are translated now. It needs the lock.
	current   func() []Update
	atomicity Atomicity
	target    dataplane.Target
	terms     Terms

	// results and err are as from [Device.Submit].
	results []error
	err     error
}

// divert sends to the workshop the updates that need it, given what judging them has found. It needs the lock.
func (s *submission) divert(refused *Refusal, part []int) *Refusal {
	if s.offer != nil && s.offer.step {
		return cmp.Or(refused, s.awaitAnswers(part))
	}
	if refused == nil && s.overlay.size() == 0 {
		return nil
	}
	updates, patched := make([]Update, len(part)), false
	for n, i := range part {
		updates[n] = s.updates[i]
		own, covers := s.Beneath(updates[n].Key)
		if !covers || len(updates[n].Changes) == 0 {
			continue
		}
		op, _, bySource := s.editor.Asked(&updates[n])
		if !bySource {
			return refused
		}
		if r := misfit(op, own); r != nil {
			return r
		}
		patched = true
	}
	switch {
	case refused == nil && patched:
		return &Refusal{Cause: Violation, Line: "a repair is in the place of the entry", detour: covered}
	case refused == nil || refused.Cause != Violation || refused.held() || s.offer != nil && s.offer.Planned:
		return refused
	}
	lasting := slices.DeleteFunc(slices.Clone(refused.Findings), func(f Finding) bool { return f.Transient })
	if len(lasting) > 0 && !slices.ContainsFunc(lasting, func(f Finding) bool { return s.responseTo(f.Finding, part) != policy.Repair }) {
		refused.detour = broken
	} else if !refused.passing && len(s.gate.near(updates)) > 0 {
		refused.detour = clashing
	}
	return refused
}

// expects reports whether the device, as its source knows it, should accept an update. It needs the lock.
func (s *submission) expects(u *Update) bool {
	if len(u.Changes) == 0 {
		return true
	}
	if own, covers := s.Beneath(u.Key); covers && (s.offer == nil || !s.offer.step) {
		op, _, bySource := s.editor.Asked(u)
		return !bySource || misfit(op, own) == nil
	}
	return s.ledger.expects(&u.Changes[0])
}

// setAside ends a round in which nothing could be sent, if there is work for the workshop. What is unsafe only until
// other changes have drained goes first, for it may be what the rest needs.
func (s *submission) setAside() bool {
	waiting := s.patient && slices.ContainsFunc(s.objections, func(o objection) bool { return o.passing })
	for _, o := range s.objections {
		if o.detour == noDetour || o.held() || waiting && o.detour != covered || s.now.Before(s.holds[o.index].mendAfter) {
			continue
		}
		w := &write{cause: o.Refusal, atomicity: s.Atomicity, target: s.Target, terms: Terms{PassUndecided: s.passesUndecided()}}
		if s.offer != nil {
			w.terms = *s.offer
		}
		w.terms.step = true
		members := []objection{o}
		if s.Atomicity != Partial {
			members = s.objections
		}
		for _, member := range members {
			w.indices, w.objections = append(w.indices, member.index), append(w.objections, member.Refusal)
		}
		w.terms.heldFor = s.heldFor(w.indices)
		w.current = func() []Update {
			s.translateAgain()
			updates := make([]Update, len(w.indices))
			for n, i := range w.indices {
				updates[n] = s.latestUpdates[i]
			}
			return updates
		}
		s.writes = append(s.writes, w)
	}
	s.latestUpdates, s.latestAt = s.updates, s.translatedAt
	return len(s.writes) > 0
}

// mending is what a submission needs while updates of it are at the workshop. Others may read the rest of it meanwhile.
type mending struct {
	writes        []*write
	latestUpdates []Update
	latestAt      int
}

func (s *submission) translateAgain() {
	if s.latestAt != s.reads {
		s.latestUpdates, s.latestAt = s.Translate(), s.reads
	}
}

// round sends one batch, or refuses updates, or has them repaired, or returns a channel to wait on.
func (s *submission) round(ctx context.Context) (wake <-chan struct{}, err error) {
	// After errDeferred, the submission belongs to another goroutine.
	if wake, err = s.turnOnce(ctx); err != nil || len(s.writes) == 0 {
		return wake, err
	}
	writes := s.writes
	s.writes = nil
	if s.Standing != nil {
		err = s.Standing(ctx)
	}
	for _, w := range writes {
		if err == nil {
			s.mend(ctx, w)
			err = w.err
		}
	}
	// What was sent must be accounted for, even if the call has been given up.
	s.turn <- struct{}{}
	defer s.endTurn()
	defer s.account()
	s.deadline = time.Time{}
	for _, w := range writes {
		if s.holdAgain(w) {
			continue
		}
		for n, result := range w.results {
			i := w.indices[n]
			if r, refused := errors.AsType[*Refusal](result); refused {
				s.refuse(i, r)
			} else {
				s.results[i], s.sent = result, true
			}
			if at, found := slices.BinarySearch(s.pending, i); found {
				s.pending = slices.Delete(s.pending, at, at+1)
			}
		}
	}
	if err != nil {
		return nil, s.failRest(err)
	}
	return nil, nil
}
