package admission

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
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
	if s.offer != nil && s.offer.step || refused == nil && s.overlay.size() == 0 {
		return refused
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
		if o.detour == noDetour || o.held() || waiting && o.detour != covered {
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
	if wake, err = s.turnOnce(ctx); len(s.writes) == 0 {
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

// mendAttempts bounds how often a repair is searched for again because the network changed or a device failed its part.
const mendAttempts = 3

// mend installs a write with whatever else it needs, or refuses it.
func (d *Device) mend(ctx context.Context, w *write) {
	g := d.gate
	b, err := g.enter(ctx)
	if w.err = err; err != nil {
		return
	}
	defer b.leave()
	defer g.watchOverlays()
	if w.cause.detour == covered {
		w.results, w.err = (&step{Device: d, edits: d.passing(w), write: w}).run(ctx)
		return
	}
	for range mendAttempts {
		r, impossible := b.remedy(ctx, d, w)
		if w.results = nil; impossible != nil {
			err = cmp.Or(err, impossible)
			break
		}
		err = b.carryOut(ctx, r.rounds, w)
		if w.err = cmp.Or(w.err, ctx.Err()); w.results != nil {
			w.err = nil
		}
		refusal, refused := errors.AsType[*Refusal](firstFailure(w.results, nil))
		if w.err != nil || w.results != nil && (!refused || refusal.Cause != Violation) {
			if firstFailure(w.results, w.err) == nil {
				d.logger.Warn("repaired", slices.Concat([]any{"update", w.indices[0]}, w.cause.Findings[0].attributes(), b.attributes(r))...)
			}
			return
		}
	}
	if w.results, w.err = w.objections, ctx.Err(); w.err != nil {
		w.results = nil
	}
	if !errors.Is(err, errOwnFault) {
		w.cause.Line += "; not repaired: " + err.Error()
	}
}

// passing returns the edits that give the device a write as it is.
func (d *Device) passing(w *write) []edit {
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	var edits []edit
	for n, u := range w.current() {
		edits = append(edits, edit{device: d, key: u.Key, write: n, changes: u.Changes})
	}
	return edits
}

// errOwnFault leaves a refusal as it is: the write would be refused if there were no repair at all.
var errOwnFault = errors.New("the write breaks a policy that does not ask for a repair")

// remedy finds a safe way to take a write. Its source knows nothing of the overlay, so a write that would be fine
// without it is not refused for it: the patches near it make way, or the write goes beneath them.
func (b *bench) remedy(ctx context.Context, d *Device, w *write) (remedy, error) {
	written := d.passing(w)
	if err := b.sync(); err != nil {
		return remedy{}, err
	}
	b.gate.mu.Lock()
	near := b.gate.near(w.current())
	beneath, idle := d.beneath(w, written)
	b.gate.mu.Unlock()
	withdrawn, mayWithdraw := b.withdrawals(near)
	searching, cancel := context.WithTimeout(ctx, b.gate.options.Repairs.Deadline)
	defer cancel()

	// Alone is the network as the source knows it.
	var afresh remedy
	var afreshEdits []edit
	// A patch that cannot be withdrawn covers an entry that cannot be installed, and so nothing can make that worse.
	fineAlone, repairableAlone := !mayWithdraw && beneath != nil && idle, false
	if len(near) > 0 && mayWithdraw {
		if err := b.suppose(changesOf(withdrawn), func() {
			fineAlone = b.harm(changesOf(written), policy.Alarm) == ""
			if repairableAlone = b.harm(changesOf(written), policy.Alarm, policy.Repair) == ""; repairableAlone && (!idle || !fineAlone) {
				var err error
				if afresh.found, afreshEdits, err = b.search(searching, changesOf(written), false, policy.Alarm); err == nil {
					afreshEdits = merged(withdrawn, written, afreshEdits)
				} else {
					afreshEdits = nil
				}
			}
		}); err != nil {
			return remedy{}, err
		}
	}
	if w.cause.detour == clashing && !repairableAlone && !fineAlone {
		return remedy{}, errOwnFault
	}
	try := func(r remedy, edits []edit) (_ remedy, err error) {
		r.rounds, err = b.arrange(ctx, edits, policy.Alarm)
		return r, err
	}
	if fineAlone && idle {
		if r, err := try(remedy{}, beneath); err == nil {
			return r, nil
		}
	}
	if afreshEdits != nil {
		if r, err := try(afresh, afreshEdits); err == nil {
			return r, nil
		}
	}
	found, edits, err := b.search(searching, changesOf(written), false, policy.Alarm)
	var r remedy
	if err == nil {
		r, err = try(remedy{found: found}, merged(written, edits))
	}
	if err != nil && fineAlone && beneath != nil {
		if r, failure := try(remedy{}, beneath); failure == nil {
			return r, nil
		}
	}
	return r, err
}

// beneath returns the edits that leave the patches in a write's places as they are, or nil if there is none.
// Idle is set if the write gives none of those places a new way to forward. It needs the lock.
func (d *Device) beneath(w *write, written []edit) (edits []edit, idle bool) {
	idle = true
	some := false
	for n, u := range w.current() {
		e := written[n]
		if own, covers := d.Beneath(u.Key); covers && len(u.Changes) > 0 {
			e.keep, e.changes, some = true, nil, true
			if op, _, _ := d.editor.Asked(&u); op != network.Delete {
				was := d.replacing(nil, own).Changes
				idle = idle && len(was) > 0 && sameAction(was[0].Rule.Action, u.Changes[0].Rule.Action)
			}
		}
		edits = append(edits, e)
	}
	if !some {
		return nil, false
	}
	return edits, idle
}
