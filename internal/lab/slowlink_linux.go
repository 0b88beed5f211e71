package lab

import (
	"context"
	"time"
)

func init() {
	register(Scenario{
		Name: "slow-link", Summary: "the same move in the right order, with 300 ms of packets queued on the old path",
		Network: redToBlue, Play: slowLink,
	})
}

const wantedBacklog = 300 * time.Millisecond

// slowLink sends each write as soon as the one before is answered. Unless C1 waits for the packets that are queued
// at A1, they go on by A4 and pass neither scrubber.
func slowLink(ctx context.Context, r *Run) (Count, error) {
	m, err := startMove(ctx, r)
	if err != nil {
		return Count{}, err
	}
	for _, step := range []Step{fillA2, fillA4} {
		if err := m.write(ctx, step); err != nil {
			return Count{}, err
		}
	}
	// The link carries a quarter of the flow, so that the queue grows even if a busy machine slows the sender.
	slow := r.Node("A1").Toward("C1")
	if err := slow.Throttle(uint64(r.perSecond() * FrameSize / 4)); err != nil {
		return Count{}, err
	}
	var backlog time.Duration
	for backlog < wantedBacklog {
		if err := pause(ctx, time.Millisecond); err != nil {
			return Count{}, err
		}
		if backlog, err = slow.Backlog(); err != nil {
			return Count{}, err
		}
	}
	r.Tell("A1: %d ms of packets are queued for C1", backlog.Milliseconds())
	for _, step := range []Step{turnT1, turnC1, clearA1, clearA3} {
		if err := m.write(ctx, step); err != nil {
			return Count{}, err
		}
	}
	return m.finish(ctx)
}
