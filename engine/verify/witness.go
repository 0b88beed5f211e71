package verify

import (
	"fmt"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Summary returns one line that names a finding's policy, a packet, its path and what is wrong.
func (v *Verifier) Summary(f Finding) string {
	var line strings.Builder
	if f.Kind == Unknown {
		fmt.Fprintf(&line, "policy %s is undecided: ", f.Policy)
	} else {
		fmt.Fprintf(&line, "policy %s is violated (%s): ", f.Policy, f.Kind)
	}
	if f.Packet != nil {
		fmt.Fprintf(&line, "packet %s", v.topology.Fields.FormatPacket(f.Packet))
		if len(f.Path.Hops) > 0 {
			fmt.Fprintf(&line, " goes %s", f.Path)
		}
		line.WriteString(": ")
	}
	line.WriteString(f.Reason)
	if f.Transient {
		line.WriteString(", until changes have drained")
	}
	return line.String()
}

func (w *worker) targetName(g *goal) string {
	names := make([]string, len(g.target))
	for i, n := range g.target {
		names[i] = w.topology.Node(n).Name
	}
	return strings.Join(names, " or ")
}

// show gives a finding its packet, path and reason. The path is found by package flow, apart from the labels.
func (w *worker) show(t *tally, f *Finding) {
	g, a, world := t.goal, t.aspect, w.store.World(store.After)
	if f.Packet = t.witness.packet; f.Packet == nil {
		if f.Reason = "no packet is in question"; a.method == givenUp {
			f.Reason = ErrTooComplex.Error()
		}
		return
	}
	var state flow.State = store.Settled{World: world}
	if t.transient {
		state = world
	}
	graph, at := flow.NewGraph(state, f.Packet), t.witness.at
	start := graph.Start(at.Node, at.In)
	var leaves []*flow.Outcome
	switch a.method {
	case mustEnd:
		leaves = graph.Cycle(start, g.passes)
		if p := t.witness.lapped(leaves); p != nil {
			f.Packet, graph = p, flow.NewGraph(state, p)
			start = graph.Start(at.Node, at.In)
			leaves = graph.Cycle(start, g.passes)
		}
	case mustArrive:
		leaves = g.routeAstray(graph, start)
	case mayBeLost:
		leaves = routeToHole(graph, start, t.culprit)
	case mayBeUnknown:
		leaves = g.routeTo(graph, start, flow.Uncertain)
	case monitored:
		watch := w.watchOf(a)
		if a.watches.NeedsDistance() {
			watch.current = w.distancesTo(g, world)
		}
		leaves, f.Reason = watch.Search(graph, start, at.In, g.target), watch.Reason()
	case exists:
		f.Reason = "no packet in question has a path that arrives and meets every condition"
	case delivers:
		f.Reason = "no packet arrives with this header"
	case disjoint, balanced, measurable:
		f.Reason = g.shortfall(a, graph, start)
	default:
	}
	if leaves == nil {
		leaves = g.anyRoute(graph, start)
	}
	if f.Path = graph.Path(start, at.In, leaves); f.Reason == "" {
		f.Reason = f.Path.Reason
	}
}

// lapped returns the header with which a loop last comes back to where it started, if that is another witness.
// Devices that rewrite MAC addresses would otherwise make every loop take two laps to show.
func (w *witness) lapped(leaves []*flow.Outcome) packet.Packet {
	for _, leaf := range slices.Backward(leaves) {
		if to := leaf.To; to != nil && to.Node == w.at.Node && !slices.Equal(to.Packet, w.packet) && w.alike.Contains(to.Packet) {
			return to.Packet
		}
	}
	return nil
}

func (g *goal) passes(v *flow.Vertex) bool { return !g.target.Has(v.Node) }

func (g *goal) arrives(leaf *flow.Outcome) bool {
	if len(g.target) == 0 {
		return leaf.Fate == flow.Delivered || leaf.Fate == flow.Exited
	}
	return leaf.To != nil && g.target.Has(leaf.To.Node)
}

func (g *goal) routeTo(graph *flow.Graph, start *flow.Vertex, fate flow.Fate) []*flow.Outcome {
	return graph.Route(start, g.passes, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf.Fate == fate })
}

// anyRoute returns a walk that arrives if there is one, and otherwise any.
func (g *goal) anyRoute(graph *flow.Graph, start *flow.Vertex) []*flow.Outcome {
	leaves := graph.Route(start, g.passes, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return g.arrives(leaf) })
	if leaves == nil {
		leaves = graph.Route(start, nil, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf.To == nil })
	}
	if leaves == nil {
		leaves = graph.Cycle(start, nil)
	}
	return leaves
}

// routeToHole returns a walk into a black hole, at the culprit if the packet gets there.
func routeToHole(graph *flow.Graph, start *flow.Vertex, culprit symbolic.Culprit) []*flow.Outcome {
	for _, anywhere := range []bool{false, true} {
		var miss *flow.Outcome
		leaves := graph.Route(start, nil, func(at *flow.Vertex, leaf *flow.Outcome) bool {
			if leaf.To == nil {
				return leaf.Fate == flow.DeadPort && (anywhere || at.Node == culprit.Node && leaf.Out == culprit.Out)
			}
			for next := range graph.Next(leaf.To).Leaves() {
				if next.Fate == flow.NoRule && (anywhere || leaf.To.Node == culprit.Node && culprit.Out == network.NoPort) {
					miss = next
					return true
				}
			}
			return false
		})
		if miss != nil {
			return append(leaves, miss)
		} else if leaves != nil {
			return leaves
		}
	}
	return nil
}

// routeAstray returns a walk that does not arrive, and on which no other copy is sure to.
func (g *goal) routeAstray(graph *flow.Graph, start *flow.Vertex) []*flow.Outcome {
	sure := map[*flow.Vertex]bool{}
	var arrives func(o *flow.Outcome) bool
	fails := func(o *flow.Outcome) bool { return !arrives(o) }
	arrives = func(o *flow.Outcome) bool {
		switch {
		case len(o.Branches) == 0:
			return g.arrives(o) || o.Fate == flow.Uncertain || sure[o.To]
		case o.Copies:
			return slices.ContainsFunc(o.Branches, arrives)
		}
		return !slices.ContainsFunc(o.Branches, fails)
	}
	vertices := slices.Collect(graph.Reachable(start))
	for grown := true; grown; {
		grown = false
		for _, v := range slices.Backward(vertices) {
			if !sure[v] && arrives(graph.Next(v)) {
				sure[v], grown = true, true
			}
		}
	}
	var leaves []*flow.Outcome
	for at, seen := start, map[*flow.Vertex]bool{}; at != nil && !seen[at] && !sure[at]; {
		o := graph.Next(at)
		for len(o.Branches) > 0 {
			o = o.Branches[slices.IndexFunc(o.Branches, fails)]
		}
		seen[at] = true
		leaves, at = append(leaves, o), o.To
	}
	return leaves
}
