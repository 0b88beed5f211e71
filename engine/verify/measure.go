package verify

import (
	"fmt"
	"math"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
)

// measurements is the classes of a job that are in question, each with its graph.
// What is counted over all of a packet's paths has no label, so it is measured class by class.
type measurements struct {
	classified bool
	sets       []bdd.Ref
	graphs     []*flow.Graph
}

func (p *probe) measure(t store.Time, at symbolic.Place) bdd.Ref {
	w, m := p.w, &p.measured[t]
	if !m.classified {
		m.classified = true
		var sources []symbolic.Place
		for _, n := range p.goal.sources {
			sources = append(sources, symbolic.Place{Node: n})
		}
		classes := w.newPartition(w.jobRegion(), w.sets.And(w.sets.Universe(w.family), w.sets.Match(symbolic.Unchanged(w.family), p.goal.Match)))
		if !w.store.World(t).Uniform(w.job.behaviour(t)) {
			w.graphs[t].Guards(sources, classes.split)
		}
		m.sets = classes.sets
		for _, set := range m.sets {
			m.graphs = append(m.graphs, flow.NewGraph(store.Settled{World: w.store.World(t)}, w.setOf(set, classes.region).sample(w.topology)))
		}
	}
	failing := bdd.False
	for i, g := range m.graphs {
		if p.goal.shortfall(p.aspect, g, g.Start(at.Node, at.In)) != "" {
			failing = w.sets.Or(failing, m.sets[i])
		}
	}
	return failing
}

func (j *job) behaviour(t store.Time) *store.Behaviour {
	if t == store.Before {
		return j.before
	}
	return j.after
}

// shortfall says how a packet fails a measured aspect, or nothing if it does not.
func (g *goal) shortfall(a *aspect, graph *flow.Graph, start *flow.Vertex) string {
	if a.method == disjoint {
		n := measure.DisjointPaths(graph, start, g.target, g.Disjoint)
		if n >= g.Disjoint || g.routeTo(graph, start, flow.Uncertain) != nil {
			return ""
		}
		return fmt.Sprintf("it has %d of the %d paths that must share no link", n, g.Disjoint)
	}
	nodes := make([]network.Node, len(g.Shares))
	for i, s := range g.Shares {
		nodes[i] = s.Node
	}
	fractions, ok := measure.Shares(graph, start, nodes)
	if !ok && a.method == measurable {
		return "its shares cannot be told, because it may loop or meet something that is not understood"
	}
	const rounding = 1e-9
	for i := 0; ok && a.method == balanced && i < len(nodes); i++ {
		if want := g.Shares[i].Fraction; math.Abs(fractions[i]-want) > g.Tolerance+rounding {
			return fmt.Sprintf("%s gets %.4g%% of it, not %.4g%%", graph.State().Topology().Node(nodes[i]).Name, 100*fractions[i], 100*want)
		}
	}
	return ""
}
