package ebpf

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/interlock-net/interlock/ebpf/internal/probe"
)

// attachInterval is how often probes are tried again, and checked to be on the interfaces that now have their names.
const attachInterval = time.Second

// device is a Device with its probes and the flushes that are crossing it.
type device struct {
	Device
	oracle *Oracle
	// silent is set for each port whose last marker was never answered.
	silent []atomic.Bool

	mu sync.Mutex
	// probes is nil while there are none, for the reason in trouble.
	probes  *attachment
	trouble error
	// next has each key of which a wave is crossing the device, with the wave that waits its turn, if any.
	next map[waveKey]*wave
	// serving holds the nonces of the requests that are not answered yet.
	serving map[uint64]bool
}

// attachment is a set of probes, which stays until its users are done.
type attachment struct {
	*probe.Device
	ctx   context.Context
	stop  context.CancelFunc
	users sync.WaitGroup
}

func newDevice(o *Oracle, d Device) *device {
	return &device{
		Device: d, oracle: o, silent: make([]atomic.Bool, len(d.Ports)), trouble: errors.New("they are being attached"),
		next: map[waveKey]*wave{}, serving: map[uint64]bool{},
	}
}

// acquire returns the probes. Unless there is an error, the caller must call users.Done.
func (d *device) acquire() (*attachment, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.probes == nil {
		return nil, d.trouble
	}
	d.probes.users.Add(1)
	return d.probes, nil
}

// attach, detach and keepAttached run on one goroutine at a time, which alone writes probes and trouble.
func (d *device) attach() {
	o := d.oracle
	spec := probe.Spec{Namespace: d.Namespace, Userspace: d.Userspace, Clsact: o.options.clsact}
	for _, p := range d.Ports {
		spec.Ports = append(spec.Ports, probe.Port{Interface: p.Interface, Trunk: o.probed(p.Peer.Device)})
	}
	a, err := new(attachment), o.unswept
	if err == nil {
		a.Device, err = probe.Attach(spec, o.sweeper, o.patience, d.receive)
	}
	if err != nil {
		if err.Error() != d.trouble.Error() {
			o.options.Logger.Warn("probes cannot attach, so flushes use the timer", "device", d.Name, "error", err)
		}
		d.set(nil, err)
		return
	}
	a.ctx, a.stop = context.WithCancel(o.ctx)
	d.set(a, nil)
	o.options.Logger.Info("probes attached", "device", d.Name, "ports", len(d.Ports))
}

func (d *device) set(a *attachment, trouble error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.probes, d.trouble = a, trouble
}

func (d *device) detach(why error) {
	a := d.probes
	if a == nil {
		return
	}
	d.set(nil, why)
	a.stop()
	a.users.Wait()
	if err := a.Close(); err != nil {
		d.oracle.options.Logger.Warn("probes did not detach cleanly", "device", d.Name, "error", err)
	}
}

func (d *device) keepAttached() {
	defer d.detach(ErrClosed)
	for sleep(d.oracle.ctx, attachInterval) {
		if d.probes != nil && !d.probes.Current() {
			d.detach(errors.New("its interfaces have changed"))
		}
		if d.probes == nil {
			d.attach()
		}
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
