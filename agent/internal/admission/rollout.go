package admission

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/interlock-net/interlock/engine/verify"
)

// Outcome is how a rollout ended.
type Outcome uint8

// The outcomes. Only the first and the last leave a device changed.
const (
	Applied Outcome = iota
	// Planned ends a dry run that found a plan.
	Planned
	Impossible
	// Unsettled means that no plan was found or ruled out.
	Unsettled
	RolledBack
	// Stopped is a plan that failed midway and could not be taken back.
	Stopped
)

func (o Outcome) String() string {
	return [...]string{"applied", "planned", "impossible", "undecided", "rolled-back", "stopped"}[o]
}

// Result is the end of a rollout.
type Result struct {
	Outcome  Outcome
	Reason   string
	Findings []Finding
	// After [Stopped], Installed lists the changes in force, and Unconfirmed those that may or may not be.
	Installed, Unconfirmed []Change
}

// Change describes a move.
type Change struct{ Device, Op, Rule string }

// Observer is told how a rollout gets on. It must not block.
type Observer interface {
	Planned(Plan)
	// Installed and Flushed count the rounds of the last plan from 1.
	Installed(round int)
	Flushed(round int)
}

// fate is what is known of a move on its device.
type fate uint8

const (
	unmade fate = iota
	made
	unsure
)

// task is a move of a rollout.
type task struct {
	Move
	device *Device
	fate   fate
}

// update returns what makes the move, or takes it back. It needs the lock.
func (t *task) update(back bool) Update {
	if back {
		return t.device.replacing(t.To, t.From)
	}
	return t.device.replacing(t.From, t.To)
}

// rollout takes devices to their goals in a safe order. The planner works on a copy of the model, and each round
// is judged again as any batch is, so writes and facts that come meanwhile cannot make it unsafe.
type rollout struct {
	gate     *Gate
	observer Observer
	tasks    []*task
	devices  []*Device
	// claims keep later writes to the same entries behind the rollout.
	claims []*submission
	// back is set once it is being taken back, and resumed if an earlier agent began it.
	back, resumed bool
	// end is the network with every move made, and faults is what was wrong before any was.
	end    *verify.Verifier
	faults *faults
}

// ErrClosed ends a rollout that the next gate is to finish.
var ErrClosed = errors.New("the agent is stopping, and goes on with the plan when it starts again")

// Roll plans the way to the goals and, unless it is a dry run, takes it. Rollouts take turns. If a device fails its
// part, or ctx ends, what was done is taken back if that is safe. An error other than [ErrClosed]
// means that nothing was changed.
func (g *Gate) Roll(ctx context.Context, goals []Goal, dryRun bool, observer Observer) (Result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(g.ctx, cancel)()
	select {
	case g.rolling <- struct{}{}:
	case <-ctx.Done():
		return Result{}, ctx.Err()
	}
	r := &rollout{gate: g, observer: observer}
	defer r.release()
	for _, goal := range goals {
		err := r.claim(ctx, goal)
		if refused, ok := errors.AsType[*Refusal](err); ok {
			return Result{Outcome: Unsettled, Reason: refused.Line}, nil
		} else if err != nil {
			return Result{}, err
		}
	}
	plan, obstacle, err := r.plan(ctx)
	switch {
	case err != nil || ctx.Err() != nil:
		return Result{}, cmp.Or(ctx.Err(), err)
	case obstacle != nil:
		return *obstacle, nil
	}
	if !dryRun && len(r.tasks) > 0 {
		if err := r.save(); err != nil {
			return Result{}, fmt.Errorf("the plan cannot be recorded: %w", err)
		}
	}
	observer.Planned(plan)
	if dryRun {
		return Result{Outcome: Planned}, nil
	}
	g.options.Logger.Info("plan begun", "changes", len(r.tasks), "rounds", len(plan.Rounds))
	return r.finish(r.follow(ctx, plan))
}

// claim adds the moves of a goal.
func (r *rollout) claim(ctx context.Context, goal Goal) error {
	d := goal.Device
	if err := d.takeTurn(ctx); err != nil {
		return err
	}
	defer d.endTurn()
	r.gate.mu.Lock()
	unknown := d.unknown()
	r.gate.mu.Unlock()
	if unknown != "" && !r.resumed {
		return refusal(Undecided, "%s", unknown)
	}
	moves, err := goal.Moves(ctx)
	switch {
	case err != nil || len(moves) == 0:
		return err
	case d.editor == nil:
		return badGoal("%s cannot be given entries", d.name)
	case d.reservedFor != "":
		return badGoal("the routes of %s come from %s", d.name, d.reservedFor)
	}
	tasks := make([]*task, len(moves))
	for i, m := range moves {
		tasks[i] = &task{Move: m, device: d}
	}
	s := &submission{Device: d, Proposal: Proposal{Translate: translator(tasks, false)}, translatedAt: -1}
	s.begin()
	ahead := s.ahead()
	r.gate.mu.Lock()
	defer r.gate.mu.Unlock()
	for i := range s.updates {
		r.gate.breathe(i)
		u := &s.updates[i]
		switch _, covered := d.Beneath(u.Key); {
		case r.resumed:
		case u.Invalid != nil:
			return badGoal("%s: %v", d.name, u.Invalid)
		case covered:
			return fmt.Errorf("%s: %s: %w", d.name, d.describe(u, tasks[i].Move).Rule, ErrCovered)
		case slices.ContainsFunc(ahead, func(other *submission) bool { return other.leads(other.pending, u) }):
			return fmt.Errorf("%s: %s: %w: it overlaps a write that is held", d.name, d.describe(u, tasks[i].Move).Rule, ErrContended)
		}
	}
	s.ticket = 0
	s.join()
	r.tasks, r.devices, r.claims = append(r.tasks, tasks...), append(r.devices, d), append(r.claims, s)
	return nil
}

func translator(tasks []*task, back bool) func() []Update {
	return func() []Update {
		updates := make([]Update, len(tasks))
		for i, t := range tasks {
			updates[i] = t.update(back)
		}
		return updates
	}
}

func (r *rollout) release() {
	for _, s := range r.claims {
		s.leave()
	}
	<-r.gate.rolling
}

// finish ends a rollout whose way forward has ended with that error.
func (r *rollout) finish(failure error) (result Result, err error) {
	g := r.gate
	if failure != nil && g.ctx.Err() == nil {
		result = r.retreat(failure)
	}
	if failure != nil && result.Outcome != RolledBack && g.ctx.Err() != nil {
		return Result{}, ErrClosed
	}
	if err := g.plans().Delete(planKey); err != nil {
		g.options.Logger.Error("the record of a finished plan cannot be removed", "error", err)
	}
	level, attributes := slog.LevelInfo, []any{"outcome", result.Outcome.String()}
	if failure != nil {
		level, attributes = slog.LevelWarn, append(attributes, "reason", result.Reason)
	}
	if result.Outcome == Stopped {
		level, attributes = slog.LevelError, append(attributes, "installed", len(result.Installed), "unconfirmed", len(result.Unconfirmed))
	}
	g.options.Logger.Log(g.ctx, level, "plan ended", attributes...)
	return result, nil
}

// describe needs the lock.
func (d *Device) describe(u *Update, m Move) Change {
	c := Change{Device: d.name, Op: "modify", Rule: "an entry that the model does not show"}
	if m.From == nil {
		c.Op = "insert"
	} else if m.To == nil {
		c.Op, u = "delete", new(d.replacing(nil, m.From))
	}
	if len(u.Changes) > 0 {
		c.Rule = d.gate.topology.DescribeRule(u.Changes[0].Rule)
	}
	return c
}
