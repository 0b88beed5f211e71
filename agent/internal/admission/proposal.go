package admission

import (
	"context"
	"fmt"

	"github.com/interlock-net/interlock/dataplane"
)

// Proposal is what a source asks of one device in one call.
type Proposal struct {
	// Translate returns the updates, and may touch the topology. It is called again if the device is read
	// in the meantime, and must then return as many.
	Translate func() []Update
	Atomicity Atomicity
	Target    dataplane.Target
	// Standing, if set, returns the error with which the device would turn away any call of this source.
	// It is asked before an update is held, and again after [Device.Challenge].
	Standing func(context.Context) error
	// Defer, if set, lets held updates be acknowledged. It returns once a record of them is durable.
	Defer func(pending []int) (Deferral, error)
}

// Atomicity is what the device promises about a batch.
type Atomicity uint8

// The promises.
const (
	// Partial promises nothing, so the batch may be split and thinned.
	Partial Atomicity = iota
	// AllOrNothing leaves all updates in or none, but packets see the steps between.
	AllOrNothing
	// Instant is like AllOrNothing, and no packet sees a step between.
	Instant
)

// Update is one update of a proposal. Its changes are inserts, modifies, puts and deletes of the device's rules.
type Update struct {
	dataplane.Update
	// Key, unless empty, names what the update changes. Two with one key never share a batch.
	Key string
	// Uses holds the keys of what the update refers to.
	Uses []string
	// InOrder keeps the update behind all earlier ones of its proposal, and if it has changes, behind all that are held.
	InOrder bool
	// ReadBack has the device read after the update, because the changes may not tell all that it does.
	ReadBack bool
	// Fragile has the device read if the update fails, because a part of it may stay.
	Fragile bool
	// Invalid, if set, is the answer to an update that is malformed.
	Invalid error
	// Undecided, if set, says why the meaning of the update is not known.
	Undecided string
}

// Cause says why the gate did not send an update.
type Cause uint8

// The causes.
const (
	// Violation is a policy that the update would newly break.
	Violation Cause = iota
	// Undecided is a check that had no answer.
	Undecided
	// Exists and Missing are unsafe updates that the device would have failed anyway.
	Exists
	Missing
	// Aborted is an update of an atomic batch of which another was refused.
	Aborted
	// Malformed is an update that cannot be understood as asked.
	Malformed
	// Queued is an update that overlaps an earlier one that waits. It is held, so no source gets it as an answer.
	Queued
	// Full is an update that would be held, if there were room.
	Full
)

func (c Cause) String() string {
	return [...]string{"violation", "undecided", "exists", "missing", "aborted", "malformed", "queued", "full"}[c]
}

// Refusal is the answer to an update that was not sent to the device.
type Refusal struct {
	Cause Cause
	// Line says why, on one line.
	Line string
	// Findings is the evidence, if any. The first is the one that Line describes.
	Findings []Finding

	// passing is set if the refusal may not stand once what is under way has finished.
	passing bool
	// detour is set if the workshop is to deal with the update first.
	detour detour
	// hold is set if the update is to be held, and expired if it has been for as long as a policy allows.
	hold    *hold
	expired bool
}

func (r *Refusal) Error() string { return r.Line }

func refusal(cause Cause, format string, args ...any) *Refusal {
	return &Refusal{Cause: cause, Line: fmt.Sprintf(format, args...)}
}
