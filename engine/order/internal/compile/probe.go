package compile

import (
	"math"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/verify"
)

// shareSlack keeps rounding errors from counting against a tolerance.
const shareSlack = 1e-9

// gauge judges one packet's whole graph.
type gauge func(g *flow.Graph, start *flow.Vertex, target []network.Node) hazard.Node

func (c *policyCompiler) redundant(g *flow.Graph, start *flow.Vertex, target []network.Node) hazard.Node {
	if measure.DisjointPaths(g, start, target, c.Disjoint) >= c.Disjoint {
		return hazard.Good
	}
	if g.Route(start, nil, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf.Fate == flow.Uncertain }) != nil {
		return hazard.Unsure
	}
	return hazard.Bad
}

func (c *policyCompiler) balanced(g *flow.Graph, start *flow.Vertex, _ []network.Node) hazard.Node {
	nodes := make([]network.Node, len(c.Shares))
	for i, share := range c.Shares {
		nodes[i] = share.Node
	}
	fractions, ok := measure.Shares(g, start, nodes)
	if !ok {
		return hazard.Unsure
	}
	for i, share := range c.Shares {
		if math.Abs(fractions[i]-share.Fraction) > c.Tolerance+shareSlack {
			return hazard.Bad
		}
	}
	return hazard.Good
}

func distinct(units []hazard.Unit) []hazard.Unit {
	slices.Sort(units)
	return slices.Compact(units)
}

// measure adds the hazard that a gauge finds fault with a trip.
func (c *policyCompiler) measure(t *trip, judge gauge) {
	if !c.state.settled {
		return
	}
	source := t.places[0]
	scope := distinct(t.read(nil, nil))
	test := func(isNew func(hazard.Unit) bool) hazard.Verdict {
		verdict := hazard.Verdict{End: hazard.Unsure, Read: distinct(t.read(nil, isNew))}
		if c.Stage(scope, isNew) == nil {
			g := flow.NewGraph(&mixture{State: c.Verifier.After(), settled: true}, source.Packet)
			verdict.End = judge(g, g.Start(source.Node, network.NoPort), t.target)
		}
		return verdict
	}
	c.probes = append(c.probes, &hazard.Probe{Policy: c.label, Scope: scope, Test: test})
}

// askVerifier adds the hazard that the verifier finds fault with the policy, which depends on the units
// that its trips meet, or on any if it has none.
func (c *policyCompiler) askVerifier() {
	if !c.state.settled {
		return
	}
	all := c.All()
	read := func(isNew func(hazard.Unit) bool) []hazard.Unit {
		if len(c.trips) == 0 {
			return all
		}
		var units []hazard.Unit
		for _, t := range c.trips {
			units = t.read(units, isNew)
		}
		return distinct(units)
	}
	counts := func(f verify.Finding) bool { return f.Policy == c.Name && !c.Tolerates(f) }
	scope := read(nil)
	test := func(isNew func(hazard.Unit) bool) hazard.Verdict {
		verdict := hazard.Verdict{End: hazard.Unsure, Read: read(isNew)}
		if c.Stage(scope, isNew) != nil {
			return verdict
		}
		if report := c.Verifier.Check(); slices.ContainsFunc(report.Violations, counts) {
			verdict.End = hazard.Bad
		} else if !slices.ContainsFunc(report.Undecided, counts) {
			verdict.End = hazard.Good
		}
		return verdict
	}
	c.probes = append(c.probes, &hazard.Probe{Policy: c.label, Scope: scope, Test: test})
}

// counts is false if a probe fails in an excused state. If it is unsure in one, being unsure no longer counts.
func (c *compiler) counts(p *hazard.Probe) bool {
	for _, w := range c.Excused {
		switch test := p.Test; test(func(u hazard.Unit) bool { return w.Round[u] < w.First }).End {
		case hazard.Bad:
			return false
		case hazard.Unsure:
			p.Test = func(isNew func(hazard.Unit) bool) hazard.Verdict {
				verdict := test(isNew)
				if verdict.End == hazard.Unsure {
					verdict.End = hazard.Good
				}
				return verdict
			}
		default:
		}
	}
	return true
}
