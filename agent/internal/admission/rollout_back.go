package admission

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// retreat takes back what has been done, or stops where that is not known to be safe.
func (r *rollout) retreat(failure error) Result {
	g := r.gate
	result := Result{Outcome: RolledBack, Reason: failure.Error()}
	if refused, ok := errors.AsType[*Refusal](failure); ok {
		result.Findings = refused.Findings
	}
	r.back = true
	if err := r.save(); err != nil {
		g.options.Logger.Error("the way back cannot be recorded", "error", err)
	}
	g.options.Logger.Warn("plan failed", "reason", result.Reason)
	obstacle := r.goBack(result.Reason)
	if obstacle == nil {
		return result
	}
	result.Outcome, result.Reason = Stopped, result.Reason+"; there is no safe way back: "+obstacle.Reason
	result.Findings = append(result.Findings, obstacle.Findings...)
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, t := range r.tasks {
		if u := t.update(false); t.fate == made {
			result.Installed = append(result.Installed, t.device.describe(&u, t.Move))
		} else if t.fate == unsure {
			result.Unconfirmed = append(result.Unconfirmed, t.device.describe(&u, t.Move))
		}
	}
	return result
}

func (r *rollout) goBack(because string) (obstacle *Result) {
	ctx := r.gate.ctx
	_ = drainAll(ctx, r.devices) // what a device that does not drain means is settled next
	if err := r.establishFates(); err != nil {
		return &Result{Reason: err.Error()}
	}
	plan, obstacle, err := r.plan(ctx)
	if obstacle != nil {
		return obstacle
	}
	if err == nil {
		plan.BackBecause = because
		r.observer.Planned(plan)
		err = r.follow(ctx, plan)
	}
	if err != nil {
		_ = r.establishFates() // they are only reported now
		return &Result{Reason: err.Error()}
	}
	return nil
}

// establishFates asks the model what the devices hold. It fails if one that a move may have reached does not tell.
func (r *rollout) establishFates() (err error) {
	r.gate.mu.Lock()
	defer r.gate.mu.Unlock()
	for n, t := range r.tasks {
		r.gate.breathe(n)
		d := t.device
		if !d.mayDrain() {
			if t.fate != unmade {
				err = cmp.Or(err, fmt.Errorf("what %s holds is not known", d.name))
			}
			continue
		}
		switch there, absent := d.reflects(t.update(false)), d.reflects(t.update(true)); {
		case there && absent: // the model cannot tell, so it is sent again
		case there:
			t.fate = made
		case absent:
			t.fate = unmade
		default:
			t.fate = unsure
			err = cmp.Or(err, fmt.Errorf("%s has lost or changed entries of the plan", d.name))
		}
	}
	return err
}

// reflects reports whether the device, as its source knows it, is as the update would leave it.
func (d *Device) reflects(u Update) bool {
	if own, covered := d.Beneath(u.Key); covered && len(u.Changes) > 0 {
		if u.Changes[0].Op == network.Delete {
			return own == nil
		}
		return slices.EqualFunc(d.replacing(nil, own).Changes, u.Changes, func(a, b network.Change) bool {
			return sameAction(a.Rule.Action, b.Rule.Action)
		})
	}
	return !slices.ContainsFunc(u.Changes, func(c network.Change) bool {
		r := d.ledger.records[idOf(&c.Rule)]
		if c.Op == network.Delete {
			return r.present()
		}
		return !r.present() || !sameAction(r.rule.Action, c.Rule.Action)
	})
}
