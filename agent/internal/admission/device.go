package admission

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/interlock-net/interlock/engine/network"
)

// Reader reads a whole device. What it read becomes rules in the function that it returns, which may touch
// the topology, and is called before any later [Proposal.Translate].
type Reader func(ctx context.Context) (rules func() []network.Rule, err error)

// Device is a device that the gate guards.
type Device struct {
	gate              *Gate
	node              network.Node
	name              string
	logger            *slog.Logger
	read              Reader
	turn              chan struct{}
	queued            atomic.Int32
	readDue, drainDue signal
	// reservedFor, if set, names the one source that may change the device.
	reservedFor string
	// editor is nil if repairs cannot change the device.
	editor  Editor
	overlay overlay

	// The gate's lock guards the rest.
	ledger ledger
	queue  queue
	// latest is the last round that began, and confirmed the last whose outcome is known.
	latest, confirmed round
	// inFlight undoes each update that the device has not answered yet.
	inFlight [][]undo
	// stale says why the ledger may differ from the device, and is empty if it does not.
	stale string
	// broken is like stale, but reading does not cure it.
	broken string
	// doubts counts the times that the device became stale, and reads the times that it was read.
	doubts, reads int
	// expected is when to stop waiting for a stale device to be read.
	expected time.Time
	// lingerUntil, unless zero, is until when the device may yet apply a call that was given up.
	lingerUntil time.Time
	// saved is set while the ledger describes tables that are not in use yet, and packets follow running.
	saved   bool
	running []network.Rule
	// veil is the rule that hides the device in the model while it is stale.
	veil      *network.Rule
	lastError string
	// severed holds the rules that the device lost together with their links.
	severed map[ruleID]network.Rule
}

// Guard puts a device under the gate, before [Gate.Start]. It is stale until it has been read.
func (g *Gate) Guard(node network.Node, read Reader) *Device {
	g.mu.Lock()
	defer g.mu.Unlock()
	name := g.topology.Node(node).Name
	d := &Device{
		gate: g, node: node, name: name, logger: g.options.Logger.With("device", name), read: read,
		turn: make(chan struct{}, 1), readDue: newSignal(), drainDue: newSignal(), ledger: newLedger(),
		queue: queue{review: make(chan struct{}, 1)},
	}
	g.devices[node] = d
	d.doubt("it has not been read yet")
	return d
}

// Name returns the name that the network gives the device.
func (d *Device) Name() string { return d.name }

// Doubt takes the fact that the device may have changed unseen. It is stale until it has been read again.
func (d *Device) Doubt(why string) {
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	d.doubt(why)
}

// Retry has a stale device read now, and not after the next pause.
func (d *Device) Retry() { d.readDue.raise() }

func (d *Device) doubt(why string) {
	d.doubts++
	d.readDue.raise()
	if d.stale != "" {
		return
	}
	d.stale, d.expected = why, time.Now().Add(d.gate.options.MaxWait)
	d.logger.Debug("device stale", "reason", why)
	if d.veil == nil {
		d.veil = &network.Rule{
			Table: d.gate.topology.Node(d.node).Tables[0], Priority: math.MaxInt32, Tag: math.MaxUint32,
			Action: &network.Action{Verb: network.Unknown, Reason: "it is stale, because " + why},
		}
		d.gate.accept([]network.Change{{Op: network.Put, Rule: *d.veil}})
	}
}

// linger keeps what a call that was given up might do among the possibilities, until a later read.
func (d *Device) linger() {
	d.lingerUntil = time.Now().Add(d.gate.options.Linger)
	time.AfterFunc(d.gate.options.Linger, func() {
		if d.gate.ctx.Err() == nil {
			d.Doubt("a call that was given up may have been applied since")
		}
	})
}

// unknown says why nothing can be said of changes to the device, or is empty.
func (d *Device) unknown() string {
	switch {
	case d.broken != "":
		return d.broken
	case d.veil != nil:
		return d.name + " is not understood: " + d.veil.Action.Reason
	}
	for _, reason := range d.ledger.veils {
		return d.name + " is not understood: " + reason
	}
	return ""
}

// MaxQueued limits the calls that wait for the turn of one device.
const MaxQueued = 10_000

