package admission

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"time"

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
	// recovered holds the elements that had come up when the pass began.
	recovered map[Element]bool
	// busy is the time that a pass has spent on other things than waiting for devices, and again asks for another.
	busy  time.Duration
	again bool
}

func (g *Gate) keepUp() {
	u := &upkeep{Gate: g}
	for g.workshop.due.wait(g.ctx) {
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
	again := u.again
	u.busy, u.again = 0, false
	u.mu.Lock()
	// A link that comes back may close a loop, or open a way that must not be there.
	if !again {
		u.recovered = map[Element]bool{}
	}
	maps.Copy(u.recovered, u.workshop.recovered)
	clear(u.workshop.recovered)
	repairs := u.repairsFailures()
	damaged, recovered := repairs && len(u.withoutFailures()) > 0, repairs && len(u.withoutRecoveries()) > 0
	u.workshop.watching = damaged || recovered || u.hasOverlays()
	watching := u.workshop.watching
	u.mu.Unlock()
	if !watching {
		return
	}
	if recovered {
		u.atBench(func(b *bench) bool { return u.repairFacts(b, u.withoutRecoveries) })
	}
	if damaged {
		u.atBench(func(b *bench) bool { return u.repairFacts(b, u.withoutFailures) })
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

// wouldStay reports whether taking edits back would do harm. If not, upkeep would withdraw them as soon as they were in,
// as it would the remains of a repair that some device cannot hold.
func (b *bench) wouldStay(edits []edit) (stays bool) {
	changes := changesOf(edits)
	back := b.inverse(changes)
	err := b.suppose(changes, func() { stays = b.harm(back, policy.Alarm) != "" })
	return stays && err == nil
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
