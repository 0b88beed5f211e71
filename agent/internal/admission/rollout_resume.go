package admission

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/interlock-net/interlock/agent/internal/store"
	"github.com/interlock-net/interlock/engine/packet"
)

const (
	planVersion = 1
	planKey     = "current"
)

// planRecord is the stored form of a rollout. It does not say how far that has come: the devices tell.
type planRecord struct {
	Moves map[string][]Move `json:"moves"`
	Back  bool              `json:"back,omitempty"`
}

func (g *Gate) plans() store.Shelf[planRecord] {
	return store.Open[planRecord](g.options.Data, "plans", planVersion)
}

func (r *rollout) save() error {
	record := planRecord{Moves: map[string][]Move{}, Back: r.back}
	for _, t := range r.tasks {
		record.Moves[t.device.name] = append(record.Moves[t.device.name], t.Move)
	}
	return r.gate.plans().Put(planKey, record)
}

// ResumePlan goes on, in the background, with the rollout that the last agent left unfinished, if any.
// Call it after [Gate.Start], and before any source can submit.
func (g *Gate) ResumePlan(ctx context.Context) error {
	records, err := g.plans().All()
	record, found := records[planKey]
	if err != nil || !found {
		return err
	}
	devices := map[string]*Device{}
	for _, d := range g.devices {
		devices[d.name] = d
	}
	g.rolling <- struct{}{}
	r := &rollout{gate: g, observer: unobserved{}, resumed: true}
	for _, name := range slices.Sorted(maps.Keys(record.Moves)) {
		if devices[name] == nil {
			r.release()
			return g.plans().Unfit(planKey, "the plan changes "+name+", which is not guarded")
		}
		if err := r.claim(ctx, Goal{devices[name], func(context.Context) ([]Move, error) { return record.Moves[name], nil }}); err != nil {
			r.release()
			return err
		}
	}
	for _, t := range r.tasks {
		t.fate = unsure
	}
	g.options.Logger.Info("plan resumed", "changes", len(r.tasks), "back", record.Back)
	g.workers.Go(func() {
		defer r.release()
		failure := errors.New("the plan was being taken back when the agent stopped")
		if r.awaitDevices(); !record.Back {
			failure = r.goOn()
		}
		_, _ = r.finish(failure) // it has logged the result
	})
	return nil
}

// awaitDevices gives switches that start after the agent the time to do so.
func (r *rollout) awaitDevices() {
	g := r.gate
	for patience := time.After(g.options.MaxHold); ; {
		g.mu.Lock()
		waiting, progress := slices.ContainsFunc(r.devices, func(d *Device) bool { return !d.mayDrain() }), g.nextProgress()
		g.mu.Unlock()
		if !waiting {
			break
		}
		select {
		case <-progress:
			continue
		case <-patience:
		case <-g.ctx.Done():
		}
		return
	}
	// The last agent may have stopped before a flush, and no model remembers what was replaced.
	_ = onEach(r.devices, func(d *Device) error { return d.flushEverything(g.ctx) }) // it fails only when the gate closes
}

func (r *rollout) goOn() error {
	if err := r.establishFates(); err != nil {
		return err
	}
	plan, obstacle, err := r.plan(r.gate.ctx)
	switch {
	case err != nil:
		return err
	case obstacle != nil:
		return &Refusal{Line: "the rest of the plan cannot be ordered: " + obstacle.Reason, Findings: obstacle.Findings}
	}
	return r.follow(r.gate.ctx, plan)
}

// flushEverything returns once every packet that the device has forwarded has left the network.
func (d *Device) flushEverything(ctx context.Context) error {
	for {
		err := d.gate.options.Flusher.Flush(ctx, d.node, []packet.Match{{}})
		if err == nil || !sleep(ctx, flushRetry) {
			return err
		}
	}
}

type unobserved struct{}

func (unobserved) Planned(Plan)  {}
func (unobserved) Installed(int) {}
func (unobserved) Flushed(int)   {}
