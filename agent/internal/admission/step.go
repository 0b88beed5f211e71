package admission

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
)

// step is edits that one device gets in one batch. It is judged as any other batch is.
//
// The overlay is saved before the batch is sent, with all that the device may hold afterwards, and again once the
// outcome is known. So after a crash or an unclear answer, reading the device tells which patches there are.
type step struct {
	*Device
	edits []edit
	// write is set if the edits are a source's.
	write *write

	// These are worked out with the device's turn, which is held until it has answered. A nil patch is none.
	before, after []*patch
	// silent marks the edits for which nothing is sent.
	silent []bool
}

// carryOut installs the rounds of a remedy, each once the packets that it could harm have left. It stops at the first
// failure, which leaves the network in a safe state. The outcome of w, which may be nil, is left in it.
func (b *bench) carryOut(ctx context.Context, rounds [][]edit, w *write) error {
	for _, round := range rounds {
		var steps []*step
		own := &step{write: w}
		for _, e := range round {
			s := own
			if e.write < 0 {
				i := slices.IndexFunc(steps, func(s *step) bool { return s.Device == e.device })
				if i < 0 {
					i, steps = len(steps), append(steps, new(step))
				}
				s = steps[i]
			}
			s.Device, s.edits = e.device, append(s.edits, e)
		}
		for _, s := range steps {
			if err := s.runOwn(ctx, b); err != nil {
				return fmt.Errorf("%s did not take its part: %w", s.name, err)
			}
		}
		if len(own.edits) > 0 {
			slices.SortFunc(own.edits, func(a, b edit) int { return a.write - b.write })
			w.results, w.err = own.run(ctx)
			if err := firstFailure(w.results, w.err); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *step) runOwn(ctx context.Context, b *bench) error {
	err := firstFailure(s.run(ctx))
	if _, refused := errors.AsType[*Refusal](err); err != nil && !refused {
		b.unwilling[s.node] = true
	}
	return err
}

// firstFailure prefers a cause to what was only aborted with it.
func firstFailure(results []error, err error) error {
	for _, result := range results {
		if r, refused := errors.AsType[*Refusal](err); result != nil && (err == nil || refused && r.Cause == Aborted) {
			err = result
		}
	}
	return err
}

// run waits while the step is unsafe only because earlier changes have not drained.
func (s *step) run(ctx context.Context) ([]error, error) {
	g := s.gate
	p, terms := Proposal{Translate: s.translate, Target: s, Atomicity: AllOrNothing}, Terms{step: true}
	if s.write != nil {
		p.Atomicity, terms = s.write.atomicity, s.write.terms
	} else if len(s.edits) == 1 {
		p.Atomicity = Partial
	}
	giveUp := time.After(max(g.options.MaxWait, g.options.Repairs.Deadline))
	for {
		progress := g.Progress()
		results, err := s.Offer(ctx, p, terms)
		if r, refused := errors.AsType[*Refusal](firstFailure(results, err)); !refused || !r.passing {
			return results, err
		}
		select {
		case <-progress:
		case <-giveUp:
			return results, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// awaitAnswers keeps a step from relying on an update that another device may yet fail. The verifier would not object
// while the packets are broken in the view with former actions, as they are just after a failure. It needs the lock.
func (s *submission) awaitAnswers(part []int) *Refusal {
	for _, d := range s.gate.devices {
		for _, journal := range d.inFlight {
			for _, u := range journal {
				if !s.offer.Force && slices.ContainsFunc(part, func(i int) bool { return s.updates[i].concerns(u.id.dst) }) {
					return &Refusal{Cause: Undecided, Line: "undecided: " + d.name + " has not answered a write for the same packets", passing: true}
				}
			}
		}
	}
	return nil
}

func (s *step) translate() []Update {
	n := len(s.edits)
	s.before, s.after, s.silent = make([]*patch, n), make([]*patch, n), make([]bool, n)
	updates, room := make([]Update, n), MaxPatches-s.overlay.size()
	for i, e := range s.edits {
		if old, covered := s.overlay.get(e.key); covered {
			s.before[i] = &old
		}
		updates[i], s.after[i] = s.update(e, s.before[i])
		s.silent[i] = updates[i].Wire == nil
		if s.before[i] == nil && s.after[i] != nil {
			if room--; room < 0 {
				updates[i] = Update{Invalid: fmt.Errorf("repairs may hold at most %d entries on one device", MaxPatches)}
			}
		}
	}
	return updates
}

// update returns what the device is sent for an edit, and the patch that is there afterwards.
func (s *step) update(e edit, old *patch) (Update, *patch) {
	var asked Update
	if e.write >= 0 {
		asked = s.write.current()[e.write]
	}
	if old == nil && e.cover == nil || e.write >= 0 && len(asked.Changes) == 0 {
		return asked, old
	}
	held := s.held(&Update{Update: dataplane.Update{Changes: e.changes}})
	if e.keep {
		held = s.held(&asked)
	}
	own := held
	if old != nil {
		own = old.Own
	}
	op := network.Put
	if e.write >= 0 {
		var written Entry
		op, written, _ = s.editor.Asked(&asked)
		if r := misfit(op, own); r != nil {
			return Update{Invalid: r}, old
		}
		if own = written; op == network.Delete {
			own = nil
		}
	}
	switch {
	case e.cover != nil:
		return s.replacing(held, e.cover), &patch{own, []Entry{e.cover}, e.repair, e.dst()}
	case e.keep:
		return Update{}, &patch{own, old.Ours, old.Repair, old.dst}
	case e.write >= 0 && misfit(op, held) == nil:
		return asked, nil
	}
	return s.replacing(held, own), nil
}

// misfit answers an update as a device would that held the entry.
func misfit(op network.Op, held Entry) *Refusal {
	if op != network.Put && (held != nil) == (op == network.Insert) {
		return foregone(op)
	}
	return nil
}

func (s *step) Install(ctx context.Context, batch dataplane.Batch) ([]error, error) {
	var sent dataplane.Batch
	ahead := false
	for i, e := range s.edits {
		if !s.silent[i] {
			sent = append(sent, batch[i])
		}
		if e.cover != nil && s.after[i] != nil {
			either := *s.after[i]
			if old := s.before[i]; old != nil {
				either.Own, either.Ours = old.Own, slices.Concat(either.Ours, old.Ours)
			}
			s.overlay.set(e.key, &either)
			ahead = true
		}
	}
	var failures []error
	var err error
	if ahead {
		if err = s.saveOverlay(); err != nil {
			err = fmt.Errorf("the repair cannot be recorded: %w", err)
		}
	}
	if err == nil && len(sent) > 0 {
		failures, err = s.send(ctx, sent)
	}
	changed := ahead
	for i, e := range s.edits {
		failure := err
		if failures != nil {
			failure = failures[i]
		}
		switch {
		case s.before[i] == nil && s.after[i] == nil || dataplane.AsUnclear(failure) != nil:
		case failure != nil:
			s.overlay.set(e.key, s.before[i])
		default:
			s.overlay.set(e.key, s.after[i])
			changed = true
		}
	}
	if changed {
		return failures, s.record(err, len(sent) == 0)
	}
	return failures, err
}

// send returns a failure or nil for each edit. The silent ones of a batch that must be whole fail with it.
func (s *step) send(ctx context.Context, sent dataplane.Batch) ([]error, error) {
	target := s.editor.Target()
	if s.write != nil {
		target = s.write.target
	} else {
		ctx = s.gate.ctx // nobody waits for the answer once the gate has closed
	}
	some, err := target.Install(ctx, sent)
	if some == nil {
		return nil, err
	}
	failures := make([]error, len(s.edits))
	for i := range failures {
		if !s.silent[i] {
			failures[i], some = some[0], some[1:]
		} else if s.write != nil {
			failures[i] = refusal(Aborted, "the device failed another update of this atomic batch")
		}
	}
	return failures, err
}

// record saves the outcome. If the record is the only trace of the edits, they fail with it.
func (s *step) record(err error, onlyTrace bool) error {
	unsaved := s.saveOverlay()
	if unsaved == nil || err != nil {
		return err
	}
	if !onlyTrace {
		s.logger.Error("the record of repairs is out of date", "error", unsaved)
		return nil
	}
	for i, e := range s.edits {
		s.overlay.set(e.key, s.before[i])
	}
	return fmt.Errorf("the update cannot be recorded: %w", unsaved)
}
