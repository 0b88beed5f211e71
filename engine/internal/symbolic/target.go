package symbolic

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// Target is where paths arrive, and are cut. With no node, it is every host and every way out of the network.
type Target []network.Node

// Has reports whether n is one of the nodes, which are sorted.
func (t Target) Has(n network.Node) bool {
	if len(t) == 1 {
		return t[0] == n
	}
	_, has := slices.BinarySearch(t, n)
	return has
}

// next returns the vertex that an edge leads to, or how it ends.
func (t Target) next(e *edge) vertexID {
	if len(t) == 0 && (End(e.to) == Received || End(e.to) == Exited) || e.in != network.NoPort && t.Has(e.node) {
		return vertexID(Arrived)
	}
	return e.to
}

// labelling is the order in which vertices get their labels: each after all that it leads to, but for cycles.
type labelling struct {
	*Graph
	target Target
	// A vertex has been found if it has the stamp, and is done if it has the next number.
	marks []uint64
	stamp uint64
	order []vertexID
	// cyclic is set if order has a cycle, so that one pass over it is not enough.
	cyclic bool
}

func (l *labelling) reset(g *Graph, target Target) {
	l.Graph, l.target = g, target
	l.stamp += 2
}

// discover sets order to the vertices, from id on, that have not been found before.
func (l *labelling) discover(id vertexID) {
	l.order, l.cyclic = l.order[:0], false
	if int(id) >= len(l.marks) || l.marks[id] < l.stamp {
		l.visit(id)
	}
}

func (l *labelling) visit(id vertexID) {
	edges := l.out(id)
	l.marks = fit(l.marks, len(l.vertices))
	l.marks[id] = l.stamp
	for i := range edges {
		switch next := l.target.next(&edges[i]); {
		case next < 0:
		case l.marks[next] < l.stamp:
			l.visit(next)
		case l.marks[next] == l.stamp:
			l.cyclic = true
		}
	}
	l.marks[id]++
	l.order = append(l.order, id)
}
