package lint

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// maxPlaces bounds the memory of one search.
const maxPlaces = 1 << 20

// walker looks for walks over the links that meet the constraints of up to two policies.
// It ignores tests on headers and tables, which rules could arrange to pass, so it errs only by finding too many.
type walker struct {
	*linter
	// monitors has two for each policy: of the paths that its filter covers, and of those that meet everything.
	monitors      []*monitor.Monitor
	needsDistance bool
	distance      []int
}

type states [4]monitor.State

// place is a node with the rest of a walk from it, read up to the entry into the node.
type place struct {
	node network.Node
	// out is kept only where a packet may not leave by the port it came in on.
	out    network.Port
	states states
}

func newWalker(l *linter, policies ...*policy.Policy) *walker {
	w := &walker{linter: l}
	for _, p := range policies {
		all := policy.Policy{Kind: policy.Exists, Constraints: ofLinksAlone(p)}
		covered := policy.Policy{Constraints: policy.Constraints{Filter: all.Filter}}
		if p.Kind == policy.Exists {
			covered.Filter = nil
		}
		w.needsDistance = w.needsDistance || all.Shortest
		w.monitors = append(w.monitors, monitor.New(l.topology, monitor.Filter(&covered), nil),
			monitor.New(l.topology, monitor.Aspects(&all)[0], func(n network.Node) int { return w.distance[n] }))
		l.budget -= l.topology.Nodes()
	}
	return w
}

// ofLinksAlone returns the constraints of p that depend on nothing but the nodes and ports of a path.
func ofLinksAlone(p *policy.Policy) policy.Constraints {
	c := p.Constraints
	if p.Kind == policy.Balance || seesTables(c.Filter) {
		return policy.Constraints{}
	}
	if seesTables(c.Path) {
		c.Path = nil
	}
	c.Header, c.LTL = nil, nil
	if p.LTL != nil {
		for _, f := range slices.DeleteFunc(p.LTL.Conjuncts(), seesRules) {
			if c.LTL != nil {
				f = &policy.Formula{Op: policy.And, Left: c.LTL, Right: f}
			}
			c.LTL = f
		}
	}
	return c
}

func seesTables(p *policy.Pattern) bool {
	return p != nil && (len(p.Test.Tables) > 0 || p.Test.Header != nil || slices.ContainsFunc(p.Parts, seesTables))
}

func seesRules(f *policy.Formula) bool {
	return f != nil && (len(f.Test.Tables) > 0 || f.Test.Header != nil || seesRules(f.Left) || seesRules(f.Right))
}

// stranded returns the sources that certainly have no acceptable walk to the target without entering a forbidden node.
func (w *walker) stranded(sources, target []network.Node, forbidden []bool) []network.Node {
	if len(sources) == 0 || w.budget <= 0 {
		return nil
	}
	if w.needsDistance {
		w.distance = w.distances(target)
	}
	waiting, left := w.setOf(sources), len(sources)
	isTarget, seen := w.setOf(target), map[place]bool{}
	var queue []place
	for _, n := range target {
		queue = append(queue, place{node: n, states: w.each(states{}, func(m *monitor.Monitor, _ monitor.State) monitor.State { return m.End() })})
	}
	for ; len(queue) > 0 && left > 0; queue = queue[1:] {
		if forbidden != nil && forbidden[queue[0].node] {
			continue
		}
		for _, from := range w.before(queue[0]) {
			if waiting[from.node] && w.accepts(from) {
				waiting[from.node] = false
				left--
			}
			if !w.topology.Node(from.node).Host && !isTarget[from.node] && !seen[from] {
				seen[from], queue = true, append(queue, from)
			}
		}
		if w.budget <= 0 || len(seen) > maxPlaces || slices.ContainsFunc(w.monitors, (*monitor.Monitor).Overflowed) {
			w.budget = min(w.budget, 0)
			return nil
		}
	}
	return slices.DeleteFunc(slices.Clone(sources), func(n network.Node) bool { return !waiting[n] || isTarget[n] })
}

// before returns the places one link earlier on a walk.
func (w *walker) before(at place) []place {
	ports := w.topology.Node(at.node).Ports
	places := make([]place, 0, len(ports))
	w.budget -= len(ports)
	for _, in := range ports {
		if in == at.out {
			continue
		}
		entered := w.each(at.states, func(m *monitor.Monitor, s monitor.State) monitor.State { return m.Enter(s, at.node, in, 0) })
		for _, out := range w.topology.Port(in).Feeders {
			from := place{node: w.topology.Port(out).Node}
			from.states = w.each(entered, func(m *monitor.Monitor, s monitor.State) monitor.State { return m.Leave(s, out) })
			if w.topology.NoHairpin && len(w.monitors) > 0 {
				from.out = out
			}
			places = append(places, from)
		}
	}
	return places
}

func (w *walker) each(s states, step func(*monitor.Monitor, monitor.State) monitor.State) states {
	for i, m := range w.monitors {
		s[i] = step(m, s[i])
	}
	return s
}

func (w *walker) accepts(start place) bool {
	fails := func(i int) bool {
		m := w.monitors[i]
		return m.Violated(m.Enter(start.states[i], start.node, network.NoPort, 0))
	}
	for i := 0; i < len(w.monitors); i += 2 {
		if exempt := fails(i); !exempt && fails(i+1) {
			return false
		}
	}
	return true
}

// distances returns, for each node, the fewest devices on a path from it to the target.
func (l *linter) distances(target []network.Node) []int {
	l.budget -= l.topology.Ports()
	return measure.Distances(l.topology, func(network.Port) bool { return true }, target)
}
