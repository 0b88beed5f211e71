package hazard

import "slices"

// label returns, for each node, the last round of w in which a packet there can still be brought to harm,
// or a round before w if there is none. It takes no account of a unit being met twice within one round.
// An unsure end counts as the given one.
func (g *Graph) label(w Window, unsure Node) []int32 {
	latest := make([]int32, len(g.nodes))
	for n := range latest {
		// Going round for ever keeps the first value.
		if latest[n] = w.First - 1; g.LoopsBad {
			latest[n] = w.Last
		}
	}
	for changed := true; changed; {
		changed = false
		for n, was := range slices.Backward(latest) {
			if latest[n] = g.relabel(Node(n), w, latest, unsure); latest[n] != was {
				changed = true
			}
		}
	}
	return latest
}

func (g *Graph) relabel(n Node, w Window, latest []int32, unsure Node) int32 {
	least, most := w.Last, w.First-1
	for _, e := range g.out(n) {
		if e.to == Unsure {
			e.to = unsure
		}
		round := g.latestBy(n, e, w, latest)
		least, most = min(least, round), max(most, round)
	}
	if g.nodes[n].copies {
		return least
	}
	return most
}

func (g *Graph) latestBy(n Node, e edge, w Window, latest []int32) int32 {
	from, until := w.span(g.guard(e))
	if from > until || e.to == Good {
		return w.First - 1
	}
	if e.to < 0 {
		return until
	}
	if g.nodes[n].cyclic && g.nodes[n].scc == g.nodes[e.to].scc {
		// Coming to a node twice is a loop even if the way has closed since, so time is ignored on cycles.
		return latest[e.to]
	}
	if until = min(until, latest[e.to]); until < from {
		return w.First - 1
	}
	return until
}

// findLostCopies reports a way to bring every copy to harm.
func (p *part) findLostCopies(w Window, s *Scratch) {
	latest := p.label(w, Bad)
	s.Steps += int64(len(p.edges))
	for _, root := range p.roots {
		if latest[root] < w.First {
			continue
		}
		var lits []Lit
		doubtful := false
		seen := map[Node]bool{root: true}
		for queue := []Node{root}; len(queue) > 0; queue = queue[1:] {
			for _, e := range p.out(queue[0]) {
				if p.latestBy(queue[0], e, w, latest) < w.First {
					continue
				}
				lits, doubtful = append(lits, p.guard(e)...), doubtful || e.to == Unsure
				if e.to >= 0 && !seen[e.to] {
					seen[e.to], queue = true, append(queue, e.to)
				}
				if !p.nodes[queue[0]].copies {
					break
				}
			}
		}
		s.report(p.Policy, lits, doubtful)
		c := &s.Found[len(s.Found)-1]
		// The labels do not show that the copies can meet a unit in both its states.
		c.Doubtful = c.Doubtful || slices.ContainsFunc(c.Old, func(u Unit) bool { return slices.Contains(c.New, u) })
	}
}
