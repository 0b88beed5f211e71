//go:build !linux

package probe

import (
	"context"
	"errors"
	"time"
)

var errNotLinux = errors.New("the probes need Linux")

// Sweeper cannot be made on this system.
type Sweeper struct{}

// NewSweeper fails.
func NewSweeper() (*Sweeper, error) { return nil, errNotLinux }

func (*Sweeper) Sweep() error { return errNotLinux }
func (*Sweeper) Close()       {}

// Device cannot be made on this system.
type Device struct{}

// Attach fails.
func Attach(Spec, *Sweeper, time.Duration, func(int, []byte)) (*Device, error) {
	return nil, errNotLinux
}

func (*Device) AwaitForwarding(context.Context, time.Duration) error { return errNotLinux }
func (*Device) AwaitNeighbours(context.Context, int) error           { return errNotLinux }
func (*Device) AwaitQueue(context.Context, int, time.Duration) error { return errNotLinux }
func (*Device) Reordering(int) string                                { return "" }
func (*Device) Send(int, []byte) error                               { return errNotLinux }
func (*Device) Current() bool                                        { return false }
func (*Device) Close() error                                         { return nil }
