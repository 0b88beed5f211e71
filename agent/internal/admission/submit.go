package admission

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
)

// submission is a proposal on its way through the gate. It goes in rounds: each sends the device those
// of the pending updates that are safe together in every part.
type submission struct {
	*Device
	Proposal
	updates []Update
	// translatedAt is the device's count of reads when the updates were translated.
	translatedAt int
	// pending lists the updates that have no result yet, in order.
	pending []int
	results []error
	// deadline ends the present wait, and is zero if there is none.
	deadline time.Time
	sent     bool
	// offer is set if the source does its own waiting.
	offer *Terms

	// The rest belongs to one round.
	chosen   []choice
	deferred []objection
	alarms   []Finding
	// patient is whether a deferred update may wait, and wake closes when it is worth judging again.
	patient bool
	wake    <-chan struct{}
}

// choice is an update that has been approved and is in the model.
type choice struct {
	index   int
	journal []undo
	// expected is whether the device should accept it.
	expected bool
}

// objection is an update that cannot go now.
type objection struct {
	index int
	*Refusal
}

// Submit installs as much of a proposal as is safe, and returns for each update nil, a [*Refusal], its own
// Invalid, or the device's error. If the call failed as a whole, there is only that error.
// The end of ctx stops updates from being sent, but one that was sent is seen through.
func (d *Device) Submit(ctx context.Context, p Proposal) ([]error, error) {
	s := &submission{Device: d, Proposal: p, translatedAt: -1}
	for {
		wake, err := s.round(ctx)
		if err != nil {
			return nil, err
		}
		if len(s.pending) == 0 {
			return s.results, nil
		}
		if wake == nil {
			continue
		}
		// The turn is free meanwhile, so that other calls to the device pass.
		select {
		case <-wake:
		case <-time.After(time.Until(s.deadline)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// round sends one batch, or refuses updates, or returns a channel to wait on.
func (s *submission) round(ctx context.Context) (wake <-chan struct{}, err error) {
	if err := s.takeTurn(ctx); err != nil {
		return nil, err
	}
	defer s.endTurn()
	s.chosen, s.deferred, s.alarms, s.wake = s.chosen[:0], s.deferred[:0], nil, nil
	s.patient = s.offer == nil && s.gate.options.MaxWait > 0 && (s.deadline.IsZero() || time.Now().Before(s.deadline))
	if err := s.choose(); err != nil {
		s.conclude(nil, err)
		return nil, err
	}
	if len(s.chosen) > 0 {
		s.deadline = time.Time{}
		return nil, s.install(ctx)
	}
	if s.patient && slices.ContainsFunc(s.deferred, func(o objection) bool { return o.passing }) {
		if s.deadline.IsZero() {
			s.deadline = time.Now().Add(s.gate.options.MaxWait)
		}
		return s.wake, nil
	}
	for _, o := range s.deferred {
		s.refuse(o.index, o.Refusal)
	}
	s.prune()
	return nil, nil
}

func (s *submission) refuse(index int, r *Refusal) {
	s.results[index] = r
	if r.Cause == Aborted || s.offer != nil {
		return
	}
	attributes := []any{"update", index, "cause", r.Cause.String()}
	if len(r.Findings) > 0 {
		attributes = append(attributes, r.Findings[0].attributes()...)
	} else {
		attributes = append(attributes, "reason", r.Line)
	}
	s.logger.Warn("update refused", attributes...)
}

// prune takes the updates that were answered with an error out of pending.
func (s *submission) prune() {
	s.pending = slices.DeleteFunc(s.pending, func(i int) bool { return s.results[i] != nil })
}

func (s *submission) install(ctx context.Context) error {
	batch := make(dataplane.Batch, len(s.chosen))
	for i, c := range s.chosen {
		batch[i] = s.updates[c.index].Update
	}
	// Giving up with the client would only lose the answer.
	failures, err := s.Target.Install(context.WithoutCancel(ctx), batch)
	if s.conclude(failures, err) {
		logSome(s.logger, slog.LevelWarn, "alarm", s.alarms)
	}
	if s.logger.Enabled(ctx, slog.LevelDebug) {
		s.logger.Debug("batch sent", "updates", len(batch), "all-applied", failures == nil && err == nil)
	}
	if err != nil {
		if !s.sent || dataplane.AsUnclear(err) != nil {
			return err
		}
		// Earlier batches stand, so this can no longer be the answer to the whole call.
		for _, i := range s.pending {
			s.results[i] = err
		}
		s.pending = nil
		return nil
	}
	s.sent = true
	next := 0
	s.pending = slices.DeleteFunc(s.pending, func(i int) bool {
		if next == len(s.chosen) || s.chosen[next].index != i {
			return false
		}
		if failures != nil {
			s.results[i] = failures[next]
		}
		next++
		return true
	})
	return nil
}

// conclude brings the model in line with the device's answer, and reports whether any update may have been applied.
func (s *submission) conclude(failures []error, err error) (applied bool) {
	g := s.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	var changes []network.Change
	doubt := ""
	for i, c := range slices.Backward(s.chosen) {
		failure, u := err, &s.updates[c.index]
		if failures != nil {
			failure = failures[i]
		}
		switch {
		case dataplane.AsUnclear(failure) != nil:
			applied, doubt = true, "a write ended unclearly: "+failure.Error()
		case failure != nil:
			changes = s.ledger.revert(changes, c.journal)
			if err == nil && (u.Fragile || c.expected && len(u.Changes) > 0 && errors.Is(failure, dataplane.ErrConflict)) {
				doubt = "it failed an update in a way that calls for a look: " + failure.Error()
			}
		case !c.expected || u.Invalid != nil:
			applied, doubt = true, "it accepted an update that it should have failed"
		case u.ReadBack:
			applied, doubt = true, "the effect of an update is not known"
		default:
			applied = true
		}
	}
	if failures != nil && s.Atomicity != Partial {
		doubt = "it rolled a batch back"
	}
	s.inFlight = nil
	g.accept(changes)
	if doubt != "" {
		s.doubt(doubt)
	} else if s.stale == "" {
		s.confirmed = s.latest
	}
	if unclear := dataplane.AsUnclear(err); unclear != nil && unclear.Running {
		s.linger()
	}
	g.announce()
	s.drainDue.raise()
	if applied && (len(s.alarms) > 0 || g.auditor.troubled.Load()) {
		g.auditor.due.raise()
	}
	return applied
}
