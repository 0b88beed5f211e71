package ilp

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// flows sends so many units from each of the sources to the target, over edges in use. A link between devices carries one.
func (f *formula) flows(goal *model.Goal, sources []model.Vertex, units int) {
	var starts []model.Vertex
	for _, v := range sources {
		if steps := f.steps(v); f.Places[v].Role == model.Sender && len(steps) == 1 && steps[0].to >= 0 {
			v = steps[0].to
		}
		if len(starts) < maxCommodities && !slices.Contains(starts, v) && !f.Arrives(v, goal.Target) {
			starts = append(starts, v)
		}
	}
	for _, start := range starts {
		balance := newLedger(start)
		for i := 0; i < len(balance.places); i++ {
			v := balance.places[i]
			for _, s := range f.steps(v) {
				arrives := f.Arrives(s.to, goal.Target)
				if s.to < 0 && !arrives {
					continue
				}
				capacity := float64(units)
				if f.Places[v].Role == model.Device && s.to >= 0 && f.Places[s.to].Role == model.Device {
					capacity = 1
				}
				flow := f.Real(capacity)
				f.Row(AtMost, 0, f.used([]Term{{1, flow}}, -capacity, s.edge)...)
				if balance.note(v, -1, flow); !arrives {
					balance.note(s.to, 1, flow)
				}
			}
		}
		balance.note(start, float64(units), One)
		for _, v := range balance.places {
			f.Row(Exactly, 0, balance.terms[v]...)
		}
	}
}

// ledger holds what flows into and out of each place, in the order in which the places were met.
type ledger struct {
	places []model.Vertex
	terms  map[model.Vertex][]Term
}

func newLedger(start model.Vertex) *ledger {
	return &ledger{[]model.Vertex{start}, map[model.Vertex][]Term{start: nil}}
}

func (l *ledger) note(v model.Vertex, times float64, flow Variable) {
	if _, known := l.terms[v]; !known {
		l.places = append(l.places, v)
	}
	l.terms[v] = append(l.terms[v], Term{times, flow})
}

// balance splits one unit from each source so that each node gets its share. Flows add up along a path, where NEAt
// multiplies fractions, so the rows stay linear. The weights follow from the edges afterwards.
func (f *formula) balance(goal *model.Goal) {
	if slices.ContainsFunc(f.Sites, func(s model.Site) bool { return s.Copies }) {
		return
	}
	for _, source := range goal.Sources[:min(len(goal.Sources), maxCommodities)] {
		alone := &model.Goal{Kind: model.Balance, Sources: []model.Vertex{source}, Target: model.Nodes{}}
		r := f.visited(alone, false)
		f.acyclic(alone, r)
		balance := newLedger(source)
		balance.note(source, 1, One)
		entering := make([][]Term, len(goal.Shares))
		for _, v := range r.places {
			// Traffic ends at a place only if it has no edge, or is a host that is filtered.
			ends := f.Real(1)
			balance.note(v, -1, ends)
			for _, s := range f.steps(v) {
				flow := f.Real(1)
				f.Row(AtMost, 0, f.used([]Term{{1, flow}}, -1, s.edge)...)
				if f.Places[v].Role != model.Sender || len(f.steps(v)) == 1 {
					f.Row(AtMost, 1, f.used([]Term{{1, ends}}, 1, s.edge)...)
				}
				if balance.note(v, -1, flow); s.to >= 0 {
					balance.note(s.to, 1, flow)
				}
				for i, share := range goal.Shares {
					if f.Enters(s.to, model.Nodes{share.Node}) {
						entering[i] = append(entering[i], Term{1, flow})
					}
				}
			}
		}
		for _, v := range balance.places {
			f.Row(Exactly, 0, balance.terms[v]...)
		}
		for i, share := range goal.Shares {
			f.Row(AtLeast, share.Fraction-goal.Tolerance-shareSlack, entering[i]...)
			f.Row(AtMost, share.Fraction+goal.Tolerance+shareSlack, entering[i]...)
		}
	}
}

// shareSlack covers the rounding of shares to whole units.
const shareSlack = 1e-4
