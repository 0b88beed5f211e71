// Package ebpf tells when the packets that a device has forwarded have left the network.
//
// An [Oracle] attaches probes to the interfaces of the devices that one process owns. A flush follows the old packets
// from device to device: it waits for them at each place where they can be, and crosses each link with a marker sent
// behind them. Where that proves nothing, a timer is used. docs/flush.md has the argument and its assumptions.
package ebpf

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/interlock-net/interlock/ebpf/internal/probe"
)

// MinKeySize is the least length of [Options.Key].
const MinKeySize = 16

// ErrClosed ends the flushes of an oracle that is closed.
var ErrClosed = errors.New("the flush oracle is closed")

// Device is a device whose interfaces are on this machine.
type Device struct {
	Name string
	// Namespace is the path of its network namespace, or empty for that of this process.
	Namespace string
	// Userspace is set for a switch such as bmv2, which reads and writes its ports through packet sockets.
	// Otherwise the kernel forwards.
	Userspace bool
	// Ports lists every port at which packets arrive or leave.
	Ports []Port
}

// Port is a port of a device.
type Port struct {
	Name, Interface string
	// Peer is the other end of the link. It is zero where packets go to a host or leave the network.
	Peer End
}

// End names a port of some device.
type End struct{ Device, Port string }

// Query asks where a device sends some packets.
type Query struct {
	Device       string
	Destinations []netip.Prefix
	// First is set where the flush begins. There the destinations are as the caller of Flush gave them,
	// and elsewhere as the packets arrive.
	First bool
}

// Routes says where a device sends some packets.
type Routes struct {
	// Ports has, for each port by which the packets may leave, the destinations that they then have.
	Ports map[string][]netip.Prefix
	// Copies is set if the device may send one packet more than once.
	Copies bool
	// Unknown, unless empty, says why the packets may also have gone elsewhere. The timer is then used.
	Unknown string
}

// Options describe an oracle. Wherever destinations are listed, the zero prefix stands for every packet, IP or not.
type Options struct {
	Devices []Device
	// Route says where one of the devices may have sent packets for some destinations: by its present rules, and by
	// every earlier one whose packets have not been flushed. Too much only costs time. It is called concurrently.
	Route func(Query) Routes
	// Remote names the devices that other oracles probe. All must have the same Key.
	Remote []string
	// Key authenticates markers. Without Remote it may be empty, and is then random.
	Key []byte
	// Timer is the longest that a packet stays in the network. It is waited for where nothing can be proved.
	Timer time.Duration
	// MaxHops is the number of links after which packets are taken to be looping. Zero means the most, 255.
	MaxHops uint8
	// Logger is told when probes attach, and when they cannot. It may be nil.
	Logger *slog.Logger

	clsact bool
}

// Result says how a flush ended.
type Result struct {
	// Proved is set if the packets were seen to leave. If not, the timer was used, and Reason says where and why.
	Proved bool
	Reason string
}

// Oracle flushes the devices of one process, and serves the flushes of other oracles that cross them.
type Oracle struct {
	options Options
	devices map[string]*device
	// sweeper is nil if no device can be probed, for the reason in unswept.
	sweeper *probe.Sweeper
	unswept error
	// patience bounds the wait for a silent neighbour, and how long a switch is taken to hold a frame.
	patience time.Duration

	ctx     context.Context // ends with Close
	stop    context.CancelFunc
	workers sync.WaitGroup
	closed  sync.Once

	// asked holds a chan marker for each nonce that waits for an answer.
	asked sync.Map
	// looping holds the flushes that have run out of hops.
	looping sync.Map
}

// Open attaches the probes. A device that cannot be probed is no error: the timer serves for it until it can be.
func Open(options Options) (*Oracle, error) {
	if err := options.check(); err != nil {
		return nil, err
	}
	if len(options.Key) == 0 {
		options.Key = []byte(rand.Text())
	}
	options.MaxHops = cmp.Or(options.MaxHops, 255)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	o := &Oracle{options: options, devices: map[string]*device{}, patience: max(time.Second, options.Timer)}
	o.ctx, o.stop = context.WithCancel(context.Background())
	o.sweeper, o.unswept = probe.NewSweeper()
	for _, d := range options.Devices {
		o.devices[d.Name] = newDevice(o, d)
	}
	var attaching sync.WaitGroup
	for _, d := range o.devices {
		attaching.Go(d.attach)
	}
	attaching.Wait()
	for _, d := range o.devices {
		o.workers.Go(d.keepAttached)
	}
	return o, nil
}

func (o *Options) check() error {
	if o.Route == nil {
		return errors.New("the flush oracle needs a Route function")
	}
	if (len(o.Key) > 0 || len(o.Remote) > 0) && len(o.Key) < MinKeySize {
		return fmt.Errorf("the key of the markers has %d bytes, and needs %d", len(o.Key), MinKeySize)
	}
	names, owners := slices.Clone(o.Remote), map[[2]string]End{}
	for _, d := range o.Devices {
		if d.Name == "" || slices.Contains(names, d.Name) {
			return fmt.Errorf("the device name %q is empty or given twice", d.Name)
		}
		names = append(names, d.Name)
		for i, p := range d.Ports {
			if slices.ContainsFunc(d.Ports[:i], func(q Port) bool { return q.Name == p.Name }) {
				return fmt.Errorf("%s has two ports named %q", d.Name, p.Name)
			}
			place := [2]string{d.Namespace, p.Interface}
			if other, taken := owners[place]; taken {
				return fmt.Errorf("%s:%s and %s:%s are both the interface %s", other.Device, other.Port, d.Name, p.Name, p.Interface)
			}
			owners[place] = End{d.Name, p.Name}
		}
	}
	return nil
}

// Flush returns once no packet for the destinations is left that the device forwarded before the call.
// After an error such packets may be left. For a device that the oracle does not have, it waits for the timer.
func (o *Oracle) Flush(ctx context.Context, device string, destinations []netip.Prefix) (Result, error) {
	if o.ctx.Err() != nil {
		return Result{}, ErrClosed
	}
	result := outcome{owed, device + " has no probes"}
	if d := o.devices[device]; d != nil {
		w := d.join(waveKey{flush: newID(), hops: o.options.MaxHops}, destinations)
		select {
		case <-w.done:
			result = w.outcome
		case <-ctx.Done():
			return Result{}, ctx.Err()
		}
	}
	if result.proof == owed || result.proof == looping {
		select {
		case <-time.After(o.options.Timer):
		case <-ctx.Done():
			return Result{}, ctx.Err()
		case <-o.ctx.Done():
		}
	}
	switch {
	case o.ctx.Err() != nil:
		return Result{}, ErrClosed
	case result.proof == unfinished:
		return Result{}, errors.New(result.reason)
	}
	return Result{Proved: result.proof == proved, Reason: result.reason}, nil
}

// Close ends every flush and detaches the probes.
func (o *Oracle) Close() {
	o.closed.Do(func() {
		o.stop()
		o.workers.Wait()
		if o.sweeper != nil {
			o.sweeper.Close()
		}
	})
}

// probed reports whether some oracle is meant to probe a device.
func (o *Oracle) probed(device string) bool {
	return o.devices[device] != nil || slices.Contains(o.options.Remote, device)
}
