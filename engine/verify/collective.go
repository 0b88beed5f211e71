package verify

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/packet"
)

// collective is an aspect that asks something of a goal's packets together: that one of them has some path,
// or that between them they deliver some headers. No job can decide it alone, so a job that loses a path shakes it,
// and it is then judged over all its destinations.
type collective struct {
	goal   *goal
	aspect *aspect
}

func (w *worker) shake(c collective) {
	if w.shaken == nil {
		w.shaken = map[collective]bool{}
	}
	w.shaken[c] = true
}

// supply is what one source achieves, by time: for exists, True or False, and for delivers, an image.
type supply struct {
	have   [2]bdd.Ref
	unsure [2]bool
}

var wholeFamily = []cidr.Prefix{{}}

func (w *worker) judgeCollectives() {
	for c := range w.shaken {
		if !w.attempt(func() { w.judgeCollective(c) }) {
			w.giveUp(c.goal, nil)
		}
	}
	clear(w.shaken)
}

func (w *worker) judgeCollective(c collective) {
	g, supplies := c.goal, make([]supply, len(c.goal.sources))
	var list jobList
	for _, destination := range g.destinations {
		w.store.Walk(packet.Match{Dst: destination}, list.add)
	}
	if len(g.destinations) == 0 {
		w.store.Walk(g.Match, list.add)
	}
	for i := range list.jobs {
		w.begin(&list.jobs[i])
		w.look(false)
		w.gather(c, supplies)
	}

	want := bdd.True
	if c.aspect.method == delivers {
		want = bdd.False
		for family := range packet.Family(store.Families) {
			h := symbolic.Unchanged(family)
			want = w.sets.Or(want, w.sets.Image(w.sets.And(w.sets.Match(h, *g.Delivers), w.sets.Universe(family)), h))
		}
	}
	for i, s := range supplies {
		h := hit{goal: g, aspect: c.aspect, at: symbolic.Place{Node: g.sources[i]}}
		missing := w.sets.Diff(want, s.have[store.After])
		if s.unsure[store.After] {
			h.aspect = g.doubt
		} else if !w.round.audit && !s.unsure[store.Before] {
			missing = w.sets.And(missing, s.have[store.Before])
		}
		if missing != bdd.False && g.startsAt(h.at.Node) {
			w.tallyMissing(h, missing)
		}
	}
}

func (w *worker) tallyMissing(h hit, missing bdd.Ref) {
	found := false
	for family := range packet.Family(store.Families) {
		if h.set = w.sets.narrow(bdd.True, h.goal, h.at.Node, family); h.aspect.method == delivers {
			h.set = w.sets.FromImage(missing, family)
		}
		w.family, found = family, found || h.set != bdd.False
		w.tallyAll([]hit{h}, wholeFamily)
	}
	if !found {
		// No packet is in question, so there is none to show.
		w.tallyOf(h).sources[h.at.Node] = true
	}
}

// gather adds what the packets of the current job supply.
func (w *worker) gather(c collective, supplies []supply) {
	g, region := c.goal, w.jobRegion()
	eachSource := func(f func(s *supply, t store.Time, at symbolic.Place, inQuestion func(bdd.Ref) bdd.Ref)) {
		for i, source := range g.sources {
			inQuestion := func(set bdd.Ref) bdd.Ref {
				if set = w.sets.narrow(set, g, source, w.family); !w.setOf(set, region).inhabited() {
					return bdd.False
				}
				return set
			}
			if g.startsAt(source) {
				f(&supplies[i], store.Before, symbolic.Place{Node: source}, inQuestion)
				f(&supplies[i], store.After, symbolic.Place{Node: source}, inQuestion)
			}
		}
	}
	p := w.aim(g, c.aspect)
	eachSource(func(s *supply, t store.Time, at symbolic.Place, inQuestion func(bdd.Ref) bdd.Ref) {
		if s.have[t] == bdd.True {
			return
		}
		for _, path := range p.may[t].Paths(at) {
			switch set := inQuestion(path.Set); {
			case set == bdd.False:
			case c.aspect.method == exists:
				if !p.watch.Violated(path.State) {
					s.have[t] = bdd.True
				}
			case !p.watch.Violated(p.watch.tagged[path.State].state):
				s.have[t] = w.sets.Or(s.have[t], w.sets.Image(w.sets.And(set, w.regionSet(region)), p.watch.tagged[path.State].header))
			}
		}
	})
	p.finish()
	if w.store.HasUnknown() {
		w.aim(g, g.doubt)
		eachSource(func(s *supply, t store.Time, at symbolic.Place, inQuestion func(bdd.Ref) bdd.Ref) {
			s.unsure[t] = s.unsure[t] || inQuestion(p.failing(t, at)) != bdd.False
		})
	}
}

func (w *worker) regionSet(region []cidr.Prefix) bdd.Ref {
	set := bdd.False
	for _, p := range slices.Backward(region) {
		set = w.sets.Or(set, w.sets.Term(symbolic.Unchanged(w.family), p.Term(packet.IPDst)))
	}
	return set
}
