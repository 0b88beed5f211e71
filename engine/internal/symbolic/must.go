package symbolic

import "github.com/interlock-net/interlock/engine/internal/bdd"

// Demand is what a [Must] asks of a packet. Something unknown meets either.
type Demand uint8

// The demands.
const (
	// ToEnd is that no copy goes on for ever, whatever is chosen on the way.
	ToEnd Demand = iota
	// ToArrive is that some copy arrives, whatever is chosen on the way.
	ToArrive
)

// Must labels each vertex with the packets that are sure to meet a demand from there: a least fixed point.
type Must struct {
	labelling
	demand Demand
	good   []bdd.Ref
}

// Reset forgets all labels, and sets the question.
func (m *Must) Reset(g *Graph, target Target, demand Demand) {
	m.reset(g, target)
	m.demand = demand
}

// Failing returns the packets that may fail the demand from a vertex.
func (m *Must) Failing(from Start) bdd.Ref {
	id := vertexID(from)
	m.discover(id)
	m.good = fit(m.good, len(m.vertices))
	for _, v := range m.order {
		m.good[v] = bdd.False
	}
	for changed := true; changed; changed = changed && m.cyclic {
		changed = false
		for _, v := range m.order {
			if good := m.label(v); good != m.good[v] {
				m.good[v], changed = good, true
			}
		}
	}
	return m.Not(m.good[id])
}

func (m *Must) goodAt(next vertexID) bdd.Ref {
	switch {
	case next >= 0:
		return m.good[next]
	case m.demand == ToEnd || End(next) == Arrived || End(next) == Unknown:
		return bdd.True
	}
	return bdd.False
}

func (m *Must) label(id vertexID) bdd.Ref {
	v := &m.vertices[id]
	edges, set := m.edges[v.first:v.last], bdd.False
	if v.copies && m.demand == ToArrive {
		for i := range edges {
			set = m.Or(set, m.And(edges[i].guard, m.goodAt(m.target.next(&edges[i]))))
		}
		return set
	}
	for i := range edges {
		set = m.Or(set, m.Diff(edges[i].guard, m.goodAt(m.target.next(&edges[i]))))
	}
	return m.Not(set)
}

// Blame follows some of a set of packets that fail from a place.
func (m *Must) Blame(b *Blamer, at Place, set bdd.Ref) Fault {
	return b.follow(&m.labelling, at, set, true, func(next vertexID, _ *edge) bdd.Ref { return m.Not(m.goodAt(next)) })
}
