package admission

import (
	"context"
	"time"

	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Terms say how an offer is judged.
type Terms struct {
	// PassUndecided takes the place of [Options.PassUndecided].
	PassUndecided bool
	// Overdue says that the source has held the updates for as long as it may, so fallbacks apply.
	Overdue bool
	// Force turns every refusal into an alarm.
	Force bool
	// Planned says that the updates are a round of a plan, which is refused rather than repaired.
	Planned bool

	// step is set if the updates come from the workshop.
	step bool
	// heldFor is how long they were held before they went there.
	heldFor time.Duration
	// restored holds the faults that the way back from a plan may bring back, with an alarm.
	restored *faults
}

// Offer is [Device.Submit] for a source that keeps a queue of its own, as a routing table with a million entries must.
// Nothing waits and nothing is held: what cannot go now comes back as a [*Refusal], which is not logged.
func (d *Device) Offer(ctx context.Context, p Proposal, terms Terms) ([]error, error) {
	s := &submission{Device: d, Proposal: p, translatedAt: -1, offer: &terms}
	for {
		if _, err := s.round(ctx); err != nil {
			return nil, err
		}
		if len(s.pending) == 0 {
			return s.results, nil
		}
	}
}

// Probe judges each update on its own, as in an offer, and installs nothing. A safe update has no refusal.
func (d *Device) Probe(ctx context.Context, p Proposal, terms Terms) ([]*Refusal, error) {
	if err := d.takeTurn(ctx); err != nil {
		return nil, err
	}
	defer d.endTurn()
	s := &submission{Device: d, Proposal: p, translatedAt: -1, offer: &terms}
	s.begin()
	refusals := make([]*Refusal, len(s.updates))
	for i, u := range s.updates {
		if u.Invalid != nil {
			refusals[i] = refusal(Malformed, "%v", u.Invalid)
			continue
		}
		refusals[i], _ = s.try([]int{i}, false) // nothing is appended to the log, so nothing fails
	}
	return refusals, nil
}

// Progress returns a channel that is closed when something happens that may change the answer to an offer.
func (g *Gate) Progress() <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.nextProgress()
}

// Policies returns the policies in force, for reading.
func (g *Gate) Policies() []policy.Policy {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.verifier.Policies()
}

// Passing reports whether the refusal may not stand once what is under way has finished.
func (r *Refusal) Passing() bool { return r.passing }

// offerResponse says what a finding leads to in an offer, given what it would lead to otherwise.
func (s *submission) offerResponse(f verify.Finding, usual policy.Response) policy.Response {
	switch {
	case s.offer == nil:
	case s.offer.Force || s.offer.restored.include(f):
		return policy.Alarm
	case usual == policy.Hold:
		if p := s.gate.policies[f.Policy]; s.offer.Overdue || s.offer.heldFor > 0 && s.offer.heldFor >= s.gate.deadlineOf(p) {
			return p.Fallback
		}
	}
	return usual
}

func (s *submission) passesUndecided() bool {
	if s.offer == nil {
		return s.gate.options.PassUndecided
	}
	return s.offer.PassUndecided || s.offer.Force
}

// awaitsReads reports whether an undecided update should wait for a stale device to be read, rather than pass.
func (s *submission) awaitsReads() bool {
	return s.patient || s.offer != nil && !s.offer.Overdue
}
