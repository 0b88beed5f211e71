package admission

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Passes of upkeep are at least upkeepPause apart and take at most one part in upkeepShare of the time,
// unless an element has gone up or down. One in which a device failed its part is repeated after upkeepRetry.
const (
	upkeepPause = 20 * time.Millisecond
	upkeepShare = 10
	upkeepRetry = 500 * time.Millisecond
)

// upkeep repairs what failures break, and withdraws the repairs that are no longer needed.
type upkeep struct {
	*Gate
	// told is the last reason that was logged for a failure not being repaired.
	told string
	// busy is the time that a pass has spent on other things than waiting for devices, and again asks for another.
	busy  time.Duration
	again bool
}

func (g *Gate) keepUp() {
	u := &upkeep{Gate: g}
	for g.workshop.due.wait(g.ctx) {
		u.busy, u.again = 0, false
		u.pass()
		pause := max(upkeepPause, upkeepShare*u.busy)
		if u.again {
			pause = max(pause, upkeepRetry)
			g.workshop.due.raise()
		}
		select {
		case <-time.After(pause):
		case <-g.workshop.urgent:
		case <-g.ctx.Done():
		}
	}
}

// watchOverlays has upkeep follow a change to the overlays.
func (g *Gate) watchOverlays() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.workshop.watching = true
	g.workshop.due.raise()
}

func (u *upkeep) pass() {
	u.mu.Lock()
	failures, _ := u.failures()
	damaged := len(failures) > 0 && u.repairsFailures()
	u.workshop.watching = damaged || len(u.placed(false))+len(u.placed(true)) > 0
	watching := u.workshop.watching
	u.mu.Unlock()
	if !watching {
		return
	}
	if damaged {
		u.atBench(u.repairFailures)
	} else {
		u.told = ""
	}
	u.inParts(true, u.restore)
	u.inParts(false, u.withdraw)
}

// atBench does one job at the workshop, so that writes that need it get their turn between jobs.
func (u *upkeep) atBench(job func(*bench) bool) (done bool) {
	b, err := u.enter(u.ctx)
	if err != nil {
		return true
	}
	defer b.leave()
	defer func(began time.Time) { u.busy += time.Since(began) }(time.Now())
	if err := b.sync(); err != nil {
		u.options.Logger.Error("repairs cannot be worked out", "error", err)
		return true
	}
	return job(b)
}

// install carries out a remedy, and logs it with the message.
func (u *upkeep) install(b *bench, r remedy, message string, attributes ...any) error {
	began := time.Now()
	err := b.carryOut(u.ctx, r.rounds, nil)
	if u.busy -= time.Since(began); err == nil {
		u.options.Logger.Info(message, append(attributes, b.attributes(r)...)...)
	}
	u.again = u.again || err != nil
	return err
}

// repairsFailures reports whether any policy asks for repairs. It needs the lock.
func (g *Gate) repairsFailures() bool {
	for name := range g.policies {
		if g.response(verify.Finding{Policy: name}) == policy.Repair {
			return true
		}
	}
	return false
}

