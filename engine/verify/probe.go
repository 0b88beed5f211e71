package verify

import (
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
)

// probe answers one aspect of one goal for the current job, at either time.
type probe struct {
	w      *worker
	goal   *goal
	aspect *aspect
	watch  *watch

	must     [2]symbolic.Must
	may      [2]symbolic.May
	readers  [2]watchReader
	measured [2]measurements
	blamer   symbolic.Blamer
}

// aim readies the worker's probe. Labels are worked out only as they are asked for.
func (w *worker) aim(g *goal, a *aspect) *probe {
	p := &w.probe
	p.w, p.goal, p.aspect, p.watch = w, g, a, nil
	if a.method == monitored || a.method.collective() {
		p.watch = w.watchOf(a)
	}
	for t := range w.graphs {
		graph := &w.graphs[t]
		switch a.method {
		case mustEnd:
			p.must[t].Reset(graph, g.target, symbolic.ToEnd)
		case mustArrive:
			p.must[t].Reset(graph, g.target, symbolic.ToArrive)
		case mayBeLost:
			p.may[t].Reset(graph, g.target, holeReader{})
		case mayArrive:
			p.may[t].Reset(graph, g.target, arrivalReader)
		case mayBeUnknown:
			p.may[t].Reset(graph, g.target, unknownReader)
		case disjoint, balanced, measurable:
			p.measured[t] = measurements{}
		default:
			p.readers[t] = watchReader{watch: p.watch}
			if a.watches.NeedsDistance() {
				p.readers[t].distances = w.distancesTo(g, graph.World())
			}
			if a.method == delivers {
				p.may[t].Reset(graph, g.target, headerReader{&p.readers[t]})
			} else {
				p.may[t].Reset(graph, g.target, &p.readers[t])
			}
		}
	}
	return p
}

// finish abandons the job if the probe's monitor went past its limits.
func (p *probe) finish() {
	if p.watch != nil && p.watch.Overflowed() {
		panic(bdd.Overflow{})
	}
}

// failing returns the packets that fail the aspect from a place, whether or not they are in question.
func (p *probe) failing(t store.Time, at symbolic.Place) bdd.Ref {
	switch m := p.aspect.method; {
	case p.goal.anyPort && !p.w.store.World(t).NodeUp(at.Node):
		return bdd.False
	case m <= mustArrive:
		return p.must[t].Failing(p.w.graphs[t].At(at))
	case m.measures():
		return p.measure(t, at)
	default:
		return p.may[t].Failing(at)
	}
}

// worse is false only if no path that comes to a place can fare worse from there on than it did.
func (p *probe) worse(at symbolic.Place) bool {
	sets := p.w.sets
	failing := func(t store.Time) bdd.Ref { return p.must[t].Failing(p.w.graphs[t].At(at)) }
	label := func(t store.Time) []symbolic.Suffix { return p.may[t].Label(p.w.graphs[t].At(at)) }
	switch m := p.aspect.method; {
	case m <= mustArrive:
		after := failing(store.After)
		return after != bdd.False && sets.Diff(after, failing(store.Before)) != bdd.False
	case m.measures():
		return true
	case m.collective():
		return sets.Exceeds(label(store.Before), label(store.After))
	default:
		after := label(store.After)
		return len(after) > 0 && sets.Exceeds(after, label(store.Before))
	}
}

// harmless reports whether the edges that a place has gained are plainly no worse than those it had.
// It spares following the branches of a group that stay as they were.
func (p *probe) harmless(at symbolic.Place) bool {
	before, after := &p.w.graphs[store.Before], &p.w.graphs[store.After]
	switch m := p.aspect.method; {
	case m > monitored || before.World().NodeUp(at.Node) != after.World().NodeUp(at.Node):
		return false
	case m <= mustArrive:
		return p.must[store.After].Failing(after.Gained(before, at)) == bdd.False
	default:
		gained := p.may[store.After].Label(after.Gained(before, at))
		return len(gained) == 0 || !p.w.sets.Exceeds(gained, p.may[store.Before].Label(before.Sample(at)))
	}
}

// blame finds where some of a set of failing packets go wrong.
func (p *probe) blame(at symbolic.Place, set bdd.Ref) symbolic.Fault {
	switch p.aspect.method {
	case mustEnd, mustArrive:
		return p.must[store.After].Blame(&p.blamer, at, set)
	case mayBeLost, mayBeUnknown:
		return p.may[store.After].Blame(&p.blamer, at, set)
	default:
		return symbolic.Fault{}
	}
}
