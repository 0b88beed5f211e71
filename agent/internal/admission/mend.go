package admission

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// mendAttempts bounds how often a repair is searched for again because the network changed or a device failed its part.
const mendAttempts = 3

// mend installs a write with whatever else it needs, or refuses it.
func (d *Device) mend(ctx context.Context, w *write) {
	g := d.gate
	b, err := g.enter(ctx)
	if w.err = err; err != nil {
		return
	}
	defer b.leave()
	defer g.watchOverlays()
	if w.cause.detour == covered {
		w.results, w.err = (&step{Device: d, edits: d.passing(w), write: w}).run(ctx)
		return
	}
	for range mendAttempts {
		r, impossible := b.remedy(ctx, d, w)
		if w.results = nil; impossible != nil {
			err = cmp.Or(err, impossible)
			break
		}
		err = b.carryOut(ctx, r.rounds, w)
		if w.err = cmp.Or(w.err, ctx.Err()); w.results != nil {
			w.err = nil
		}
		refusal, refused := errors.AsType[*Refusal](firstFailure(w.results, nil))
		if w.err != nil || w.results != nil && (!refused || refusal.Cause != Violation) {
			if firstFailure(w.results, w.err) == nil {
				d.logger.Warn("repaired", slices.Concat([]any{"update", w.indices[0]}, w.cause.Findings[0].attributes(), b.attributes(r))...)
			}
			return
		}
	}
	if w.results, w.err = w.objections, ctx.Err(); w.err != nil {
		w.results = nil
	}
	if !errors.Is(err, errOwnFault) {
		w.cause.Line += "; not repaired: " + err.Error()
	}
}

// passing returns the edits that give the device a write as it is.
func (d *Device) passing(w *write) []edit {
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	var edits []edit
	for n, u := range w.current() {
		edits = append(edits, edit{device: d, key: u.Key, write: n, changes: u.Changes})
	}
	return edits
}

// errOwnFault leaves a refusal as it is: the write would be refused if there were no repair at all.
var errOwnFault = errors.New("the write breaks a policy that does not ask for a repair")

// remedy finds a safe way to take a write. Its source knows nothing of the overlay, so a write that would be fine
// without it is not refused for it: the patches near it make way, or the write goes beneath them.
func (b *bench) remedy(ctx context.Context, d *Device, w *write) (remedy, error) {
	written := d.passing(w)
	if err := b.sync(); err != nil {
		return remedy{}, err
	}
	b.gate.mu.Lock()
	near := b.gate.near(w.current())
	beneath, idle := d.beneath(w, written)
	b.gate.mu.Unlock()
	withdrawn, mayWithdraw := b.withdrawals(near)
	searching, cancel := context.WithTimeout(ctx, b.gate.options.Repairs.Deadline)
	defer cancel()

	// Alone is the network as the source knows it.
	var afresh remedy
	var afreshEdits []edit
	// A patch that cannot be withdrawn covers an entry that cannot be installed, and so nothing can make that worse.
	fineAlone, repairableAlone := !mayWithdraw && beneath != nil && idle, false
	if len(near) > 0 && mayWithdraw {
		if err := b.suppose(changesOf(withdrawn), func() {
			fineAlone = b.harm(changesOf(written), policy.Alarm) == ""
			if repairableAlone = b.harm(changesOf(written), policy.Alarm, policy.Repair) == ""; repairableAlone && (!idle || !fineAlone) {
				var err error
				if afresh.found, afreshEdits, err = b.search(searching, changesOf(written), false, policy.Alarm); err == nil {
					afreshEdits = merged(withdrawn, written, afreshEdits)
				} else {
					afreshEdits = nil
				}
			}
		}); err != nil {
			return remedy{}, err
		}
	}
	if w.cause.detour == clashing && !repairableAlone && !fineAlone {
		return remedy{}, errOwnFault
	}
	try := func(r remedy, edits []edit) (_ remedy, err error) {
		r.rounds, err = b.arrange(ctx, edits, policy.Alarm)
		return r, err
	}
	if fineAlone && idle {
		if r, err := try(remedy{}, beneath); err == nil {
			return r, nil
		}
	}
	if afreshEdits != nil {
		if r, err := try(afresh, afreshEdits); err == nil {
			return r, nil
		}
	}
	found, edits, err := b.search(searching, changesOf(written), false, policy.Alarm)
	var r remedy
	if err == nil {
		r, err = try(remedy{found: found}, merged(written, edits))
	}
	if err != nil && fineAlone && beneath != nil {
		if r, failure := try(remedy{}, beneath); failure == nil {
			return r, nil
		}
	}
	return r, err
}

// beneath returns the edits that leave the patches in a write's places as they are, or nil if there is none.
// Idle is set if the write gives none of those places a new way to forward. It needs the lock.
func (d *Device) beneath(w *write, written []edit) (edits []edit, idle bool) {
	idle = true
	some := false
	for n, u := range w.current() {
		e := written[n]
		if own, covers := d.Beneath(u.Key); covers && len(u.Changes) > 0 {
			e.keep, e.changes, some = true, nil, true
			if op, _, _ := d.editor.Asked(&u); op != network.Delete {
				was := d.replacing(nil, own).Changes
				idle = idle && len(was) > 0 && sameAction(was[0].Rule.Action, u.Changes[0].Rule.Action)
			}
		}
		edits = append(edits, e)
	}
	if !some {
		return nil, false
	}
	return edits, idle
}
