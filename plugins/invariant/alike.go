package invariant

import (
	"fmt"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

func init() { Register("forward-alike", newAlike) }

// alike asks that every packet can end in the same places, or has the same next hops, from each of the routers.
type alike struct {
	routers []network.Node
	nextHop bool
}

func newAlike(s Settings) (policy.Invariant, error) {
	a := &alike{routers: devicesOf(s, "routers")}
	if !s.Has("routers") || len(a.routers) < 2 {
		s.Refuse("routers", "name at least two routers")
	}
	a.nextHop = s.Has("compare") && s.Choice("compare", "fate", "next-hop") == "next-hop"
	return a, nil
}

func (a *alike) Check(view policy.View) ([]policy.Breach, error) {
	return eachClass(view, func(g *flow.Graph) []policy.Breach {
		var breaches []policy.Breach
		t, model := g.State().Topology(), a.routers[0]
		expected := a.ways(g, model)
		for _, router := range a.routers[1:] {
			found := a.ways(g, router)
			b := policy.Breach{Subject: t.Node(router).Name, Undecided: expected[unknown] != nil || found[unknown] != nil}
			if !b.Undecided && found.equal(expected) {
				continue
			}
			b.Reason = fmt.Sprintf("from %s it goes %s, and from %s %s", t.Node(model).Name, expected, b.Subject, found)
			if way, ok := found.besides(expected); ok {
				b.Path = a.witness(g, router, way, found[way])
			} else if way, ok := expected.besides(found); ok {
				b.Path = a.witness(g, model, way, expected[way])
			}
			breaches = append(breaches, b)
		}
		return breaches
	})
}

func (a *alike) ways(g *flow.Graph, router network.Node) ways {
	start := g.Start(router, network.NoPort)
	if a.nextHop {
		return nextHops(g, start)
	}
	ends := ways{}
	for v := range g.Reachable(start) {
		for leaf := range g.Next(v).Leaves() {
			if leaf.To == nil {
				ends[destination(g.State().Topology(), v, leaf)] = leaf
			}
		}
	}
	if cycle := g.Cycle(start, nil); cycle != nil {
		ends[inLoop] = cycle[len(cycle)-1]
	}
	return ends
}

func (a *alike) witness(g *flow.Graph, router network.Node, way string, last *flow.Outcome) flow.Path {
	start := g.Start(router, network.NoPort)
	switch {
	case a.nextHop:
		return onward(g, start, network.NoPort, last)
	case way == inLoop:
		return g.Path(start, network.NoPort, g.Cycle(start, nil))
	}
	return g.Path(start, network.NoPort, g.Route(start, nil, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf == last }))
}
