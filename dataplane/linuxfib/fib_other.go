//go:build !linux

package linuxfib

import (
	"context"
	"errors"
	"fmt"

	"github.com/interlock-net/interlock/dataplane"
)

var errNotLinux = fmt.Errorf("this is not Linux: %w", errors.ErrUnsupported)

// FIB cannot be opened on this system.
type FIB struct{}

// Open fails.
func Open(Options) (*FIB, error) { return nil, errNotLinux }

func (*FIB) Close() {}

func (*FIB) Sync() {}

func (*FIB) Read(context.Context) (*State, error) { return nil, errNotLinux }

func (*FIB) Install(context.Context, dataplane.Batch) ([]error, error) { return nil, errNotLinux }
