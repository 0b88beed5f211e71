package admission

import (
	"cmp"
	"context"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// repairsFailures reports whether any policy asks for repairs. It needs the lock.
func (g *Gate) repairsFailures() bool {
	for name := range g.policies {
		if g.response(verify.Finding{Policy: name}) == policy.Repair {
			return true
		}
	}
	return false
}

// withoutRecoveries returns the changes that bring down again what has just come up. It needs the lock.
func (u *upkeep) withoutRecoveries() (changes []network.Change) {
	for e, up := range u.recovered {
		if up && !u.failed[e] {
			changes = append(changes, e.change(false))
		}
	}
	return changes
}

// withoutFailures returns the changes that bring up all that is down, with the rules that went with it. It needs the lock.
func (g *Gate) withoutFailures() []network.Change {
	var elements, rules []network.Change
	for e, failed := range g.failed {
		if !failed {
			continue
		}
		elements = append(elements, e.change(true))
		if d := g.devices[e.Node]; d != nil && d.veil != nil && e.Port == network.NoPort {
			rules = append(rules, network.Change{Op: network.Delete, Rule: *d.veil})
		}
	}
	for _, d := range g.devices {
		for id, r := range d.severed {
			if held := d.ledger.records[id]; !g.usesFailed(r.Action) {
				delete(d.severed, id)
			} else if !held.present() {
				rules = append(rules, network.Change{Op: network.Put, Rule: r})
			}
		}
	}
	return append(elements, rules...)
}

// noteSevered remembers the rules that a read-back found gone with their links, as the routes of Linux go.
func (d *Device) noteSevered(drift []network.Change) {
	for _, c := range drift {
		if r := c.Rule; r.Action.Verb == network.Absent && len(r.Former) > 0 && d.gate.usesFailed(r.Former[len(r.Former)-1]) {
			if d.severed == nil {
				d.severed = map[ruleID]network.Rule{}
			}
			r.Action, r.Former = r.Former[len(r.Former)-1], nil
			d.severed[idOf(&r)] = r
		}
	}
}

func (g *Gate) usesFailed(a *network.Action) bool {
	return a.Verb == network.Output && g.failed[Element{g.topology.Port(a.Port).Node, a.Port}] || slices.ContainsFunc(a.Branches, g.usesFailed)
}

// repairFacts repairs the packets that would be fine if it were not for some facts, which the changes of without undo.
func (u *upkeep) repairFacts(b *bench, without func() []network.Change) bool {
	for range mendAttempts {
		unwilling := len(b.unwilling)
		err := u.repairFactsOnce(b, without)
		if len(b.unwilling) > unwilling && b.sync() == nil {
			continue
		}
		if err != nil && err.Error() != u.told && u.ctx.Err() == nil {
			u.told = err.Error()
			u.options.Logger.Warn("failure not repaired", "reason", u.told)
		}
		break
	}
	return true
}

func (u *upkeep) repairFactsOnce(b *bench, without func() []network.Change) (err error) {
	u.mu.Lock()
	healed := without()
	// The bench may not know of the latest facts yet.
	current := !slices.ContainsFunc(u.workshop.backlog, func(c network.Change) bool { return c.Op > network.Delete }) && u.workshop.current
	u.mu.Unlock()
	if !current {
		u.again = true
		return nil
	}
	ctx, cancel := context.WithTimeout(u.ctx, u.options.Repairs.Deadline)
	defer cancel()
	var r remedy
	var edits []edit
	var partial error
	damage := slices.DeleteFunc(b.inverse(healed), func(c network.Change) bool { return c.Op == network.Put && c.Rule.Action.Verb == network.Unknown })
	if err := b.suppose(healed, func() {
		r.found, edits, partial = b.search(ctx, damage, true, policy.Alarm, policy.Reject, policy.Hold)
	}); err != nil || len(edits) == 0 {
		return cmp.Or(err, partial)
	}
	if !b.wouldStay(edits) {
		return partial
	}
	if r.rounds, err = b.arrange(u.ctx, edits, policy.Alarm); err == nil {
		return cmp.Or(u.install(b, r, "repaired", "cause", "failure"), partial)
	}
	// One destination without a safe order must not keep the others broken.
	slices.SortFunc(edits, func(a, b edit) int { return a.dst().Compare(b.dst()) })
	for _, part := range byDestination(edits, edit.dst) {
		if rounds, err := b.arrange(u.ctx, part, policy.Alarm); err == nil && b.helps(part) {
			if err := cmp.Or(u.install(b, remedy{rounds: rounds}, "repaired", "cause", "failure"), b.sync()); err != nil {
				return err
			}
		}
	}
	return cmp.Or(partial, err)
}
