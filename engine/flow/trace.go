package flow

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// Trace is every way that one packet can go.
type Trace struct {
	Paths []Path
	// Truncated is set if there are more than [MaxTracePaths]. Paths still has one for each place
	// where some path ends, and a loop if there is any.
	Truncated bool
}

// MaxTracePaths limits how many paths a [Trace] enumerates.
const MaxTracePaths = 64

// Trace lists the paths of the packet from a node.
func (g *Graph) Trace(from network.Node, in network.Port) Trace {
	var (
		trace  Trace
		leaves []*Outcome
		start  = g.Start(from, in)
		onPath = map[*Vertex]bool{}
		seen   = map[*Vertex]bool{}
		shown  = map[*Outcome]bool{}
		follow func(v *Vertex)
	)
	follow = func(v *Vertex) {
		onPath[v], seen[v] = true, true
		for leaf := range g.Next(v).Leaves() {
			leaves = append(leaves, leaf)
			full, ends := len(trace.Paths) >= MaxTracePaths, leaf.To == nil || onPath[leaf.To]
			switch {
			case full && (ends && shown[leaf] || !ends && seen[leaf.To]):
				trace.Truncated = true
			case ends:
				shown[leaf] = true
				trace.Paths = append(trace.Paths, g.Path(start, in, leaves))
			default:
				follow(leaf.To)
			}
			leaves = leaves[:len(leaves)-1]
		}
		onPath[v] = false
	}
	follow(start)
	return trace
}

// Route returns the leaves of a shortest walk from start whose last leaf is accepted by ends, or nil.
// It leaves only the vertices accepted by passes, which may be nil for all.
func (g *Graph) Route(start *Vertex, passes func(*Vertex) bool, ends func(at *Vertex, leaf *Outcome) bool) []*Outcome {
	type arrival struct {
		from *Vertex
		by   *Outcome
	}
	came := map[*Vertex]arrival{start: {}}
	for queue := []*Vertex{start}; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		if passes != nil && !passes(at) {
			continue
		}
		for leaf := range g.Next(at).Leaves() {
			if ends(at, leaf) {
				leaves := []*Outcome{leaf}
				for ; at != start; at = came[at].from {
					leaves = append(leaves, came[at].by)
				}
				slices.Reverse(leaves)
				return leaves
			}
			if _, known := came[leaf.To]; leaf.To != nil && !known {
				came[leaf.To] = arrival{at, leaf}
				queue = append(queue, leaf.To)
			}
		}
	}
	return nil
}

// Cycle returns the leaves of a walk from start that ends in a loop, or nil. Passes is as for [Graph.Route].
func (g *Graph) Cycle(start *Vertex, passes func(*Vertex) bool) []*Outcome {
	var (
		leaves []*Outcome
		onPath = map[*Vertex]bool{}
		follow func(v *Vertex) bool
	)
	follow = func(v *Vertex) bool {
		if open, seen := onPath[v]; seen || passes != nil && !passes(v) {
			return open
		}
		onPath[v] = true
		for leaf := range g.Next(v).Leaves() {
			leaves = append(leaves, leaf)
			if leaf.Fate == Looped || leaf.To != nil && follow(leaf.To) {
				return true
			}
			leaves = leaves[:len(leaves)-1]
		}
		onPath[v] = false
		return false
	}
	if follow(start) {
		return leaves
	}
	return nil
}
