package admission

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

const flushRetry = time.Second

// Model calls read with the network as committed, former actions included. Writes wait meanwhile.
func (g *Gate) Model(read func(flow.State)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	read(g.verifier.Before())
}

// drain forgets former actions once the packets that they forwarded have left.
// One flush serves every change that was confirmed before it began.
func (d *Device) drain() {
	g := d.gate
	for d.drainDue.wait(g.ctx) {
		upTo, matches := d.toFlush()
		if len(matches) == 0 {
			continue
		}
		if err := g.options.Flusher.Flush(g.ctx, d.node, matches); err != nil {
			if g.ctx.Err() == nil {
				d.logger.Warn("flush failed", "error", err)
			}
			sleep(g.ctx, flushRetry)
			d.drainDue.raise()
			continue
		}
		g.mu.Lock()
		if d.mayDrain() {
			g.accept(d.ledger.settle(nil, upTo))
		}
		g.mu.Unlock()
	}
}

func (d *Device) toFlush() (round, []packet.Match) {
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	if !d.mayDrain() {
		return 0, nil
	}
	matches := make([]packet.Match, 0, len(d.ledger.unsettled))
	for id := range d.ledger.unsettled {
		matches = append(matches, d.ledger.records[id].rule.Match)
	}
	return d.confirmed, matches
}

// drained returns once the device has confirmed all that it has been sent, and the packets that it forwarded
// before have left. It gives up on a device whose state stays unknown.
func (d *Device) drained(ctx context.Context) error {
	g := d.gate
	g.mu.Lock()
	upTo := d.latest
	g.mu.Unlock()
	var giveUp <-chan time.Time
	for {
		g.mu.Lock()
		known, progress, patience := d.mayDrain(), g.nextProgress(), g.options.MaxWait
		done := known && d.ledger.settledUpTo(upTo)
		if !d.lingerUntil.IsZero() {
			patience += max(time.Until(d.lingerUntil), 0)
		}
		g.mu.Unlock()
		switch {
		case done:
			return nil
		case known:
			giveUp = nil
		case giveUp == nil:
			giveUp = time.After(patience)
		}
		select {
		case <-progress:
		case <-giveUp:
			return errors.New("what it holds is not known, so neither is when its old packets have left")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (l *ledger) settledUpTo(upTo round) bool {
	for id := range l.unsettled {
		if slices.Min(l.records[id].replaced) <= upTo {
			return false
		}
	}
	return true
}

// mayDrain reports whether confirmed changes are known to be what packets meet.
func (d *Device) mayDrain() bool { return d.stale == "" && !d.saved && d.lingerUntil.IsZero() }

// shortcutBudget bounds the pairs of rules that one shortcut compares. Past it, waiting for the flush is cheaper.
const shortcutBudget = 1 << 16

// shortcut forgets confirmed former actions that forwarded nothing, and so left nothing to drain.
// That lets a controller fill a network from the destination outwards without a wait at each hop.
func (g *Gate) shortcut() {
	var changes []network.Change
	budget := shortcutBudget
	for _, d := range g.devices {
		if !d.mayDrain() {
			continue
		}
		for id := range d.ledger.unsettled {
			if budget -= len(d.ledger.records); budget < 0 {
				break
			}
			r := d.ledger.records[id]
			kept := r.keeping(func(a *network.Action, replaced round) bool {
				return replaced > d.confirmed || forwards(a) || a.Verb == network.Absent && d.ledger.forwardsBeneath(id)
			})
			if len(kept.replaced) < len(r.replaced) {
				changes = d.ledger.store(changes, id, kept)
			}
		}
	}
	g.accept(changes)
}

func forwards(a *network.Action) bool {
	return a.Verb != network.Drop && a.Verb != network.Miss && a.Verb != network.Absent
}

// forwardsBeneath reports whether, without the rule, another might forward some of its packets.
func (l *ledger) forwardsBeneath(id ruleID) bool {
	match := l.records[id].rule.Match
	for other, r := range l.records {
		if other.table == id.table && other.priority <= id.priority && other != id &&
			(forwards(r.rule.Action) || slices.ContainsFunc(r.rule.Former, forwards)) && mayOverlap(match, r.rule.Match) {
			return true
		}
	}
	return false
}

// mayOverlap reports false only if no packet is in both.
func mayOverlap(a, b packet.Match) bool {
	if a.Dst.IsValid() && b.Dst.IsValid() && !a.Dst.Overlaps(b.Dst) {
		return false
	}
	for _, s := range a.Terms {
		for _, t := range b.Terms {
			if s.Field == t.Field && !s.Value.Xor(t.Value).And(s.Mask).And(t.Mask).IsZero() {
				return false
			}
		}
	}
	return true
}
