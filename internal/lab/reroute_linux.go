package lab

import (
	"context"
	"errors"
	"time"
)

func init() {
	register(Scenario{
		Name: "reroute", Summary: "a controller moves a flow from the red path to the blue one, in a bad order",
		Network: redToBlue, Play: reroute,
	})
}

// reroute sends each write before the one that it depends on. The agent holds it until that has been installed and drained.
func reroute(ctx context.Context, r *Run) (Count, error) {
	m, err := startMove(ctx, r)
	if err != nil {
		return Count{}, err
	}
	var answers []chan error
	for _, step := range []Step{turnC1, fillA4, clearA1, turnT1, clearA3, fillA2} {
		answer, answered := make(chan error, 1), make(chan struct{})
		answers = append(answers, answer)
		go func() {
			defer close(answered)
			answer <- m.write(ctx, step)
		}()
		// The controller goes on without the answer to a write that is held. Unguarded, none is.
		var impatience <-chan time.Time
		if !r.Unguarded {
			impatience = time.After(100 * time.Millisecond)
		}
		select {
		case <-answered:
		case <-impatience:
		}
		err = errors.Join(err, m.traffic.Await(ctx, m.traffic.Sent()+packetsPerStep))
	}
	for _, answer := range answers {
		err = errors.Join(err, <-answer)
	}
	if err != nil {
		return Count{}, err
	}
	return m.finish(ctx)
}
