// Package linuxdev puts the routing table of a Linux machine under admission, for any source of routes.
//
// It remembers the routes that were installed through it. When the kernel drops one, the loss is a fact, and the route
// is verified and installed again as soon as it can be.
package linuxdev

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/engine/network"
)

// Options are the settings of a device.
type Options struct {
	Gate   *admission.Gate
	Logger *slog.Logger
	// Kernel is without Changed, which the device sets.
	Kernel linuxfib.Options
	Node   network.Node
	// Model is used only in admission's callbacks.
	Model         *linuxfib.Model
	PassUndecided bool
	// Forget drops the routes that the kernel has lost, for a source that installs them again itself.
	Forget bool
}

// Device is a guarded Linux router. It is the [admission.Proposal.Target] of its own updates.
type Device struct {
	*admission.Device
	options Options
	fib     *linuxfib.FIB
	// restoreDue is raised by a read that finds routes lost.
	restoreDue chan struct{}

	// These belong to the device's turn.
	down     map[network.Port]bool
	warnings []string

	mu sync.Mutex // taken after the gate's lock
	// intent holds the next hops of each of our routes as they were asked for.
	intent map[netip.Prefix][]linuxfib.NextHop
	// lost holds the prefixes whose routes the kernel does not hold as intended.
	lost   map[netip.Prefix]bool
	others []linuxfib.Route
	live   []string
	onRead []func()
}

// New puts a device under the gate, before the gate is started. Call Restore once it is.
func New(options Options) (*Device, error) {
	d := &Device{
		options: options, restoreDue: make(chan struct{}, 1),
		down: map[network.Port]bool{}, intent: map[netip.Prefix][]linuxfib.NextHop{},
	}
	d.Device = options.Gate.Guard(options.Node, d.read)
	d.SetEditor(editor{d})
	options.Kernel.Changed = d.Doubt
	var err error
	if d.fib, err = linuxfib.Open(options.Kernel); err != nil {
		return nil, err
	}
	return d, nil
}

// Close leaves the routes in the kernel, for the next agent to take over.
func (d *Device) Close() { d.fib.Close() }

// Sync makes sure that what is judged next is judged with all that the kernel has announced.
func (d *Device) Sync() { d.fib.Sync() }

// OnRead adds a function that is called after each read, with the gate locked. It must do no more than raise a signal.
func (d *Device) OnRead(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.onRead = append(d.onRead, f)
}

// Routes returns our routes as they were asked for, in no order. Those that the kernel has lost for now are among them,
// and those of repairs are not.
func (d *Device) Routes() []linuxfib.Route {
	overlay := d.WatchOverlay()
	defer overlay.Close()
	d.mu.Lock()
	defer d.mu.Unlock()
	routes := make([]linuxfib.Route, 0, len(d.intent))
	for prefix, hops := range d.intent {
		routes = append(routes, linuxfib.Route{Prefix: prefix, NextHops: hops})
	}
	return uncovered(routes, overlay.News())
}

// Route returns the one of [Device.Routes] that has the prefix.
func (d *Device) Route(prefix netip.Prefix) (linuxfib.Route, bool) {
	own, covered := d.Beneath(keyOf(prefix))
	r, ok := d.installed(prefix)
	if !covered {
		own, covered = d.Beneath(keyOf(prefix)) // a repair may have come in between
	}
	if !covered {
		return r, ok
	}
	r, err := routeOf(own)
	return r, err == nil
}

// Others returns, as last read, the best route of other owners for each prefix, and the interfaces that can carry packets.
// A next hop without a gateway is a connected network. A route without next hops forwards nothing.
func (d *Device) Others() (routes []linuxfib.Route, liveInterfaces []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.others, d.live
}

func (d *Device) read(ctx context.Context) (func() []network.Rule, error) {
	state, err := d.fib.Read(ctx)
	if err != nil {
		return nil, err
	}
	// Only changes are told, so that a port stays down while the failures file says so.
	changed := map[admission.Element]bool{}
	for port, up := range d.options.Model.Up(state) {
		if d.down[port] == up {
			d.down[port], changed[admission.Element{Node: d.options.Node, Port: port}] = !up, up
		}
	}
	if len(changed) > 0 {
		d.options.Gate.SetUp(changed)
	}
	return func() []network.Rule { return d.load(state) }, nil
}

func (d *Device) load(state *linuxfib.State) []network.Rule {
	m := d.options.Model
	rules, warnings := m.Load(state), m.Warnings()
	for _, w := range warnings {
		if !slices.Contains(d.warnings, w) {
			d.options.Logger.Warn("check the kernel's settings", "reason", w)
		}
	}
	d.warnings = warnings

	d.mu.Lock()
	defer d.mu.Unlock()
	d.others, d.live = m.Others(), m.LiveInterfaces()
	if d.options.Forget {
		clear(d.intent)
	}
	lost := map[netip.Prefix]bool{}
	for prefix, hops := range d.intent {
		if !m.Holds(linuxfib.Route{Prefix: prefix, NextHops: hops}) {
			lost[prefix] = true
		}
	}
	for _, r := range m.Ours() {
		if _, known := d.intent[r.Prefix]; !known {
			d.intent[r.Prefix] = r.NextHops
		}
	}
	if len(lost) > 0 && !maps.Equal(lost, d.lost) {
		d.options.Logger.Warn("routes lost", "routes", len(lost))
	}
	if d.lost = lost; len(lost) > 0 {
		select {
		case d.restoreDue <- struct{}{}:
		default:
		}
	}
	for _, f := range d.onRead {
		f()
	}
	return rules
}

// The failures of updates that ask for more than [Device.Put] does.
var (
	ErrExists  = errors.New("the route exists already")
	ErrMissing = errors.New("there is no such route")
)
