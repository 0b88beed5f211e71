package admission

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// planTimeout bounds the search for a plan, during which writes to its entries wait.
const planTimeout = 10 * time.Second

// Plan is the rounds of a rollout.
type Plan struct {
	Rounds  []Round
	Minimal bool
	// BackBecause is set on a way back, and says why the way forward ended.
	BackBecause string
}

// Round is changes that may be made in any order.
type Round struct {
	Changes []Change
	// Flush is set if the packets in flight must leave before the next round.
	Flush bool

	tasks []*task
}

// leg is a task in the direction that the rollout is going.
type leg struct {
	*task
	changes   []network.Change
	described Change
	// stage orders what a device demands in order: what entries refer to is inserted before them, and deleted after.
	stage int
}

// legs returns what is left to do, or why its meaning is not known.
func (r *rollout) legs() (legs []leg, unknown string) {
	r.gate.mu.Lock()
	defer r.gate.mu.Unlock()
	for n, t := range r.tasks {
		r.gate.breathe(n)
		move := t.Move
		if r.back {
			move.From, move.To = t.To, t.From
		}
		if r.back && t.fate == unmade || !r.back && t.fate == made {
			continue
		}
		u := t.update(r.back)
		if u.Undecided != "" {
			return nil, t.device.name + ": " + u.Undecided
		}
		l := leg{task: t, changes: asPuts(u.Changes), described: t.device.describe(&u, move)}
		if move.From == nil {
			l.stage = -t.Depth
		} else if move.To == nil {
			l.stage = t.Depth
		}
		legs = append(legs, l)
	}
	return legs, ""
}

func asPuts(changes []network.Change) []network.Change {
	changes = slices.Clone(changes)
	for i, c := range changes {
		if c.Op != network.Delete {
			changes[i].Op = network.Put
		}
	}
	return changes
}

// plan orders what is left to do. It keeps every policy if it can, and otherwise those that do more than raise an alarm.
func (r *rollout) plan(ctx context.Context) (plan Plan, obstacle *Result, err error) {
	legs, unknown := r.legs()
	if unknown != "" {
		return Plan{}, &Result{Outcome: Unsettled, Reason: unknown}, nil
	}
	v, err := r.gate.replica()
	if err != nil {
		return Plan{}, nil, err
	}
	all := v.Policies()
	enforced := slices.DeleteFunc(slices.Clone(all), func(p policy.Policy) bool {
		return r.gate.options.Observe || p.OnViolation == policy.Alarm
	})
	if plan, obstacle, err = r.order(ctx, v, legs); obstacle == nil || len(enforced) == len(all) {
		return plan, obstacle, err
	}
	if v, err = r.gate.replica(); err == nil {
		err = v.SetPolicies(enforced)
	}
	if err != nil {
		return Plan{}, nil, err
	}
	return r.order(ctx, v, legs)
}

// order leaves v at the end of the plan.
func (r *rollout) order(ctx context.Context, v *verify.Verifier, legs []leg) (Plan, *Result, error) {
	ctx, cancel := context.WithTimeout(ctx, planTimeout)
	defer cancel()
	stages := map[int][]leg{}
	for _, l := range legs {
		stages[l.stage] = append(stages[l.stage], l)
	}
	if r.back {
		if obstacle, err := r.checkOrigin(v, legs); obstacle != nil || err != nil {
			return Plan{}, obstacle, err
		}
	}
	plan := Plan{Minimal: len(stages) <= 1}
	for _, stage := range slices.Sorted(maps.Keys(stages)) {
		var changes []network.Change
		var owners []int
		for i, l := range stages[stage] {
			changes, owners = append(changes, l.changes...), append(owners, slices.Repeat([]int{i}, len(l.changes))...)
		}
		// A device takes a batch in any order and in any part, so only an entry changes at once.
		found, err := order.Changes(ctx, v, changes, order.Options{Granularity: order.ByRule, Together: owners, TolerateNewFaults: r.back})
		if err != nil {
			return Plan{}, nil, err
		}
		if found.Outcome != order.Planned {
			return Plan{}, obstacleOf(v, found), nil
		}
		if n := len(plan.Rounds); n > 0 && stage > 0 {
			plan.Rounds[n-1].Flush = true
		}
		plan.Rounds = append(plan.Rounds, roundsOf(found, stages[stage], owners)...)
		plan.Minimal = plan.Minimal && (found.Minimal || len(found.Rounds) <= 1)
		if err := v.Apply(changes...); err != nil {
			return Plan{}, nil, err
		}
		v.Commit()
	}
	if !r.back {
		r.end = v
	}
	return plan, nil, nil
}

