package verify

import (
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// worker is one goroutine's means of doing jobs. Its storage is reused, so a check that holds allocates nothing.
type worker struct {
	*Verifier
	sets      *scopes
	watches   map[*aspect]*watch
	distances map[distanceKey][]int

	job    *job
	family packet.Family
	goals  []*goal
	// changed has the nodes to start from. If jumps is set they are no guide, and every source is tried.
	changed []network.Node
	jumps   bool
	region  []cidr.Prefix
	listed  bool

	survey           symbolic.Survey
	surveyed         bool
	graphs           [2]symbolic.Graph
	drawn, transient bool
	probe            probe
	queue            []network.Node
	queued           []uint64
	spreads          uint64
	places           []symbolic.Place
	// exposed is set if something unknown may send to a node that got worse.
	exposed bool
	hits    []hit

	tallies map[tallyKey]*tally
	// shaken has the collective aspects that must be judged afresh.
	shaken map[collective]bool
}

// hit is packets that newly fail an aspect of a goal from one place.
type hit struct {
	goal      *goal
	aspect    *aspect
	at        symbolic.Place
	transient bool
	set       bdd.Ref
	fault     symbolic.Fault
}

// forget drops all that the worker remembers from earlier jobs, and goes on in the given space.
func (w *worker) forget(sp *symbolic.Space) {
	w.sets = newScopes(sp, w.topology)
	w.watches, w.distances = map[*aspect]*watch{}, map[distanceKey][]int{}
}

// attempt runs f, and reports whether it finished. If earlier work had filled its memory, it gets a second try.
func (w *worker) attempt(f func()) bool {
	if !w.sets.Tidy() {
		w.forget(w.sets.Renewed(false))
	}
	for {
		crowded := w.sets.Size() > bdd.MaxNodes/16
		if bdd.Guard(f) {
			return true
		}
		if w.forget(w.sets.Renewed(!crowded)); !crowded {
			return false
		}
	}
}

func (w *worker) begin(j *job) {
	w.job, w.family, w.jumps = j, j.after.Family, w.round.jumps(j)
	w.listed, w.surveyed, w.drawn, w.transient = false, false, false, false
}

func (w *worker) do(j *job) {
	w.begin(j)
	if w.changed = w.changed[:0]; w.round.audit {
		for n := range network.Node(w.topology.Nodes()) {
			w.changed = append(w.changed, n)
		}
	} else if w.changed = w.round.changed(w.changed, j); len(w.changed) == 0 && !w.round.lands(j) {
		return
	}
	w.goals = w.goals[:0]
	for _, g := range w.rulebook.unbounded {
		if w.mayMatter(g) {
			w.goals = append(w.goals, g)
		}
	}
	for _, mark := range w.store.World(store.After).Marks(j.after) {
		if g := w.rulebook.goals[mark.Mark]; w.mayMatter(g) {
			w.goals = append(w.goals, g)
		}
	}
	if len(w.goals) > 0 && !w.attempt(w.examine) {
		for _, g := range w.goals {
			w.giveUp(g, w.jobRegion())
		}
	}
}

func (w *worker) mayMatter(g *goal) bool {
	for _, a := range g.aspects {
		if w.mayFail(g, a) {
			return true
		}
	}
	return w.store.HasUnknown() && w.mayFail(g, g.doubt)
}

// mayFail is false if the survey shows that no packet that passes a changed node can fail the aspect.
func (w *worker) mayFail(g *goal, a *aspect) bool {
	// Packets that must arrive mostly do, so a survey of them would be wasted.
	if w.jumps || a.method == mustArrive || a.method > monitored ||
		a.method == monitored && (g.Kind == policy.Reach || a.watches.Scope == monitor.Stray || w.remeasured(a)) {
		return true
	}
	if !w.surveyed {
		w.survey.Run(w.store, w.job.after, w.changed)
		w.surveyed = true
	}
	switch a.method {
	case mustEnd:
		return w.survey.MayLoop
	case mayBeLost:
		return w.survey.MayBeLost
	case mayBeUnknown:
		return w.survey.MayMeetUnknown
	default:
		return w.survey.MayEnter(g.target)
	}
}

// remeasured reports whether a link change may have made a path too long without touching it.
func (w *worker) remeasured(a *aspect) bool {
	return len(w.round.relinked) > 0 && a.watches.NeedsDistance()
}

func (w *worker) examine() {
	w.hits = w.hits[:0]
	w.examineView(false)
	if w.store.HasFormer() {
		w.examineView(true)
	}
	if w.round.blame == BySettled && w.store.HadFormer() {
		w.examineReliance()
	}
	if len(w.hits) > 0 {
		w.tallyHits()
	}
}

func (w *worker) look(transient bool) {
	if w.drawn && w.transient == transient {
		return
	}
	w.drawn, w.transient = true, transient
	w.graphs[store.Before].Reset(w.sets.Space, w.store.World(store.Before), w.job.before, transient)
	w.graphs[store.After].Reset(w.sets.Space, w.store.World(store.After), w.job.after, transient)
}

func (w *worker) examineView(transient bool) {
	w.drawn = false
	w.look(transient)
	for _, g := range w.goals {
		w.exposed = false
		for _, a := range g.aspects {
			// More choices can only add to what is counted, so the counts are of the settled state.
			if (a.method <= monitored || !transient) && w.mayFail(g, a) {
				w.examineAspect(g, a)
			}
		}
		if w.store.HasUnknown() && g.Kind != policy.Exists {
			w.examineDoubt(g)
		}
	}
}

// examineReliance compares every mixture after the changes with the settled state before them.
func (w *worker) examineReliance() {
	w.look(true)
	w.graphs[store.Before].Reset(w.sets.Space, w.store.World(store.Before), w.job.before, false)
	for _, g := range w.goals {
		for _, a := range g.aspects {
			if a.method <= monitored && w.mayFail(g, a) {
				w.examineAspect(g, a)
			}
		}
	}
	w.drawn = false
}

func (w *worker) examineAspect(g *goal, a *aspect) {
	p := w.aim(g, a)
	switch everywhere := w.round.audit || w.jumps || w.remeasured(a); {
	case a.method.collective():
		if everywhere || w.store.HasUnknown() || w.anyWorse(w.changed...) {
			w.shake(collective{g, a})
		}
	case everywhere:
		for _, source := range g.sources {
			w.trySource(source)
		}
		w.exposed = true
	case !w.allHarmless():
		w.spread()
	}
	p.finish()
}

// jobRegion returns the destinations of the current job.
func (w *worker) jobRegion() []cidr.Prefix {
	if !w.listed {
		w.region, w.listed = regionOf(w.round.prefixes(w.job), cidr.Prefix{}), true
	}
	return w.region
}