// failures returns the changes that bring up all that is down, with the rules that went with it. It needs the lock.
func (g *Gate) failures() (elements, rules []network.Change) {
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
	return elements, rules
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

// repairFailures repairs the packets that would be fine if everything were up.
func (u *upkeep) repairFailures(b *bench) bool {
	for range mendAttempts {
		unwilling := len(b.unwilling)
		err := u.repairFailuresOnce(b)
		if len(b.unwilling) > unwilling && b.sync() == nil {
			continue
		}
		if err == nil {
			u.told = ""
		} else if err.Error() != u.told && u.ctx.Err() == nil {
			u.told = err.Error()
			u.options.Logger.Warn("failure not repaired", "reason", u.told)
		}
		break
	}
	return true
}

func (u *upkeep) repairFailuresOnce(b *bench) (err error) {
	u.mu.Lock()
	elements, rules := u.failures()
	// The bench may not know of the latest ones yet. They have asked for another pass.
	current := !slices.ContainsFunc(u.workshop.backlog, func(c network.Change) bool { return c.Op > network.Delete }) && u.workshop.current
	u.mu.Unlock()
	if !current {
		return nil
	}
	ctx, cancel := context.WithTimeout(u.ctx, u.options.Repairs.Deadline)
	defer cancel()
	var r remedy
	var edits []edit
	var partial error
	healed := slices.Concat(elements, rules)
	damage := slices.DeleteFunc(b.inverse(healed), func(c network.Change) bool { return c.Op == network.Put && c.Rule.Action.Verb == network.Unknown })
	if err := b.suppose(healed, func() {
		r.found, edits, partial = b.search(ctx, damage, true, policy.Alarm, policy.Reject, policy.Hold)
	}); err != nil || len(edits) == 0 {
		return cmp.Or(err, partial)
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

// helps reports whether taking edits back would break a policy that asks for repairs.
func (b *bench) helps(edits []edit) (helps bool) {
	changes := changesOf(edits)
	back := b.inverse(changes)
	err := b.suppose(changes, func() {
		report, _ := b.judge(back) // an error is an empty report
		helps = slices.ContainsFunc(report.Violations, func(f verify.Finding) bool { return b.responses[f.Policy] == policy.Repair })
	})
	return helps && err == nil
}

// byDestination splits a list that is sorted by destination into parts that share none.
func byDestination[T any](all []T, dst func(T) netip.Prefix) (parts [][]T) {
	for len(all) > 0 {
		n := 1
		for n < len(all) && mayShare(dst(all[0]), dst(all[n])) {
			n++
		}
		parts, all = append(parts, all[:n]), all[n:]
	}
	return parts
}

// inParts tries a job on all patches or spares, then on those of each destination, and then on those of each repair there.
func (u *upkeep) inParts(spares bool, job func(*bench, []placed) bool) {
	try := func(part []placed) bool {
		return u.atBench(func(b *bench) bool {
			// They may have changed since they were listed, and then another pass is due.
			return slices.ContainsFunc(part, func(p placed) bool { return !p.isCurrent(spares) }) || job(b, part)
		})
	}
	all := u.placed(spares)
	parts := byDestination(all, func(p placed) netip.Prefix { return p.dst })
	if len(all) == 0 || try(all) {
		return
	}
	for _, part := range parts {
		if len(parts) > 1 && try(part) {
			continue
		}
		repairs := map[int64][]placed{}
		for _, p := range part {
			repairs[p.Repair] = append(repairs[p.Repair], p)
		}
		for _, number := range slices.Sorted(maps.Keys(repairs)) {
			if len(repairs) > 1 {
				try(repairs[number])
			}
		}
	}
}

func (p placed) isCurrent(spare bool) bool {
	o := &p.device.overlay
	o.mu.Lock()
	defer o.mu.Unlock()
	now, ok := o.patches[p.key]
	if spare {
		now, ok = o.spares[p.key]
	}
	return ok && now.Repair == p.Repair && bytes.Equal(now.Own, p.Own)
}

// withdraw takes patches away if that makes nothing worse.
func (u *upkeep) withdraw(b *bench, patches []placed) bool {
	edits, possible := b.withdrawals(patches)
	if !possible {
		return false
	}
	rounds, err := b.arrange(u.ctx, edits, policy.Alarm)
	if err != nil {
		return false
	}
	troubled := b.troubled()
	for _, p := range patches {
		if troubled(p.dst) {
			p.device.overlay.setSpare(p.key, &p.patch)
		}
	}
	if err := u.install(b, remedy{rounds: rounds}, "repair withdrawn"); err != nil && u.ctx.Err() == nil {
		u.options.Logger.Debug("repair not withdrawn", "reason", err)
	}
	return true
}

// troubled returns whether a policy that asks for repairs may be broken for some of the destinations.
func (b *bench) troubled() func(netip.Prefix) bool {
	if b.audit == nil {
		report := b.Audit(nil)
		b.audit = &report
	}
	findings := slices.Concat(b.audit.Violations, b.audit.Undecided)
	return func(dst netip.Prefix) bool {
		return slices.ContainsFunc(findings, func(f verify.Finding) bool {
			return b.responses[f.Policy] == policy.Repair &&
				(len(f.Destinations) == 0 || slices.ContainsFunc(f.Destinations, func(p netip.Prefix) bool { return mayShare(p, dst) }))
		})
	}
}

// restore puts spares back if that helps, and forgets them once there is nothing that they could help with.
func (u *upkeep) restore(b *bench, spares []placed) bool {
	if troubled := b.troubled(); !slices.ContainsFunc(spares, func(p placed) bool { return troubled(p.dst) }) {
		u.forget(spares)
		return true
	}
	edits := make([]edit, len(spares))
	for i, p := range spares {
		var err error
		u.mu.Lock()
		possible := p.device.editable()
		if possible {
			edits[i], err = p.device.covering(p.Ours[0], p.Repair)
		}
		u.mu.Unlock()
		if _, covers := p.device.Beneath(p.key); covers || !possible || err != nil {
			return false
		}
	}
	if !b.helps(edits) {
		return false
	}
	rounds, err := b.arrange(u.ctx, edits, policy.Alarm)
	return err == nil && u.install(b, remedy{rounds: rounds}, "repaired", "cause", "lost") == nil
}

func (u *upkeep) forget(spares []placed) {
	devices := map[*Device]bool{}
	for _, p := range spares {
		p.device.overlay.setSpare(p.key, nil)
		devices[p.device] = true
	}
	for d := range devices {
		if d.takeTurn(u.ctx) == nil {
			d.recordOverlay()
			d.endTurn()
		}
	}
}

// recordOverlay saves an overlay from which something has gone. It needs the turn.
func (d *Device) recordOverlay() {
	if err := d.saveOverlay(); err != nil {
		d.logger.Error("the record of repairs is out of date", "error", err)
	}
}
