package hazard

import "slices"

// Node is a place in a [Graph], numbered from 0, or one of the ends.
type Node int32

// The ends of a path.
const (
	Good Node = -1 - iota
	Bad
	// Unsure is an end at which anything may happen.
	Unsure
)

type edge struct {
	to Node
	// The guard is lits[lo:hi].
	lo, hi int32
}

type node struct {
	// The node's edges are edges[lo:hi].
	lo, hi int32
	copies bool
	start  bool
	// cyclic is set if the node is on a cycle when guards are ignored. Its strongly connected component is scc.
	cyclic bool
	scc    int32

	// depth is one more than the node's depth on the current path, or zero. origin is the walk's origin there.
	depth, origin int32
	// The walk numbered walk has found nothing new from here for packets that arrive in round cleanFrom or later.
	// With cleanAsEntry, that holds only for those that have not been in the node's component before.
	walk, cleanFrom int32
	cleanAsEntry    bool
}

// Graph is every way that a packet can go in any mixture of old and new units. An edge can be taken while all
// of its guard holds. In every state, each node must have an edge that can be taken.
type Graph struct {
	// Policy labels the conflicts.
	Policy int
	// LoopsBad makes it harmful to come to a node twice.
	LoopsBad bool

	nodes     []node
	edges     []edge
	lits      []Lit
	starts    []Node
	hasCopies bool
	walks     int32
}

// Grow makes room for about so many nodes.
func (g *Graph) Grow(nodes int) {
	g.nodes = slices.Grow(g.nodes, nodes)
	g.edges = slices.Grow(g.edges, 2*nodes)
	g.lits = slices.Grow(g.lits, 2*nodes)
}

// Len returns the number of nodes.
func (g *Graph) Len() int { return len(g.nodes) }

// AddNode adds a node at which the packet takes any one edge.
func (g *Graph) AddNode() Node {
	g.nodes = append(g.nodes, node{})
	return Node(len(g.nodes) - 1)
}

// AddCopies adds a node at which a copy takes each edge, and harm is done only if it is done to all.
// Its edges have no guards, and the graph must be [Graph.LoopsBad].
func (g *Graph) AddCopies() Node {
	n := g.AddNode()
	g.nodes[n].copies, g.hasCopies = true, true
	return n
}

// AddEdge adds an edge. All the edges from one node must be added one after another.
func (g *Graph) AddEdge(from, to Node, guard ...Lit) {
	n := &g.nodes[from]
	if n.lo == n.hi {
		n.lo = int32(len(g.edges))
	}
	g.edges = append(g.edges, edge{to, int32(len(g.lits)), int32(len(g.lits) + len(guard))})
	g.lits = append(g.lits, guard...)
	n.hi = int32(len(g.edges))
}

// AddStart lets packets start at n.
func (g *Graph) AddStart(n Node) {
	if !g.nodes[n].start {
		g.nodes[n].start = true
		g.starts = append(g.starts, n)
	}
}

// Excuse stops packets from starting where they surely come to harm in w, and reports whether any start is left.
// If one of those is unsure in w, unsure ends no longer count.
func (g *Graph) Excuse(w Window) bool {
	latest := g.label(w, Good)
	g.starts = slices.DeleteFunc(g.starts, func(n Node) bool {
		g.nodes[n].start = latest[n] < w.First
		return !g.nodes[n].start
	})
	if slices.ContainsFunc(g.edges, func(e edge) bool { return e.to == Unsure }) {
		if latest = g.label(w, Bad); slices.ContainsFunc(g.starts, func(n Node) bool { return latest[n] >= w.First }) {
			for i, e := range g.edges {
				if e.to == Unsure {
					g.edges[i].to = Good
				}
			}
		}
	}
	return len(g.starts) > 0
}

func (g *Graph) out(n Node) []edge { return g.edges[g.nodes[n].lo:g.nodes[n].hi] }

func (g *Graph) guard(e edge) []Lit { return g.lits[e.lo:e.hi] }

// part is the hazard of the packets that begin at some nodes of a graph.
type part struct {
	*Graph
	roots []Node
	units []Unit
	size  int
}

func (p *part) Units() []Unit { return p.units }

func (p *part) Find(w Window, s *Scratch) {
	if p.hasCopies {
		p.findLostCopies(w, s)
	} else {
		p.findPaths(w, s)
	}
}