// roundsOf puts a leg that changes nothing in the model into the first round.
func roundsOf(found order.Plan, legs []leg, owners []int) []Round {
	rounds, roundOf := make([]Round, max(len(found.Rounds), 1)), make([]int, len(legs))
	for n, round := range found.Rounds {
		rounds[n].Flush = round.Flush
		for _, position := range round.Positions {
			roundOf[owners[position]] = n
		}
	}
	for i, l := range legs {
		round := &rounds[roundOf[i]]
		round.tasks, round.Changes = append(round.tasks, l.task), append(round.Changes, l.described)
	}
	return rounds
}

func obstacleOf(v *verify.Verifier, found order.Plan) *Result {
	obstacle := &Result{Outcome: Impossible, Reason: found.Reason}
	if found.Outcome == order.Undecided {
		obstacle.Outcome = Unsettled
	}
	for _, f := range found.Findings {
		obstacle.Findings = append(obstacle.Findings, describe(v, f))
	}
	for _, c := range found.Conflicts {
		obstacle.Findings = append(obstacle.Findings, describe(v, c.Finding))
	}
	return obstacle
}

// checkOrigin lets a way back restore the faults that the rollout began with, but none that have come since,
// as when a link of the old path has failed.
func (r *rollout) checkOrigin(v *verify.Verifier, legs []leg) (*Result, error) {
	defer v.Undo()
	for _, l := range legs {
		if err := v.Apply(l.changes...); err != nil {
			return nil, err
		}
	}
	report := v.Check()
	if len(report.Undecided) > 0 {
		return obstacleOf(v, order.Plan{Reason: "it is not known whether the old state meets the policy", Findings: report.Undecided}), nil
	}
	if len(report.Violations) > 0 && r.faults == nil {
		r.faults = r.firstFaults()
	}
	if fresh := slices.DeleteFunc(report.Violations, r.faults.include); len(fresh) > 0 {
		return obstacleOf(v, order.Plan{Outcome: order.NewBroken, Reason: "the old state would now break the policy", Findings: fresh}), nil
	}
	return nil, nil
}

// firstFaults returns what was wrong before the rollout, or nil if that is not known.
func (r *rollout) firstFaults() *faults {
	if r.end == nil {
		return nil
	}
	var changes []network.Change
	r.gate.mu.Lock()
	for _, t := range r.tasks {
		changes = append(changes, asPuts(t.update(true).Changes)...)
	}
	r.gate.mu.Unlock()
	if r.end.Apply(changes...) != nil {
		return nil // a device has another program now
	}
	return &faults{r.end.Audit(nil).Violations}
}

// faults are violations that count as old. Nil holds none.
type faults struct{ findings []verify.Finding }

func (all *faults) include(f verify.Finding) bool {
	if all == nil || len(f.Sources) == 0 || len(f.Destinations) == 0 {
		return false
	}
	for _, source := range f.Sources {
		var old []netip.Prefix
		for _, o := range all.findings {
			if o.Policy == f.Policy && o.Kind == f.Kind && o.Target == f.Target && slices.Contains(o.Sources, source) {
				old = append(old, o.Destinations...)
			}
		}
		for _, dst := range f.Destinations {
			if !slices.ContainsFunc(old, func(p netip.Prefix) bool { return p.Bits() <= dst.Bits() && p.Overlaps(dst) }) {
				return false
			}
		}
	}
	return true
}
