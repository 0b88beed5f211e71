package admission

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/interlock-net/interlock/dataplane"
)

var errCancelled = errors.New("the call was cancelled")

// follow installs the rounds of a plan, and stops at the first that fails.
func (r *rollout) follow(ctx context.Context, plan Plan) error {
	for n, round := range plan.Rounds {
		var devices []*Device
		tasks := map[*Device][]*task{}
		for _, t := range round.tasks {
			if tasks[t.device] == nil {
				devices = append(devices, t.device)
			}
			tasks[t.device] = append(tasks[t.device], t)
		}
		err := onEach(devices, func(d *Device) error { return r.install(ctx, d, tasks[d]) })
		if err == nil {
			r.observer.Installed(n + 1)
		}
		if err == nil && round.Flush {
			if err = drainAll(ctx, r.changedBy(plan.Rounds[:n+1])); err == nil {
				r.observer.Flushed(n + 1)
			}
		}
		if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
			err = errCancelled
		}
		if err != nil {
			return fmt.Errorf("round %d: %w", n+1, err)
		}
	}
	return nil
}

func (r *rollout) changedBy(rounds []Round) []*Device {
	changed := map[*Device]bool{}
	for _, round := range rounds {
		for _, t := range round.tasks {
			changed[t.device] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(r.devices), func(d *Device) bool { return !changed[d] })
}

// onEach works on all devices at once, and returns the first error with its device's name.
func onEach(devices []*Device, work func(*Device) error) error {
	errs := make([]error, len(devices))
	var all sync.WaitGroup
	for i, d := range devices {
		all.Go(func() {
			if err := work(d); err != nil {
				errs[i] = fmt.Errorf("%s: %w", d.name, err)
			}
		})
	}
	all.Wait()
	return cmp.Or(errs...)
}

func drainAll(ctx context.Context, devices []*Device) error {
	return onEach(devices, func(d *Device) error { return d.drained(ctx) })
}

// install returns once the device has confirmed its part of a round. It waits while that is unsafe only because
// other changes have not drained.
func (r *rollout) install(ctx context.Context, d *Device, tasks []*task) error {
	g := r.gate
	patience := time.After(g.options.MaxWait + g.options.MaxHold)
	for {
		progress, retry := g.Progress(), (<-chan time.Time)(nil)
		left, failure := r.offer(ctx, d, tasks)
		refused, isRefusal := errors.AsType[*Refusal](failure)
		switch {
		case isRefusal && refused.passing:
		case failure != nil && !isRefusal && r.resumed && len(left) == len(tasks):
			progress, retry = nil, time.After(resendPause) // its controller may not be back yet
		default:
			return failure
		}
		select {
		case <-progress:
		case <-retry:
		case <-patience:
			return failure
		case <-ctx.Done():
			return ctx.Err()
		}
		tasks = left
	}
}

// offer returns the tasks that may be offered again, and why not all were done.
func (r *rollout) offer(ctx context.Context, d *Device, tasks []*task) (left []*task, failure error) {
	proposal := Proposal{Translate: translator(tasks, r.back), Target: d.editor.Target()}
	results, err := d.Offer(ctx, proposal, Terms{Planned: true, restored: r.faults})
	if err != nil {
		// Batches may have gone before the one that failed, unless the device turned it away.
		if dataplane.AsUnclear(err) != nil || ctx.Err() != nil {
			for _, t := range tasks {
				t.fate = unsure
			}
		}
		return tasks, err
	}
	var final error
	for i, t := range tasks {
		refused, isRefusal := errors.AsType[*Refusal](results[i])
		switch {
		case results[i] == nil || t.fate == unsure && errors.Is(results[i], dataplane.ErrConflict):
			if t.fate = made; r.back {
				t.fate = unmade
			}
		case isRefusal && refused.passing:
			left, failure = append(left, t), cmp.Or(failure, results[i])
		default:
			if final = cmp.Or(final, results[i]); dataplane.AsUnclear(results[i]) != nil {
				t.fate = unsure
			}
		}
	}
	if final != nil {
		return nil, final
	}
	return left, failure
}
