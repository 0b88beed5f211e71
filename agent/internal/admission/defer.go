package admission

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
)

// Deferral is a source's durable record of held updates that it has acknowledged. It installs them, too,
// since the call that brought them is over.
type Deferral interface {
	dataplane.Target
	// Keep says which updates of the proposal are still to be installed. No later update is sent until it returns.
	Keep(pending []int)
}

// deferring is what a submission needs once it has outlived its call. The device's turn guards it.
type deferring struct {
	deferral Deferral
	// abandon ends it.
	abandon context.CancelFunc
	// repeated is set if its updates may have been applied already.
	repeated bool
	// giveUp, unless zero, is when to stop sending to a device that has failed every round for a while.
	giveUp time.Time
	// answer holds the results that the call gives.
	answer []error
}

const resendPause = 250 * time.Millisecond

// acknowledge answers the updates that cannot wait, and defers the rest. If that fails, they are held as others are.
func (s *submission) acknowledge() error {
	if s.Atomicity == Partial && s.refuseIf(func(o objection) bool { return !o.held() }) || s.refuseForegone() {
		return nil
	}
	deferral, err := s.Defer(s.pending)
	if s.Defer = nil; err != nil {
		s.logger.Error("updates cannot be deferred, and are held", "error", err)
		return nil
	}
	for _, i := range s.pending {
		s.logger.Info("update deferred", s.naming(i)...)
	}
	s.answer = slices.Clone(s.results)
	s.detach(deferral)
	s.continueAlone()
	return errDeferred
}

// refuseForegone answers, as the device would, the updates that it would fail once all before them are in.
func (s *submission) refuseForegone() bool {
	ahead := s.ahead()
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	present := map[string]bool{}
	note := func(u *Update) {
		if len(u.Changes) > 0 {
			present[u.Key] = u.Changes[0].Op != network.Delete
		}
	}
	for _, other := range ahead {
		for _, i := range other.pending {
			note(&other.updates[i])
		}
	}
	before := len(s.pending)
	for _, i := range s.pending {
		u := &s.updates[i]
		if len(u.Changes) == 0 {
			continue
		}
		c := &u.Changes[0]
		if there, known := present[u.Key]; known && c.Op != network.Put && there == (c.Op == network.Insert) || !known && !s.expects(u) {
			s.refuse(i, foregone(c.Op))
		} else {
			note(u)
		}
	}
	s.prune()
	return len(s.pending) < before
}

// detach makes the submission, which is in the queue, independent of its call. It needs the turn.
func (s *submission) detach(deferral Deferral) {
	s.deferral, s.Target, s.Standing = deferral, deferral, nil
	if s.holds == nil {
		s.holds = map[int]hold{}
	}
	now := time.Now()
	for _, i := range s.pending {
		if _, known := s.holds[i]; !known {
			s.holds[i] = hold{since: now, until: now.Add(s.gate.options.MaxHold)}
		}
	}
}

// Resume takes up updates that were deferred before the agent last stopped. Their deadlines begin again.
// Call it for each proposal in the order of their arrival, before any source can submit.
func (d *Device) Resume(ctx context.Context, p Proposal, deferral Deferral) error {
	if err := d.takeTurn(ctx); err != nil {
		return err
	}
	defer d.endTurn()
	s := &submission{Device: d, Proposal: p, translatedAt: -1}
	s.begin()
	s.repeated = true
	s.detach(deferral)
	d.gate.mu.Lock()
	s.join()
	d.gate.mu.Unlock()
	for _, i := range s.pending {
		s.logger.Info("update deferred", append(s.naming(i), "resumed", true)...)
	}
	s.continueAlone()
	return nil
}

// continueAlone sees deferred updates through, once the turn is free. If the gate closes first, their record stays.
func (s *submission) continueAlone() {
	g := s.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return
	}
	ctx, cancel := context.WithCancel(g.ctx)
	s.abandon = cancel
	g.workers.Go(func() {
		defer cancel()
		defer s.leave()
		s.persevere(ctx)
	})
}

// persevere sends again while the device cannot be written, as when it has no primary, for up to MaxHold.
func (s *submission) persevere(ctx context.Context) {
	for {
		err := s.run(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if s.giveUp.IsZero() {
			s.giveUp = time.Now().Add(s.gate.options.MaxHold)
		}
		if time.Now().After(s.giveUp) && s.takeTurn(ctx) == nil {
			s.loseAll(err)
			s.endTurn()
			return
		}
		sleep(ctx, resendPause)
	}
}

// lose raises the alarm for an update that was acknowledged and will not be installed.
func (s *submission) lose(index int, why error) {
	if s.repeated && s.wasApplied(s.updates[index], why) {
		return
	}
	attributes := append(s.naming(index), "lost", true)
	if r, ok := errors.AsType[*Refusal](why); ok && len(r.Findings) > 0 {
		f := r.Findings[0]
		f.Summary = "a deferred update was never installed: " + r.Line
		attributes = append(attributes, f.attributes()...)
	} else {
		attributes = append(attributes, "reason", "a deferred update was never installed: "+why.Error())
	}
	s.logger.Error("alarm", attributes...)
}

// wasApplied reports whether an update failed only because an earlier attempt had succeeded.
func (d *Device) wasApplied(u Update, failure error) bool {
	if len(u.Changes) == 0 {
		return errors.Is(failure, dataplane.ErrConflict)
	}
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	return d.stale == "" && d.reflects(u)
}

func (s *submission) loseAll(why error) {
	for _, i := range s.pending {
		s.results[i] = why
	}
	s.pending = nil
	s.account()
}

// WipeDeferred forgets the deferred updates, as the device is about to forget those that were installed.
func (d *Device) WipeDeferred(ctx context.Context) error {
	if err := d.takeTurn(ctx); err != nil {
		return err
	}
	defer d.endTurn()
	d.wipeDeferred()
	return nil
}

// wipeDeferred needs the turn.
func (d *Device) wipeDeferred() {
	d.gate.mu.Lock()
	waiting := slices.Clone(d.queue.waiting)
	d.gate.mu.Unlock()
	for _, s := range waiting {
		if s.abandon == nil {
			continue
		}
		s.abandon()
		s.deferral.Keep(nil)
		s.counted = 0 // a round that is at the workshop must not bring the record back
		s.leave()
		d.logger.Info("deferred updates wiped with the pipeline", "updates", len(s.pending))
	}
}
