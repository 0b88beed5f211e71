package admission

import (
	"context"

	"github.com/interlock-net/interlock/engine/network"
)

// Effect is what a call did to a device's tables as a whole. The zero value is a call that failed.
type Effect struct {
	// Saved says that new tables are, or may be, the ones that are read and written, while packets follow the old ones.
	Saved bool
	// Committed says that packets follow the tables that are read and written.
	Committed bool
	// Wiped says that the entries written so far are gone.
	Wiped bool
	// Abandoned says that the device may still be at work on the call.
	Abandoned bool
}

// Reprogram makes a call that cannot be refused and may change anything on the device, and then reads it back.
func (d *Device) Reprogram(ctx context.Context, call func() Effect) error {
	if err := d.takeTurn(ctx); err != nil {
		return err
	}
	defer d.endTurn()
	d.gate.mu.Lock()
	var running []network.Rule
	if d.stale == "" {
		running = d.installed([]network.Rule{})
	}
	d.doubt("its pipeline is being set")
	d.gate.mu.Unlock()

	effect := call()
	if effect.Wiped {
		d.wipeDeferred()
	}

	d.gate.mu.Lock()
	if effect.Abandoned {
		d.linger()
	}
	switch {
	case effect.Saved && !d.saved:
		d.saved, d.running = true, running
		d.logger.Warn("pipeline saved, and the old tables count until a commit")
	case effect.Committed:
		d.saved, d.running = false, nil
	}
	d.gate.mu.Unlock()
	d.readIfStale()
	return nil
}
