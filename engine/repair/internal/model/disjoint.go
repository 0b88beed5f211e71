package model

import "github.com/interlock-net/interlock/engine/repair/internal/circuit"

// addedCost makes a flow prefer any detour over edges in use to one more added edge.
const addedCost = 1 << 16

func (j *Judge) hasPaths(source Vertex) bool {
	// Hosts on one device share their answer.
	if site := j.SiteOf(source); j.Places[source].Role == Sender && site.End-site.First == 1 && j.config.On[site.First] {
		source = j.Head(source, site.First)
	}
	if source < 0 {
		return false
	}
	if j.marks[source] == unseen {
		j.marks[source] = bad
		if _, ok := j.disjointFlow(j.config, j.goal, source, false); ok {
			j.marks[source] = good
		}
	}
	return j.marks[source] == good
}

// DisjointRoutes returns the fewest edges to add so that a source has the paths that a [Disjoint] goal asks for,
// or false if there are none. It looks at links alone, so where a node has several sites the count is only a lower bound.
func (j *Judge) DisjointRoutes(c Config, goal *Goal, source Vertex) ([]Edge, bool) {
	return j.disjointFlow(c, goal, source, true)
}

func (j *Judge) disjointFlow(c Config, goal *Goal, source Vertex, mayAdd bool) (added []Edge, ok bool) {
	places, edges := j.linksFrom(c, goal, source, mayAdd)
	j.Work += 8*len(edges) + len(places)
	sink := j.Nodes + len(j.Places)
	j.circuit.Reset(sink + 1)
	if j.Arrives(source, goal.Target) {
		return nil, true
	}
	arcs := make([]circuit.Arc, len(edges))
	for i, s := range edges {
		to, capacity, cost := j.Links[s.by].To, 1, 1
		if j.Places[s.from].Role != Device || to < 0 || j.Places[to].Role == Receiver {
			capacity = circuit.Unlimited
		}
		if to >= 0 && j.Places[to].Role == Segment {
			capacity = int(j.SiteOf(to).End - j.SiteOf(to).First)
		}
		if !c.On[s.by] && capacity == 1 {
			cost = addedCost
		}
		head := sink
		if !j.Arrives(to, goal.Target) {
			head = j.junction(to)
		}
		arcs[i] = j.circuit.Add(j.junction(s.from), head, capacity, cost)
	}
	if j.circuit.Send(j.junction(source), sink, goal.Limit) < goal.Limit {
		return nil, false
	}
	for i, s := range edges {
		// An edge that several paths may share was free, and is left to the goal of delivery.
		if to := j.Links[s.by].To; !c.On[s.by] && j.circuit.Flow(arcs[i]) > 0 && to >= 0 && j.Places[to].Role == Device {
			added = append(added, s.by)
		}
	}
	return added, true
}

// junction merges the places of one device, which share its links.
func (j *Judge) junction(v Vertex) int {
	if j.Places[v].Role == Device {
		return int(j.Places[v].Node)
	}
	return j.Nodes + int(v)
}

// linksFrom returns the places that the source may get to, and one edge for each port that they may use.
func (j *Judge) linksFrom(c Config, goal *Goal, source Vertex, mayAdd bool) (places []Vertex, edges []step) {
	seen := make([]bool, len(j.Places))
	seen[source], places = true, []Vertex{source}
	var byPort map[int32]int
	if j.shared {
		byPort = map[int32]int{}
	}
	for i := 0; i < len(places); i++ {
		v := places[i]
		site := j.SiteOf(v)
		for e := site.First; e < site.End; e++ {
			to := j.Head(v, e)
			arrives := j.Arrives(to, goal.Target)
			if !c.On[e] && (!mayAdd || c.Locked[e]) || to < 0 && !arrives {
				continue
			}
			if !arrives && !seen[to] {
				seen[to], places = true, append(places, to)
			}
			if port := j.Links[e].Port; byPort != nil && j.Places[v].Role == Device {
				if k, known := byPort[port]; known {
					if c.On[e] {
						edges[k] = step{v, e}
					}
					continue
				}
				byPort[port] = len(edges)
			}
			edges = append(edges, step{v, e})
		}
	}
	return places, edges
}

// sharesNodes reports whether some device has several places.
func (g *Graph) sharesNodes() bool {
	seen := make([]bool, g.Nodes)
	for _, place := range g.Places {
		if place.Role == Device {
			if seen[place.Node] {
				return true
			}
			seen[place.Node] = true
		}
	}
	return false
}

// acrossCut returns the unused edges that would widen the source's narrowest cut.
func (j *Judge) acrossCut(source Vertex) []Edge {
	unused := func(e Edge) bool { return !j.config.On[e] }
	places := j.Reached(j.config, []Vertex{source}, j.goal.Target)
	if j.shared {
		return j.within(places, unused)
	}
	j.disjointFlow(j.config, j.goal, source, false)
	var near []Vertex
	for _, v := range places {
		if !j.Arrives(v, j.goal.Target) && j.circuit.SourceSide(j.junction(v)) {
			near = append(near, v)
		}
	}
	return j.within(near, func(e Edge) bool {
		to := j.Links[e].To
		return unused(e) && (to < 0 || !j.circuit.SourceSide(j.junction(to)))
	})
}
