// Package admission is the one path by which changes reach devices, whatever their source.
//
// A [Gate] holds the model of the whole network behind one lock, which is never held while a device is called.
// Each guarded [Device] has a turn, which is held from the judging of a batch until the device has answered.
// So a device has one batch in flight, and devices do not wait for each other. Take the turn before the lock.
//
// An update that a policy holds waits in its device's queue, with the turn free. A rollout claims a place at the head
// of each queue, and offers the rounds of its plan as any source does.
package admission

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/interlock-net/interlock/agent/internal/changelog"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Options are the settings of a gate. Flusher, Log and Logger must be set.
type Options struct {
	// Observe turns every refusal into an alarm.
	Observe bool
	// PassUndecided installs a change that can be neither proved safe nor shown to be unsafe.
	PassUndecided bool
	// MaxWait bounds how long an update waits for earlier changes to be installed and drained, or for a read-back.
	MaxWait time.Duration
	// MaxHold is how long an update is held for a policy that has no deadline of its own.
	MaxHold time.Duration
	// MaxHeld bounds the updates that are held or deferred for one device.
	MaxHeld int
	// Linger is how long a device may go on with a call that was given up.
	Linger  time.Duration
	Repairs Repairs
	// Data is the folder in which repairs are recorded. If it is empty they are not.
	Data    string
	Flusher dataplane.Flusher
	Log     changelog.Log
	Logger  *slog.Logger
}

// Gate judges changes against the model of a network.
type Gate struct {
	options Options
	ctx     context.Context // ends with Close
	stop    context.CancelFunc
	workers sync.WaitGroup
	auditor auditor
	// rolling is held by the rollout under way.
	rolling  chan struct{}
	workshop workshop

	mu       sync.Mutex
	topology *network.Topology
	verifier *verify.Verifier
	policies map[string]*policy.Policy
	devices  map[network.Node]*Device
	// failed holds the PortDown and DeviceDown changes in force.
	failed map[Element]bool
	// progress, unless nil, is closed when something happens that may let a waiting update pass.
	progress chan struct{}
	// held counts the updates in the queues of all devices.
	held int
}

// New returns a gate whose model starts with the rules of the devices that nobody guards.
// From now on the topology may be touched only in the callbacks that say so.
func New(n network.Network, options Options) (*Gate, error) {
	g := &Gate{
		options: options, topology: n.Topology, verifier: verify.New(n.Topology),
		devices: map[network.Node]*Device{}, failed: map[Element]bool{},
		auditor:  auditor{due: newSignal()},
		rolling:  make(chan struct{}, 1),
		workshop: workshop{turn: make(chan struct{}, 1), due: newSignal(), urgent: newSignal(), recovered: map[Element]bool{}},
	}
	if err := g.verifier.Load(n.Rules); err != nil {
		return nil, err
	}
	g.ctx, g.stop = context.WithCancel(context.Background())
	return g, nil
}

