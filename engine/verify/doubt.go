package verify

import (
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
)

// examineDoubt reports the packets that meet something unknown, if the changes can make a difference to them.
// That they met it before is no comfort: what lies behind it may have changed.
func (w *worker) examineDoubt(g *goal) {
	if !w.exposed && !w.mayFail(g, g.doubt) {
		return
	}
	w.aim(g, g.doubt)
	if w.round.audit || w.jumps || w.exposed || w.changedMeetUnknown() {
		for _, source := range g.sources {
			w.trySource(source)
		}
	}
}

func (w *worker) changedMeetUnknown() bool {
	for _, n := range w.changed {
		w.places = w.placesOf(w.places[:0], n, true)
		for _, at := range w.places {
			set := w.probe.failing(store.After, at)
			if set != bdd.False && len(w.round.relinked) == 0 {
				set = w.sets.And(set, symbolic.Differing(&w.graphs[store.Before], &w.graphs[store.After], at))
			}
			if set != bdd.False && !w.probe.goal.target.Has(n) {
				return true
			}
		}
	}
	return false
}
