package hazard

import "math"

const (
	// maxExactSteps limits the search that may enumerate paths.
	maxExactSteps = 1 << 20
	independent   = math.MaxInt32
)

// walk searches depth first for paths that end badly. Time never runs backwards on a path:
// its rounds do not decrease, and a unit that it has met new stays new.
type walk struct {
	*part
	Window
	*Scratch
	// exact makes the walk explore a node again if the way there kept it from taking some edge.
	// Without it the walk takes linear time, and sets cut if it may have missed something.
	exact, cut bool
	known      int
	stopAt     int64
	// origin is the length that path had at the last node where packets can start.
	origin int32
}

// position is where a path stands.
type position struct {
	node         Node
	round, depth int32
	// entry is the depth at which the path came into the node's strongly connected component.
	entry int32
}

func (p *part) findPaths(window Window, s *Scratch) {
	w := walk{part: p, Window: window, Scratch: s, known: len(s.Found)}
	w.run()
	if !w.cut || w.found() {
		return
	}
	w.exact = true
	if w.run(); s.Steps > w.stopAt && !w.found() {
		var changing []Unit
		for _, u := range p.units {
			if w.First <= w.Round[u] && w.Round[u] <= w.Last {
				changing = append(changing, u)
			}
		}
		s.reportCrowd(p.Policy, changing)
	}
}

func (w *walk) found() bool { return len(w.Found) > w.known }

func (w *walk) run() {
	w.walks++
	w.stopAt = math.MaxInt64
	if w.exact {
		w.stopAt = w.Steps + maxExactSteps
	}
	for _, root := range w.roots {
		w.visit(position{node: root, round: w.First})
	}
}

// visit explores what follows a position. It returns the least depth of the path so far on which the result depends.
func (w *walk) visit(at position) int32 {
	n := &w.nodes[at.node]
	if n.walk == w.walks && n.cleanFrom <= at.round && (!n.cleanAsEntry || at.depth == at.entry) || w.Steps > w.stopAt {
		return independent
	}
	outer := w.origin
	if n.start || at.depth == 0 {
		w.origin = int32(len(w.path))
	}
	n.depth, n.origin = at.depth+1, w.origin
	depends := int32(independent)
	for _, e := range w.out(at.node) {
		w.Steps++
		from, until := w.span(w.guard(e))
		switch {
		case from > until:
		case at.round <= until:
			depends = min(depends, w.take(at, e, max(from, at.round)))
		case w.LoopsBad && n.cyclic:
			// Another way here may have taken this edge in time, and so be about to close a loop.
			w.cut, depends = true, min(depends, at.entry)
		}
	}
	n.depth, w.origin = 0, outer
	if !w.exact || w.found() {
		depends = independent
	}
	if depends < at.depth {
		return depends
	}
	n.walk, n.cleanFrom, n.cleanAsEntry = w.walks, at.round, w.LoopsBad && depends != independent
	return independent
}

func (w *walk) take(at position, e edge, round int32) int32 {
	guard := w.guard(e)
	for _, l := range guard {
		if met := w.newAt[l.Unit()]; met > 0 && !l.IsNew() {
			w.cut = true
			if w.LoopsBad {
				return min(met-1, at.entry)
			}
			return met - 1
		}
	}
	for _, l := range guard {
		if l.IsNew() && w.newAt[l.Unit()] == 0 {
			w.newAt[l.Unit()] = at.depth + 1
		}
	}
	w.path = append(w.path, guard...)
	depends := w.arrive(at, e.to, round)
	w.path = w.path[:len(w.path)-len(guard)]
	for _, l := range guard {
		if w.newAt[l.Unit()] == at.depth+1 {
			w.newAt[l.Unit()] = 0
		}
	}
	return depends
}

func (w *walk) arrive(from position, to Node, round int32) int32 {
	switch {
	case to == Good:
	case to < 0:
		w.harm(w.origin, to == Unsure)
	case w.nodes[to].depth == 0:
		next := position{to, round, from.depth + 1, from.entry}
		if w.nodes[to].scc != w.nodes[from.node].scc {
			next.entry = next.depth
		}
		return w.visit(next)
	case w.LoopsBad:
		w.harm(w.nodes[to].origin, false)
	default:
		return w.nodes[to].depth - 1
	}
	return independent
}

// harm reports the current path from one of its literals on. It lets the walk go on for a time that is linear
// in the size of the graph, since each further conflict saves a whole check later.
func (w *walk) harm(origin int32, doubtful bool) {
	switch {
	case w.First < w.Last:
		w.stopAt = 0
	case !w.found():
		w.stopAt = w.Steps + 64*int64(w.size)
	}
	w.report(w.Policy, w.path[origin:], doubtful)
}