// Start begins to keep the model of each guarded device true, and to report on the network.
// It returns once it has tried to read every device, or when ctx ends.
func (g *Gate) Start(ctx context.Context) error {
	if err := g.loadOverlays(); err != nil {
		return err
	}
	var tried []chan struct{}
	for _, d := range g.devices {
		done := make(chan struct{})
		tried = append(tried, done)
		g.workers.Go(d.drain)
		g.workers.Go(func() {
			d.refresh()
			close(done)
			d.refreshWhenDue()
		})
	}
	for _, done := range tried {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	g.workers.Go(g.auditWhenDue)
	g.workers.Go(g.keepUp)
	return nil
}

// Close stops the gate's own work, and gives up the calls to devices that are under way.
func (g *Gate) Close() {
	g.mu.Lock() // no worker is added after this
	g.stop()
	g.mu.Unlock()
	g.workers.Wait()
}

// SetPolicies replaces the policies by those that parse returns. On an error the old ones stay.
// Parse gets a copy of the topology, so writes go on while it runs.
func (g *Gate) SetPolicies(parse func(*network.Topology) ([]policy.Policy, error)) error {
	g.mu.Lock()
	topology, err := clone(g.topology)
	g.mu.Unlock()
	if err != nil {
		return err
	}
	policies, err := parse(topology)
	if err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.verifier.SetPolicies(policies); err != nil {
		return err
	}
	g.policies = map[string]*policy.Policy{}
	for _, p := range policies {
		g.policies[p.Name] = &p
	}
	g.announce()
	g.workshop.renew()
	g.auditor.due.raise()
	return nil
}

// Element is something that can fail: a port, or with [network.NoPort] a whole node.
type Element struct {
	Node network.Node
	Port network.Port
}

func (e Element) change(up bool) network.Change {
	switch {
	case e.Port != network.NoPort && up:
		return network.Change{Op: network.PortUp, Port: e.Port}
	case e.Port != network.NoPort:
		return network.Change{Op: network.PortDown, Port: e.Port}
	case up:
		return network.Change{Op: network.DeviceUp, Device: e.Node}
	}
	return network.Change{Op: network.DeviceDown, Device: e.Node}
}

// SetUp takes the facts that elements are up or down, all at once. What they break is reported, not refused.
func (g *Gate) SetUp(up map[Element]bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	var changes []network.Change
	for e, isUp := range up {
		if g.failed[e] != isUp {
			continue
		}
		changes = append(changes, e.change(isUp))
		g.workshop.recovered[e] = isUp
		name := g.topology.Node(e.Node).Name
		if e.Port != network.NoPort {
			name = g.topology.PortName(e.Port)
		}
		g.options.Logger.Info("state changed", "element", name, "up", isUp)
	}
	g.accept(changes)
	g.auditor.due.raise()
}

// accept commits changes that cannot be refused. Like all that follows, it needs the lock.
func (g *Gate) accept(changes []network.Change) {
	if len(changes) == 0 {
		return
	}
	err := changelog.ErrBehind
	for errors.Is(err, changelog.ErrBehind) {
		g.catchUp()
		err = g.options.Log.Append(g.ctx, changelog.Entry{Changes: changes})
	}
	if err != nil {
		g.options.Logger.Error("a fact is not in the shared log", "error", err)
	}
	g.replay(changes)
}

// catchUp applies what other agents have committed.
func (g *Gate) catchUp() {
	for _, entry := range g.options.Log.Unseen() {
		g.replay(entry.Changes)
	}
}

func (g *Gate) replay(changes []network.Change) {
	if err := g.verifier.Apply(changes...); err != nil {
		// The model is now wrong in a way that cannot be named, so nothing may be said to hold.
		g.options.Logger.Error("the model refused a fact", "error", err)
		for _, d := range g.devices {
			d.broken = fmt.Sprintf("the model refused a fact: %v", err)
		}
		return
	}
	g.verifier.Commit()
	g.workshop.note(changes)
	for _, c := range changes {
		switch c.Op {
		case network.PortUp, network.PortDown:
			g.failed[Element{g.topology.Port(c.Port).Node, c.Port}] = c.Op == network.PortDown
		case network.DeviceUp, network.DeviceDown:
			g.failed[Element{Node: c.Device}] = c.Op == network.DeviceDown
		default:
		}
	}
	g.stir(changes)
	g.announce()
}

// announce wakes the updates that wait.
func (g *Gate) announce() {
	if g.progress != nil {
		close(g.progress)
		g.progress = nil
	}
}

// nextProgress returns a channel that the next announcement closes.
func (g *Gate) nextProgress() <-chan struct{} {
	if g.progress == nil {
		g.progress = make(chan struct{})
	}
	return g.progress
}

// signal asks one worker to look again. Raising it twice is raising it once.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// wait reports false if ctx ended first.
func (s signal) wait(ctx context.Context) bool {
	select {
	case <-s:
		return true
	case <-ctx.Done():
		return false
	}
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
