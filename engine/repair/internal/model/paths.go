package model

import "slices"

// settles reports whether every branch from v arrives. A copy on a cycle may be judged before the one that
// arrives has been found, so the search is repeated until it learns no more.
func (j *Judge) settles(v Vertex) bool {
	for known := -1; !j.delivers(v); {
		if !j.copies || !j.cyclic {
			return false
		}
		found := 0
		for _, m := range j.marks {
			if m == good {
				found++
			}
		}
		if found == known {
			return false
		}
		known = found
		for i, m := range j.marks {
			if m == bad {
				j.marks[i] = unseen
			}
		}
	}
	return true
}

func (j *Judge) delivers(v Vertex) bool {
	if arrives := j.Arrives(v, j.goal.Target); arrives || v < 0 {
		return arrives
	}
	if m := j.marks[v]; m != unseen {
		j.cyclic = j.cyclic || m == open
		return m == good
	}
	j.marks[v] = open
	site, sender, ok := j.SiteOf(v), j.Places[v].Role == Sender, false
	j.Work += int(site.End - site.First)
	for e := site.First; e < site.End; e++ {
		if on := j.config.On[e]; on || sender {
			if ok = on && j.delivers(j.Head(v, e)); ok == site.Copies {
				break
			}
		}
	}
	j.marks[v] = bad
	if ok {
		j.marks[v] = good
	}
	return ok
}

// undelivered follows one failing branch at each choice, and every copy.
func (j *Judge) undelivered(source Vertex) []Edge {
	var clause []Edge
	places := []Vertex{source}
	follow := func(v Vertex) {
		if v >= 0 && !slices.Contains(places, v) {
			places = append(places, v)
		}
	}
	for i := 0; i < len(places); i++ {
		v := places[i]
		site := j.SiteOf(v)
		if e, ok := j.failingBranch(v); ok && !site.Copies {
			if !j.config.On[e] {
				return append(clause, e)
			}
			if j.Places[v].Role != Sender {
				clause = append(clause, e)
			}
			follow(j.Head(v, e))
			continue
		}
		for e := site.First; e < site.End; e++ {
			if j.config.On[e] {
				follow(j.Head(v, e))
			} else {
				clause = append(clause, e)
			}
		}
	}
	return clause
}

func (j *Judge) failingBranch(v Vertex) (Edge, bool) {
	site := j.SiteOf(v)
	for e := site.First; e < site.End; e++ {
		if on := j.config.On[e]; on && !j.settles(j.Head(v, e)) || !on && j.Places[v].Role == Sender {
			return e, true
		}
	}
	return 0, false
}

// explore leaves in j.path the steps to the first thing that found accepts. It remembers its answer in mark.
func (j *Judge) explore(v Vertex, mark *mark, found func(next Vertex) bool) bool {
	if *mark != unseen {
		j.cyclic = j.cyclic || *mark == open
		return *mark == bad
	}
	*mark = open
	site := j.SiteOf(v)
	j.Work += int(site.End - site.First)
	for e := site.First; e < site.End; e++ {
		if !j.config.On[e] {
			continue
		}
		j.path = append(j.path, step{v, e})
		if found(j.Head(v, e)) {
			*mark = bad
			return true
		}
		j.path = j.path[:len(j.path)-1]
	}
	*mark = good
	return false
}

func (j *Judge) arrivesBadly(v Vertex, stage int) bool {
	if v >= 0 {
		stage = j.goal.Advance(stage, &j.Places[v])
	}
	if arrives := j.Arrives(v, j.goal.Target); arrives || v < 0 {
		return arrives && j.goal.Forbids(stage)
	}
	return j.explore(v, &j.marks[stage*len(j.Places)+int(v)], func(next Vertex) bool { return j.arrivesBadly(next, stage) })
}

func (j *Judge) loops(v Vertex) bool {
	return v >= 0 && (j.marks[v] == open || j.explore(v, &j.marks[v], j.loops))
}

func (j *Judge) findsHole(v Vertex) bool {
	return j.explore(v, &j.marks[v], func(next Vertex) bool {
		return j.Places[v].Role != Sender && j.IsHole(j.config, next) || next >= 0 && j.findsHole(next)
	})
}

// IsHole reports whether a packet that a device sends to v is lost there.
func (g *Graph) IsHole(c Config, v Vertex) bool {
	if v < 0 {
		return v == Lost
	}
	empty := true
	for e := range c.Used(g.SiteOf(v)) {
		if empty = false; g.Links[e].To == Unrouted {
			return true
		}
	}
	return empty && g.SiteOf(v).Miss
}

// witness returns the clause of j.path, less any beginning that another source makes needless.
func (j *Judge) witness() []Edge {
	if len(j.path) == 0 {
		return nil
	}
	last := j.path[len(j.path)-1]
	end := j.Head(last.from, last.by)
	start := 0
	if j.goal.Kind == Acyclic || j.goal.Kind == Whole {
		cycle := slices.IndexFunc(j.path, func(s step) bool { return s.from == end })
		for i, s := range j.path {
			if slices.Contains(j.goal.Sources, s.from) {
				start = i
			}
		}
		if j.goal.Kind == Acyclic {
			start = min(start, cycle)
		}
	}
	var clause []Edge
	for _, s := range j.path[start:] {
		clause = append(clause, s.by)
	}
	if j.goal.Kind == Whole && end >= 0 {
		clause = append(clause, j.within([]Vertex{end}, func(Edge) bool { return true })...)
	}
	return clause
}
