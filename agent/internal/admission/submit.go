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
	holding
	place
	deferring
	mending

	// The rest belongs to one round.
	chosen     []choice
	objections []objection
	alarms     []Finding
	// hasAhead is whether the device had a queue when the round began.
	hasAhead bool
	// patient is whether an update that cannot go may wait, and wake closes when it is worth judging again.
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

// errDeferred ends the part of a submission that its call waits for.
var errDeferred = errors.New("the updates are deferred")

// Submit installs as much of a proposal as is safe, and returns for each update nil, a [*Refusal], its own
// Invalid, or the device's error. If the call failed as a whole, there is only that error.
// An update that is held delays the answer, unless it is deferred: then its result is nil.
// The end of ctx stops updates from being sent, but one that was sent is seen through.
func (d *Device) Submit(ctx context.Context, p Proposal) ([]error, error) {
	s := &submission{Device: d, Proposal: p, translatedAt: -1}
	err := s.run(ctx)
	if errors.Is(err, errDeferred) {
		return s.answer, nil
	}
	if s.nudge != nil {
		s.leave()
		if err != nil {
			s.logger.Info("held call ended", "updates", len(s.pending), "reason", err)
		}
	}
	if err != nil {
		return nil, err
	}
	return s.results, nil
}

// run goes on until every update has a result. The turn is free between rounds, so that other calls to the device pass.
func (s *submission) run(ctx context.Context) error {
	for {
		wake, err := s.politeRound(ctx)
		if err != nil || len(s.pending) == 0 {
			return err
		}
		if s.giveUp = (time.Time{}); wake == nil {
			continue
		}
		if err := s.rest(ctx, wake); err != nil {
			return err
		}
	}
}

// politeRound lets only one submission of the queue ask for the turn at a time.
func (s *submission) politeRound(ctx context.Context) (wake <-chan struct{}, err error) {
	if s.nudge != nil {
		select {
		case s.queue.review <- struct{}{}:
			defer func() { <-s.queue.review }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return s.round(ctx)
}

// turnOnce is the part of a round that has the device's turn.
func (s *submission) turnOnce(ctx context.Context) (wake <-chan struct{}, err error) {
	if err := s.takeTurn(ctx); err != nil {
		return nil, err
	}
	defer s.endTurn()
	defer s.account()
	s.chosen, s.objections, s.alarms, s.wake = s.chosen[:0], s.objections[:0], nil, nil
	s.patient = s.offer == nil && s.gate.options.MaxWait > 0 && (s.deadline.IsZero() || time.Now().Before(s.deadline))
	if err := s.choose(); err != nil {
		s.conclude(nil, err)
		return nil, err
	}
	if len(s.chosen) > 0 {
		s.deadline = time.Time{}
		return nil, s.install(ctx)
	}
	if s.setAside() {
		return nil, nil
	}
	if s.holdsAny() {
		return s.hold(ctx)
	}
	if s.patient && slices.ContainsFunc(s.objections, func(o objection) bool { return o.passing }) {
		if s.deadline.IsZero() {
			s.deadline = time.Now().Add(s.gate.options.MaxWait)
		}
		s.alarmClock, s.eager = s.deadline, true
		return s.wake, nil
	}
	for _, o := range s.objections {
		s.refuse(o.index, o.Refusal)
	}
	s.prune()
	return nil, nil
}

func (s *submission) refuse(index int, r *Refusal) {
	s.results[index] = r
	if r.Cause == Aborted || s.offer != nil || s.deferral != nil {
		return
	}
	s.logger.Warn("update refused", append([]any{"update", index}, r.attributes()...)...)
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
	sending := context.WithoutCancel(ctx)
	if s.deferral != nil {
		sending = ctx // only closing the gate ends it
	}
	failures, err := s.Target.Install(sending, batch)
	if s.conclude(failures, err) {
		logSome(s.logger, slog.LevelWarn, "alarm", s.alarms)
	}
	if s.logger.Enabled(ctx, slog.LevelDebug) {
		s.logger.Debug("batch sent", "updates", len(batch), "all-applied", failures == nil && err == nil)
	}
	if err != nil {
		return s.failRest(err)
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

// failRest deals with an error of the device that is not about any one update.
func (s *submission) failRest(err error) error {
	unclear := dataplane.AsUnclear(err) != nil
	if s.repeated = s.repeated || unclear; !s.sent || unclear || s.deferral != nil {
		return err
	}
	// Earlier batches stand, so this can no longer be the answer to the whole call.
	for _, i := range s.pending {
		s.results[i] = err
	}
	s.pending = nil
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
	s.stirByChosen()
	g.announce()
	s.drainDue.raise()
	if applied && (len(s.alarms) > 0 || g.auditor.troubled.Load()) {
		g.auditor.due.raise()
	}
	return applied
}
