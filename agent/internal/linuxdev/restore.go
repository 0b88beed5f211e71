package linuxdev

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
)

// Tries are at least restorePause apart, and take at most one part in restoreShare of the time.
const (
	restorePause = 20 * time.Millisecond
	restoreShare = 10
)

// Restore installs lost routes again until ctx ends. One that is unsafe is tried again whenever the network changes,
// and one that the kernel cannot take whenever the kernel's state does.
func (d *Device) Restore(ctx context.Context) {
	var progress <-chan struct{}
	told := ""
	for {
		select {
		case <-d.restoreDue:
		case <-progress:
		case <-ctx.Done():
			return
		}
		began := time.Now()
		progress = d.options.Gate.Progress()
		retry, obstacle := d.restoreOnce(ctx)
		if !retry {
			progress = nil
		}
		if obstacle == nil {
			told = ""
		} else if obstacle.Error() != told && ctx.Err() == nil {
			told = obstacle.Error()
			d.options.Logger.Warn("route not restored", "reason", told)
		}
		select {
		case <-time.After(max(restorePause, restoreShare*time.Since(began))):
		case <-ctx.Done():
			return
		}
	}
}

// restoreOnce returns whether a change elsewhere in the network might help, and the first obstacle.
func (d *Device) restoreOnce(ctx context.Context) (retry bool, obstacle error) {
	d.mu.Lock()
	prefixes := slices.SortedFunc(maps.Keys(d.lost), netip.Prefix.Compare)
	d.mu.Unlock()
	if len(prefixes) == 0 {
		return false, nil
	}
	results, err := d.Offer(ctx, admission.Proposal{Target: d, Translate: func() []admission.Update {
		updates := make([]admission.Update, len(prefixes))
		for i, prefix := range prefixes {
			if r, ok := d.installed(prefix); ok {
				updates[i] = d.PutIf(r, ifLost)
			} else {
				updates[i].Invalid = errSuperseded
			}
		}
		return updates
	}}, admission.Terms{PassUndecided: d.options.PassUndecided})
	if err != nil {
		return true, err
	}
	restored := 0
	for _, err := range results {
		_, refused := errors.AsType[*admission.Refusal](err)
		switch retry = retry || refused; {
		case err == nil:
			restored++
		case obstacle == nil && !errors.Is(err, errSuperseded) && !errors.Is(err, linuxfib.ErrUnusable):
			obstacle = err
		}
	}
	if restored > 0 {
		d.options.Logger.Info("routes restored", "routes", restored)
	}
	return retry, obstacle
}
