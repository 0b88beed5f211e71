package verify

import (
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
)

func (w *worker) allHarmless() bool {
	for _, n := range w.changed {
		w.places = w.placesOf(w.places[:0], n, true)
		for _, at := range w.places {
			if !w.probe.harmless(at) {
				return false
			}
		}
	}
	return true
}

// spread relabels from the changed nodes towards the sources, and stops wherever a label is no worse than it was.
func (w *worker) spread() {
	w.queued = append(w.queued, make([]uint64, w.topology.Nodes()-len(w.queued))...)
	w.spreads++
	w.queue = w.queue[:0]
	for _, n := range w.changed {
		w.enqueue(n)
	}
	before, after := w.store.World(store.Before), w.store.World(store.After)
	for i := 0; i < len(w.queue); i++ {
		n := w.queue[i]
		if w.probe.goal.target.Has(n) || before.NodeUp(n) == after.NodeUp(n) && !w.anyWorse(n) {
			continue
		}
		w.trySource(n)
		if info := w.topology.Node(n); !info.Host {
			for _, port := range info.Ports {
				for _, feeder := range w.topology.Port(port).Feeders {
					w.enqueueFeeder(feeder)
				}
			}
		}
	}
}

func (w *worker) enqueue(n network.Node) {
	if w.queued[n] != w.spreads {
		w.queued[n], w.queue = w.spreads, append(w.queue, n)
	}
}

func (w *worker) enqueueFeeder(port network.Port) {
	n := w.topology.Port(port).Node
	w.exposed = w.exposed || w.store.HasUnknownAt(n)
	if w.queued[n] == w.spreads || w.topology.Node(n).Host && !w.probe.goal.startsAt(n) {
		return
	}
	if symbolic.MaySend(w.store.World(store.After), w.job.after, port) {
		w.enqueue(n)
	}
}

// placesOf appends the places of a node that can differ: on no port, and perhaps on each.
func (w *worker) placesOf(places []symbolic.Place, n network.Node, anyPort bool) []symbolic.Place {
	places = append(places, symbolic.Place{Node: n})
	if info := w.topology.Node(n); anyPort && !info.Host && w.store.SeesArrival(n) {
		for _, port := range info.Ports {
			places = append(places, symbolic.Place{Node: n, In: port})
		}
	}
	return places
}

func (w *worker) anyWorse(nodes ...network.Node) bool {
	for _, n := range nodes {
		w.places = w.placesOf(w.places[:0], n, true)
		for _, at := range w.places {
			if w.probe.worse(at) {
				return true
			}
		}
	}
	return false
}

func (w *worker) trySource(n network.Node) {
	p := &w.probe
	if !p.goal.startsAt(n) {
		return
	}
	w.places = w.placesOf(w.places[:0], n, p.goal.anyPort)
	for _, at := range w.places {
		set := p.failing(store.After, at)
		if set != bdd.False && !w.round.audit && p.aspect.method != mayBeUnknown {
			set = w.sets.Diff(set, p.failing(store.Before, at))
		}
		if set = w.sets.narrow(set, p.goal, n, w.family); set != bdd.False {
			w.hits = append(w.hits, hit{p.goal, p.aspect, at, w.transient, set, p.blame(at, set)})
		}
	}
}
