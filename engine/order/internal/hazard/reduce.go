package hazard

import "slices"

// Hazards cuts a finished graph into the smallest independent hazards it can find, and appends them to list.
// Small hazards give short conflicts, and need checking again only when one of their own units moves.
// The graph is used up.
func (g *Graph) Hazards(list []Hazard, s *Scratch) []Hazard {
	reach := g.analyse()
	if !g.hasCopies {
		g.shortcut(reach)
	}
	g.starts = slices.DeleteFunc(g.starts, func(n Node) bool { return !reach[n].harm })
	switch {
	case len(g.starts) == 0:
		return list
	case len(g.starts) == 1 && g.LoopsBad && !g.hasCopies && reach[g.starts[0]].escape:
		return g.split(list, s)
	}
	members := slices.Clone(g.starts)
	seen := make([]bool, len(g.nodes))
	for _, n := range members {
		seen[n] = true
	}
	for i := 0; i < len(members); i++ {
		for _, e := range g.out(members[i]) {
			if e.to >= 0 && !seen[e.to] {
				seen[e.to] = true
				members = append(members, e.to)
			}
		}
	}
	return append(list, g.newPart(g.starts, members, s))
}

// prospects tells what can follow a node when guards are ignored.
type prospects struct {
	// harm is a bad or unsure end, or a forbidden loop. escape is a good or unsure end.
	harm, escape bool
	index, low   int32
	open         bool
}

// analyse finds the strongly connected components, by Tarjan's method, and each node's prospects.
func (g *Graph) analyse() []prospects {
	all := make([]prospects, len(g.nodes))
	stack := make([]Node, 0, len(g.nodes))
	count := int32(0)
	var visit func(n Node)
	visit = func(n Node) {
		count++
		all[n] = prospects{index: count, low: count, open: true}
		base := len(stack)
		stack = append(stack, n)
		for _, e := range g.out(n) {
			if e.to >= 0 && all[e.to].index == 0 {
				visit(e.to)
			}
			if e.to >= 0 && all[e.to].open {
				all[n].low = min(all[n].low, all[e.to].low)
			}
		}
		if all[n].low == all[n].index {
			g.closeComponent(stack[base:], all)
			stack = stack[:base]
		}
	}
	for _, n := range g.starts {
		if all[n].index == 0 {
			visit(n)
		}
	}
	return all
}

func (g *Graph) closeComponent(members []Node, all []prospects) {
	var harm, escape, cyclic bool
	for _, n := range members {
		edges := g.out(n)
		for i, e := range edges {
			switch {
			case e.to < 0:
				harm, escape = harm || e.to != Good, escape || e.to != Bad
			case all[e.to].open:
				cyclic = true
			case g.nodes[e.to].start && !g.hasCopies:
				// What follows is found from that start, with a shorter conflict.
				edges[i].to, escape = Good, true
			default:
				harm, escape = harm || all[e.to].harm, escape || all[e.to].escape
			}
		}
	}
	for _, n := range members {
		all[n].harm, all[n].escape, all[n].open = harm || cyclic && g.LoopsBad, escape || cyclic && !g.LoopsBad, false
		g.nodes[n].cyclic, g.nodes[n].scc = cyclic, int32(members[0])
	}
}

// shortcut ends each path as soon as its fate is certain.
func (g *Graph) shortcut(reach []prospects) {
	for i, e := range g.edges {
		switch {
		case e.to < 0:
		case !reach[e.to].harm:
			g.edges[i].to = Good
		case !reach[e.to].escape:
			g.edges[i].to = Bad
		}
	}
}

// split cuts the graph at the nodes that every good path passes. A packet that does not get to such a node has come
// to harm already, so what follows it must be safe whatever went before. An edge back across one closes a loop.
func (g *Graph) split(list []Hazard, s *Scratch) []Hazard {
	spine := g.spine()
	onSpine := make([]int32, len(g.nodes))
	for i, n := range spine {
		onSpine[n] = int32(i)
	}
	// segment is one more than the spine position at which a node's segment begins.
	segment := make([]int32, len(g.nodes))
	members := make([]Node, 0, len(g.nodes))
	begin, farthest, end := int32(0), int32(0), int32(len(spine))
	for i := range end {
		next := len(members)
		members, segment[spine[i]] = append(members, spine[i]), begin+1
		for ; next < len(members); next++ {
			for _, e := range g.out(members[next]) {
				switch {
				case e.to == Bad:
				case e.to < 0:
					farthest = end
				case onSpine[e.to] > 0:
					farthest = max(farthest, onSpine[e.to])
				case segment[e.to] == 0:
					members, segment[e.to] = append(members, e.to), begin+1
				}
			}
		}
		if farthest > i+1 {
			continue
		}
		if g.seal(members, segment) {
			list = append(list, g.newPart(spine[begin:begin+1], members, s))
		}
		begin, members = i+1, members[:0]
	}
	return list
}

// seal ends the edges that leave a segment, and reports whether harm is possible within it.
func (g *Graph) seal(members []Node, segment []int32) (risky bool) {
	for _, n := range members {
		edges := g.out(n)
		for i := range edges {
			to := &edges[i].to
			switch {
			case *to < 0:
			case segment[*to] == 0:
				*to = Good
			case segment[*to] < segment[n]:
				*to = Bad
			}
			risky = risky || *to == Bad || *to == Unsure || *to >= 0 && g.nodes[n].cyclic
		}
	}
	return risky
}

// spine returns some path from the only start to an end that is not bad.
func (g *Graph) spine() []Node {
	path := make([]Node, 0, len(g.nodes))
	seen := make([]bool, len(g.nodes))
	var follow func(n Node) bool
	follow = func(n Node) bool {
		if n < 0 || seen[n] {
			return n == Good || n == Unsure
		}
		seen[n], path = true, append(path, n)
		for _, e := range g.out(n) {
			if follow(e.to) {
				return true
			}
		}
		path = path[:len(path)-1]
		return false
	}
	follow(g.starts[0])
	return path
}

func (g *Graph) newPart(roots, members []Node, s *Scratch) *part {
	lits := s.path
	for _, n := range members {
		if !g.hasCopies {
			g.weaken(n)
		}
		for _, e := range g.out(n) {
			for _, l := range g.guard(e) {
				lits = append(lits, Old(l.Unit()))
			}
		}
	}
	s.path = lits[:0]
	return &part{Graph: g, roots: roots, units: s.distinct(lits, false), size: len(members)}
}

// weaken drops a literal from a guard if, where it fails, the packet goes the same way or comes to harm anyway.
func (g *Graph) weaken(n Node) {
	const widest = 64
	edges := g.out(n)
	if len(edges) > widest {
		return
	}
	for _, other := range edges {
		if other.hi-other.lo != 1 {
			continue
		}
		needless := g.lits[other.lo].Not()
		for i, e := range edges {
			if at := slices.Index(g.guard(e), needless); at >= 0 && (other.to == Bad || other.to == e.to) {
				g.guard(e)[at] = g.lits[e.hi-1]
				edges[i].hi--
			}
		}
	}
}
