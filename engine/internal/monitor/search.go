package monitor

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
)

// maxWalks bounds a search. Past it the monitor overflows.
const maxWalks = 1 << 21

// edge is a way to leave a vertex.
type edge struct {
	from *flow.Vertex
	leaf *flow.Outcome
}

// walk is the end of a walk, read up to but not including the entry into its first vertex.
type walk struct {
	edge
	state State
	rest  *walk
}

// Search returns the leaves of a shortest walk from start that is within the aspect's scope and violates it, or nil.
// A walk is cut on entering a node of target; with no target, it arrives by reaching a host or leaving the network.
// It may go round a cycle before it ends. One that never ends, or meets something unknown, is in neither scope.
func (m *Monitor) Search(g *flow.Graph, start *flow.Vertex, in network.Port, target []network.Node) []*flow.Outcome {
	type label struct {
		at    *flow.Vertex
		state State
	}
	var queue []*walk
	seen := map[label]bool{}
	extend := func(e edge, s State, rest *walk) {
		if e.leaf.Out != network.NoPort {
			s = m.Leave(s, e.leaf.Out)
		}
		for _, step := range slices.Backward(e.leaf.Steps) {
			s = m.Table(s, step.Table)
		}
		if l := (label{e.from, s}); !seen[l] {
			seen[l] = true
			queue = append(queue, &walk{e, s, rest})
		}
	}
	enter := func(s State, v *flow.Vertex, in network.Port) State {
		return m.Enter(s, v.Node, in, m.Passes(v.Packet))
	}

	into, ends := explore(g, start, target)
	for _, e := range ends[m.aspect.Scope] {
		s := m.End()
		if e.leaf.To != nil {
			s = enter(s, e.leaf.To, e.leaf.In)
		}
		extend(e, s, nil)
	}
	for ; len(queue) > 0; queue = queue[1:] {
		w := queue[0]
		if w.from == start && m.Violated(enter(w.state, start, in)) {
			var leaves []*flow.Outcome
			for ; w != nil; w = w.rest {
				leaves = append(leaves, w.leaf)
			}
			return leaves
		}
		if len(seen) > maxWalks {
			m.overflowed = true
			break
		}
		for _, e := range into[w.from] {
			extend(e, enter(w.state, w.from, e.leaf.In), w)
		}
	}
	return nil
}

// explore returns the edges into each vertex after start and, by scope, those with which walks end.
func explore(g *flow.Graph, start *flow.Vertex, target []network.Node) (into map[*flow.Vertex][]edge, ends [2][]edge) {
	into = map[*flow.Vertex][]edge{start: nil}
	for queue := []*flow.Vertex{start}; len(queue) > 0; queue = queue[1:] {
		for leaf := range g.Next(queue[0]).Leaves() {
			e := edge{queue[0], leaf}
			switch {
			case leaf.To != nil && slices.Contains(target, leaf.To.Node),
				len(target) == 0 && (leaf.Fate == flow.Delivered || leaf.Fate == flow.Exited):
				ends[Arriving] = append(ends[Arriving], e)
			case leaf.To != nil:
				if _, known := into[leaf.To]; !known {
					queue = append(queue, leaf.To)
				}
				into[leaf.To] = append(into[leaf.To], e)
			case leaf.Fate != flow.Looped && leaf.Fate != flow.Uncertain:
				ends[Stray] = append(ends[Stray], e)
			}
		}
	}
	return into, ends
}
