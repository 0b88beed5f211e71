package admission

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// hold is the wait of an update that is unsafe now, or that is behind one that is.
type hold struct {
	// The deadlines of policies count from since. Until is the next of them, or zero.
	since, until time.Time
	// deferrable is whether all that the update waits for allows it to be acknowledged.
	deferrable bool
	// mendAfter is when the update may go to the workshop again, having come back from it refused.
	mendAfter time.Time
}

// holding is what a submission needs for its holds. The device's turn guards it.
type holding struct {
	// holds has the updates that have been held and have no result yet.
	holds map[int]hold
	// now is when the round began, if anything is held.
	now time.Time
	// alarmClock, unless zero, is when to judge again though nothing has happened.
	alarmClock time.Time
	// eager is set while an update that is not held waits for changes to drain.
	eager bool
	// counted is how many updates were pending at the end of the last round in the queue.
	counted int
}

func (g *Gate) deadlineOf(p *policy.Policy) time.Duration {
	return cmp.Or(p.Deadline, g.options.MaxHold)
}

// responseTo says what a finding leads to for some updates: once all have been held for long enough, the fallback.
func (s *submission) responseTo(f verify.Finding, part []int) policy.Response {
	response := s.offerResponse(f, s.gate.response(f))
	if response != policy.Hold || len(s.holds) == 0 {
		return response
	}
	p := s.gate.policies[f.Policy]
	if s.heldFor(part) < s.gate.deadlineOf(p) {
		return response
	}
	return p.Fallback
}

// considerHold says, in a refusal that names policies, whether they ask for the update to be held.
func (s *submission) considerHold(r *Refusal, part []int) *Refusal {
	if s.offer != nil {
		return r
	}
	h, wasHeld := s.holds[part[0]]
	if !wasHeld {
		h.since = time.Now()
	}
	next, lead := hold{since: h.since, deferrable: true}, 0
	for n, f := range r.Findings {
		p, response := s.gate.policies[f.Policy], s.responseTo(f.Finding, part)
		switch {
		case response == policy.Hold:
			if end := h.since.Add(s.gate.deadlineOf(p)); next.until.IsZero() || end.Before(next.until) {
				next.until, lead = end, n
			}
			next.deferrable = next.deferrable && p.Defer
		case p != nil && p.OnViolation == policy.Hold:
			r.Findings[0], r.Findings[n] = f, r.Findings[0]
			r.Line = "still not safe after a hold of " + s.gate.deadlineOf(p).String() + ": " + f.Summary
			r.passing, r.expired = false, true
			return r
		case response == policy.Reject && !f.Transient && !r.passing && !wasHeld:
			r.Findings[0], r.Findings[n], r.Line = f, r.Findings[0], f.Summary
			return r
		}
	}
	if !next.until.IsZero() {
		r.Findings[0], r.Findings[lead] = r.Findings[lead], r.Findings[0]
		r.Line, r.hold = r.Findings[0].Summary, &next
	}
	return r
}

// held reports whether the update is to wait for other changes, and not be answered with this.
func (r *Refusal) held() bool { return r.hold != nil }

// mayLift reports whether other changes could make the update pass before a deadline.
func (r *Refusal) mayLift() bool { return !r.expired && (r.Cause == Violation || r.Cause == Undecided) }

// heldFor returns how long all of some updates have been held.
func (s *submission) heldFor(part []int) time.Duration {
	var since time.Time
	for _, i := range part {
		h, held := s.holds[i]
		if !held {
			return 0
		}
		if h.since.After(since) {
			since = h.since
		}
	}
	return s.now.Sub(since)
}

// holdAgain reports whether a write that the workshop has refused is to wait out its deadline. It needs the turn.
func (s *submission) holdAgain(w *write) bool {
	r, refused := errors.AsType[*Refusal](firstFailure(w.results, nil))
	now := time.Now()
	if !refused || !r.mayLift() || slices.ContainsFunc(w.indices, func(i int) bool { return !now.Before(s.holds[i].until) }) {
		return false
	}
	for _, i := range w.indices {
		h := s.holds[i]
		h.mendAfter = earlier(h.until, now.Add(upkeepRetry))
		s.holds[i] = h
	}
	return true
}

