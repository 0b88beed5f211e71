package admission

import (
	"errors"
	"slices"
	"time"

	"github.com/interlock-net/interlock/agent/internal/changelog"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// try judges some updates together, with every subset of them and with all that has not drained.
// If they may go and keep is set, they are committed and chosen. Otherwise the model is left as it was.
func (s *submission) try(part []int, keep bool) (*Refusal, error) {
	g := s.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	for mayShortcut := true; ; {
		g.catchUp()
		refused, transient, err := s.tryOnce(part, keep, mayShortcut)
		switch {
		case transient:
			g.shortcut()
			mayShortcut = false
		case !errors.Is(err, changelog.ErrBehind):
			if refused != nil && refused.passing && s.wake == nil {
				s.wake = g.nextProgress()
			}
			return refused, err
		}
	}
}

// tryOnce gives up and reports transient if mayRetry is set and former actions are to blame for something.
func (s *submission) tryOnce(part []int, keep, mayRetry bool) (refused *Refusal, transient bool, err error) {
	g := s.gate
	unknown := s.unknown()
	choices, changes := s.stage(part)
	committed := false
	defer func() {
		if !committed {
			g.verifier.Undo()
			for _, c := range slices.Backward(choices) {
				s.ledger.revert(nil, c.journal)
			}
		}
	}()
	report, err := s.check(choices, changes)
	if err != nil {
		return refusal(Malformed, "the update cannot be modelled: %v", err), false, nil
	}
	if mayRetry && (slices.ContainsFunc(report.Violations, isTransient) || slices.ContainsFunc(report.Undecided, isTransient)) {
		return nil, true, nil
	}
	refused, alarms := s.weigh(report, part, unknown)
	if refused != nil && len(choices) == 1 && !choices[0].expected && unknown == "" {
		return foregone(s.updates[part[0]].Changes[0].Op), false, nil
	}
	if keep {
		refused = s.divert(refused, part)
	}
	if refused != nil || !keep {
		return refused, false, nil
	}
	if len(changes) > 0 {
		if err := g.options.Log.Append(g.ctx, changelog.Entry{Changes: changes}); err != nil {
			return nil, false, err
		}
		g.verifier.Commit()
		g.workshop.note(changes)
	}
	committed = true
	s.chosen, s.alarms = append(s.chosen, choices...), append(s.alarms, alarms...)
	for _, c := range choices {
		s.inFlight = append(s.inFlight, c.journal)
	}
	return nil, false, nil
}

func isTransient(f verify.Finding) bool { return f.Transient }

// foregone answers an unsafe update that the device would fail, as the device would.
func foregone(op network.Op) *Refusal {
	if op == network.Insert {
		return refusal(Exists, "the entry exists already")
	}
	return refusal(Missing, "there is no such entry")
}

// stage enters updates in the ledger, and returns the changes that the model needs. An update that the device
// should fail is staged as if it would not, so that nothing reaches a device unchecked.
func (s *submission) stage(part []int) ([]choice, []network.Change) {
	choices := make([]choice, len(part))
	changes := make([]network.Change, 0, len(part))
	for n, i := range part {
		own := s.updates[i].Changes
		choices[n] = choice{index: i, journal: make([]undo, len(own)), expected: s.expects(&s.updates[i])}
		for k := range own {
			changes, choices[n].journal[k] = s.ledger.approve(changes, &own[k], s.latest)
		}
	}
	return choices, changes
}

// check leaves the changes staged in the verifier.
func (s *submission) check(choices []choice, changes []network.Change) (verify.Report, error) {
	v := s.gate.verifier
	if len(changes) == 0 {
		return verify.Report{}, nil
	}
	if s.Atomicity != Instant {
		if err := v.Apply(changes...); err != nil {
			return verify.Report{}, err
		}
		return v.Judge(verify.BySettled), nil
	}
	// No packet meets a mixture of this batch and what it replaces, though later changes may meet either.
	var whole []network.Change
	for _, c := range choices {
		for _, u := range c.journal {
			if r, ok := s.ledger.records[u.id]; ok {
				r = r.keeping(func(_ *network.Action, replaced round) bool { return replaced != s.latest })
				whole = append(whole, network.Change{Op: network.Put, Rule: r.rule})
			}
		}
	}
	if err := v.Apply(whole...); err != nil {
		return verify.Report{}, err
	}
	report := v.Judge(verify.BySettled)
	v.Undo()
	return report, v.Apply(changes...)
}

// weigh decides what the findings mean for the updates: a refusal, or alarms to raise once they are installed.
func (s *submission) weigh(report verify.Report, part []int, deviceUnknown string) (refused *Refusal, alarms []Finding) {
	g := s.gate
	var violations, undecided []Finding
	for _, f := range report.Violations {
		if s.responseTo(f, part) == policy.Alarm {
			alarms = append(alarms, describe(g.verifier, f))
		} else {
			violations = append(violations, describe(g.verifier, f))
		}
	}
	if len(violations) > 0 {
		return s.considerHold(s.refusalFor(Violation, violations), part), nil
	}
	reading := len(report.Undecided) > 0 && s.awaitsReads() && g.reading(s.Device)
	for _, f := range report.Undecided {
		if s.responseTo(f, part) == policy.Alarm || s.passesUndecided() && !reading {
			alarms = append(alarms, describe(g.verifier, f))
		} else {
			undecided = append(undecided, describe(g.verifier, f))
		}
	}
	for _, i := range part {
		u := &s.updates[i]
		why := u.Undecided
		if deviceUnknown != "" && (why == "" && len(u.Changes) > 0 || why != "" && s.veil != nil) {
			why = deviceUnknown
		}
		if why == "" {
			continue
		}
		if !g.options.Observe && !s.passesUndecided() {
			return refusal(Undecided, "undecided: %s", why), nil
		}
		alarms = append(alarms, Finding{Finding: verify.Finding{Kind: verify.Unknown, Reason: why}, Summary: "undecided: " + why})
		break
	}
	if len(undecided) > 0 {
		refused = s.refusalFor(Undecided, undecided)
		refused.passing = refused.passing || reading
		refused = s.considerHold(refused, part)
	}
	return refused, alarms
}

// response says what a finding leads to.
func (g *Gate) response(f verify.Finding) policy.Response {
	if g.options.Observe {
		return policy.Alarm
	}
	if p := g.policies[f.Policy]; p != nil {
		return p.OnViolation
	}
	return policy.Reject
}

// refusalFor leads with a finding that would outlast the draining, if there is one.
func (s *submission) refusalFor(cause Cause, findings []Finding) *Refusal {
	lasting := slices.IndexFunc(findings, func(f Finding) bool { return !f.Transient })
	if lasting > 0 {
		findings[0], findings[lasting] = findings[lasting], findings[0]
	}
	return &Refusal{Cause: cause, Line: findings[0].Summary, Findings: findings, passing: lasting < 0 && s.gate.draining(s.Device)}
}

// draining reports whether any former action is on its way out, apart from those that own has just staged.
func (g *Gate) draining(own *Device) bool {
	for _, d := range g.devices {
		for id := range d.ledger.unsettled {
			if d != own || slices.Min(d.ledger.records[id].replaced) < d.latest {
				return true
			}
		}
	}
	return false
}

// reading reports whether another device is stale and should be fresh soon.
func (g *Gate) reading(own *Device) bool {
	now := time.Now()
	for _, d := range g.devices {
		if d != own && now.Before(d.expected) {
			return true
		}
	}
	return false
}