// ErrBusy refuses a call past [MaxQueued].
var ErrBusy = fmt.Errorf("more than %d calls are waiting for this device", MaxQueued)

// takeTurn waits until nothing else is being done to the device, and reads it if it is stale.
func (d *Device) takeTurn(ctx context.Context) error {
	defer d.queued.Add(-1)
	if d.queued.Add(1) > MaxQueued {
		return ErrBusy
	}
	select {
	case d.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	d.readIfStale()
	if err := ctx.Err(); err != nil {
		d.endTurn()
		return err
	}
	return nil
}

func (d *Device) endTurn() { <-d.turn }

// refresh reads the device if it is stale, and reports whether it is fresh afterwards.
func (d *Device) refresh() bool {
	if d.takeTurn(d.gate.ctx) != nil {
		return false
	}
	defer d.endTurn()
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	return d.stale == ""
}

func (d *Device) refreshWhenDue() {
	const firstRetry, lastRetry = 50 * time.Millisecond, 2 * time.Second
	for d.readDue.wait(d.gate.ctx) {
		for retry := firstRetry; !d.refresh(); retry = min(2*retry, lastRetry) {
			select {
			case <-time.After(retry):
			case <-d.readDue:
			case <-d.gate.ctx.Done():
				return
			}
		}
	}
}

// readIfStale needs the turn.
func (d *Device) readIfStale() {
	// A read that a new doubt overtook proves nothing. Making the connection is such a doubt.
	for range 3 {
		d.gate.mu.Lock()
		stale, doubts := d.stale, d.doubts
		d.gate.mu.Unlock()
		if stale == "" {
			return
		}
		began := time.Now()
		rules, err := d.read(d.gate.ctx)
		overtaken := d.takeReading(rules, err, doubts, began)
		if d.overlay.unsaved {
			d.recordOverlay()
		}
		if !overtaken {
			return
		}
	}
}

func (d *Device) takeReading(rules func() []network.Rule, err error, doubts int, began time.Time) (overtaken bool) {
	g := d.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if err != nil {
		if err.Error() != d.lastError && g.ctx.Err() == nil {
			d.logger.Warn("device cannot be read", "stale", d.stale, "error", err)
			g.auditor.due.raise()
		}
		d.lastError, d.expected = err.Error(), time.Time{}
		g.announce()
		return false
	}
	if doubts != d.doubts {
		return true
	}
	held := rules()
	if len(held) == 0 { // not even a default rule: a restart has lost the saved tables and the running ones
		d.saved, d.running = false, nil
	}
	if d.reads == 0 {
		var changes []network.Change
		for _, r := range held {
			changes = d.ledger.store(changes, idOf(&r), record{rule: r})
		}
		g.accept(changes)
		d.logger.Info("device read", "reason", d.stale, "rules", len(held))
	} else {
		d.latest++
		changes := d.ledger.reconcile(nil, held, d.latest)
		d.noteSevered(changes)
		g.accept(changes)
		d.logger.Info("device read", "reason", d.stale, "rules", len(held), "drift", len(changes))
	}
	if !began.Before(d.lingerUntil) {
		d.lingerUntil = time.Time{}
	}
	d.reconcileOverlay()
	d.reads++
	d.confirmed, d.stale, d.lastError, d.expected = d.latest, "", "", time.Time{}
	// Tables saved over ones that were never read leave packets to unknown rules until the commit.
	if !d.saved || d.running != nil {
		g.accept([]network.Change{{Op: network.Delete, Rule: *d.veil}})
		d.veil = nil
	}
	d.drainDue.raise()
	g.auditor.due.raise()
	return false
}

// installed appends the rules that packets are known to follow.
func (d *Device) installed(rules []network.Rule) []network.Rule {
	if d.veil != nil {
		return append(rules, *d.veil)
	}
	if d.saved {
		return append(rules, d.running...)
	}
	unanswered := map[ruleID]record{}
	for _, journal := range d.inFlight {
		for _, u := range journal {
			unanswered[u.id] = u.was
		}
	}
	for id, r := range d.ledger.records {
		if was, ok := unanswered[id]; ok {
			r = was
		}
		if r.present() {
			r.rule.Former = nil
			rules = append(rules, r.rule)
		}
	}
	return rules
}
