// Package dataplane says what the agent needs from a place where changes are installed.
package dataplane

import (
	"context"
	"errors"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Update is the unit that a device accepts or fails.
type Update struct {
	// Changes is what the update does to the model of the device.
	Changes []network.Change
	// Wire is the update as its source encoded it, for a target that speaks the source's protocol.
	Wire []byte
}

// Batch is updates that the device may apply in any order and in any part.
type Batch []Update

// Target installs batches on one device.
type Target interface {
	// Install returns when the device has answered. Failures is nil if every update was applied, and otherwise
	// holds one error or nil for each. Err is a failure of the call as a whole.
	// An error means that nothing was applied, unless it is [Unclear].
	Install(ctx context.Context, batch Batch) (failures []error, err error)
}

// ErrConflict is in the failure of an update that inserts what exists, or changes what does not.
var ErrConflict = errors.New("the update does not fit what the device holds")

// Unclear is an error after which only reading the device back can tell what it holds.
type Unclear struct {
	Err error
	// Running is set if the device may still be at work on the call.
	Running bool
}

func (u *Unclear) Error() string { return u.Err.Error() }

func (u *Unclear) Unwrap() error { return u.Err }

// AsUnclear returns the [Unclear] in err, or nil.
func AsUnclear(err error) *Unclear {
	unclear, _ := errors.AsType[*Unclear](err)
	return unclear
}

// Flusher knows when old packets have left the network.
type Flusher interface {
	// Flush returns nil once no packet is left that matched one of the matches at the device, and that the device
	// forwarded before the call. It is called for several devices at once, and again after an error.
	Flush(ctx context.Context, device network.Node, matches []packet.Match) error
}

// Timer is a [Flusher] that takes every packet to have left after this long.
type Timer time.Duration

// Flush waits.
func (t Timer) Flush(ctx context.Context, _ network.Node, _ []packet.Match) error {
	select {
	case <-time.After(time.Duration(t)):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