// holdsAny reports whether an update of this round is to be held. One that has been held waits out its deadline,
// whatever else stands in its way meanwhile.
func (s *submission) holdsAny() (holds bool) {
	for _, o := range s.objections {
		h, wasHeld := s.holds[o.index]
		if s.deferral != nil && h.until.IsZero() && o.Cause == Undecided {
			h.until = s.now.Add(s.gate.options.MaxHold) // it has only waited behind others, and so has no deadline yet
		}
		if wasHeld && !o.held() && s.now.Before(h.until) && o.mayLift() {
			o.hold = &h
		}
		holds = holds || o.held()
	}
	return holds
}

// hold ends a round in which nothing could be sent and an update is to be held.
// It returns a channel to wait on, or nil if another round is due at once.
func (s *submission) hold(ctx context.Context) (wake <-chan struct{}, err error) {
	if s.Atomicity == Partial && s.refuseIf(func(o objection) bool { return o.expired }) {
		return nil, nil
	}
	if s.challenged() && s.Standing != nil {
		if err := s.Standing(ctx); err != nil {
			return nil, s.failRest(err)
		}
	}
	wasQueued := s.counted > 0
	if !wasQueued && !s.enqueue() {
		return nil, nil
	}
	s.alarmClock, s.eager = time.Time{}, false
	deferrable := s.Defer != nil && s.deferral == nil
	for _, o := range s.objections {
		if !o.held() {
			s.eager = s.eager || o.passing && s.patient
			continue
		}
		s.noteHeld(o)
		deferrable = deferrable && o.hold.deferrable
		if s.alarmClock = earlier(s.alarmClock, o.hold.until); s.now.Before(o.hold.mendAfter) {
			s.alarmClock = earlier(s.alarmClock, o.hold.mendAfter)
		}
	}
	switch {
	case s.eager:
		s.deadline = cmp.Or(s.deadline, time.Now().Add(s.gate.options.MaxWait))
		s.alarmClock = earlier(s.alarmClock, s.deadline)
	case deferrable:
		return nil, s.acknowledge()
	case !slices.ContainsFunc(s.objections, func(o objection) bool { return o.passing && !o.held() }):
		s.deadline = time.Time{}
	}
	if !wasQueued {
		return nil, nil // what it waits for may have happened before it was there to be told
	}
	return s.wake, nil
}

func (s *submission) noteHeld(o objection) {
	if s.holds == nil {
		s.holds = map[int]hold{}
	}
	if _, known := s.holds[o.index]; !known {
		s.logger.Info("update held", append(s.naming(o.index), o.attributes()...)...)
	}
	s.holds[o.index] = *o.hold
	if s.Atomicity != Partial {
		for _, i := range s.pending {
			s.holds[i] = *o.hold
		}
	}
}

// refuseIf answers the objections that test picks, and reports whether there were any.
func (s *submission) refuseIf(test func(objection) bool) bool {
	before := len(s.pending)
	for _, o := range s.objections {
		if test(o) {
			s.refuse(o.index, o.Refusal)
		}
	}
	s.prune()
	return len(s.pending) < before
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// rest waits, with the turn free, until a round that ended in a wait is worth repeating.
func (s *submission) rest(ctx context.Context, wake <-chan struct{}) error {
	var alarm, lull <-chan time.Time
	if !s.alarmClock.IsZero() {
		alarm = time.After(time.Until(s.alarmClock))
	}
	for {
		select {
		case <-wake:
			if s.eager {
				return nil
			}
			// What happened concerns other destinations, which can matter only through a rewrite or a fact.
			wake, lull = nil, time.After(s.gate.lull())
			continue
		case <-s.nudge:
		case <-lull:
		case <-alarm:
		case <-ctx.Done():
			return ctx.Err()
		}
		return nil
	}
}

// naming returns what a log record says to name an update.
func (s *submission) naming(index int) []any {
	attributes := []any{"update", index}
	if changes := s.updates[index].Changes; len(changes) > 0 && changes[0].Rule.Label != nil {
		attributes = append(attributes, "entry", changes[0].Rule.Label.String())
	}
	return attributes
}

// attributes returns what a log record says of the refusal.
func (r *Refusal) attributes() []any {
	if len(r.Findings) > 0 {
		return append([]any{"cause", r.Cause.String()}, r.Findings[0].attributes()...)
	}
	return []any{"cause", r.Cause.String(), "reason", r.Line}
}
