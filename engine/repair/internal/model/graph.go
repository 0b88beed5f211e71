// Package model states the repair of one class of packets as a problem on a plain graph, and judges its solutions.
package model

import (
	"iter"
	"slices"
)

// Vertex is a place where a packet can be or, if negative, a way in which its path ends.
type Vertex int32

// The ends of a path.
const (
	Dropped Vertex = -1 - iota
	// Lost is a failed or unconnected port.
	Lost
	// Unrouted is a branch that finds no rule in a later table.
	Unrouted
	Exited
	Unknown
)

// Edge is a way out of a site. It is either in use or could be.
type Edge int32

// Role is what a place is.
type Role uint8

// The roles.
const (
	Device Role = iota
	// Sender is a host that sends. Its edges are never added, and one that is removed drops what is sent on it.
	Sender
	Receiver
	// Segment is a link that copies a packet to several peers.
	Segment
)

// Place describes a vertex.
type Place struct {
	Role Role
	Node int32
	Site int32
	// In is the port of arrival, if that matters.
	In int32
}

// Site is one forwarding decision, which several places may share. Its edges are First up to End.
type Site struct {
	First, End Edge
	// Copies is set if a packet takes all the edges in use, and not any one of them.
	Copies bool
	// Miss is set if no rule matches. Otherwise a site without edges drops on purpose.
	Miss bool
	// Weighable is set if a repair may change the weights of the edges.
	Weighable bool
}

// Link describes an edge.
type Link struct {
	Site int32
	To   Vertex
	Port int32
	// Weight is at least 1.
	Weight uint32
	// Rank orders the edges of a loop: the highest is cut first.
	Rank int16
	// NoReturn drops a packet that came in on Port.
	NoReturn bool
}

// Graph is everywhere that the packets of one class go or could be made to go.
type Graph struct {
	Places []Place
	Sites  []Site
	Links  []Link
	// Nodes is more than any place's Node.
	Nodes int
}

// SiteOf returns the site that decides at v.
func (g *Graph) SiteOf(v Vertex) *Site { return &g.Sites[g.Places[v].Site] }

// Head returns where e takes a packet from v.
func (g *Graph) Head(v Vertex, e Edge) Vertex {
	link := &g.Links[e]
	if link.NoReturn && link.Port == g.Places[v].In {
		return Dropped
	}
	return link.To
}

// Flat reports whether each place has a site of its own.
func (g *Graph) Flat() bool { return len(g.Places) == len(g.Sites) }

// Config is a choice of edges. An edge that is locked must stay as it is.
type Config struct{ On, Locked []bool }

// Clone returns a copy that shares nothing with c.
func (c Config) Clone() Config { return Config{slices.Clone(c.On), slices.Clone(c.Locked)} }

// Flip adds or removes an edge, and locks it.
func (c Config) Flip(e Edge) { c.On[e], c.Locked[e] = !c.On[e], true }

// Usable reports whether e is in use or may be added.
func (c Config) Usable(e Edge) bool { return c.On[e] || !c.Locked[e] }

// Used yields the edges in use at a site.
func (c Config) Used(s *Site) iter.Seq[Edge] {
	return func(yield func(Edge) bool) {
		for e := s.First; e < s.End; e++ {
			if c.On[e] && !yield(e) {
				return
			}
		}
	}
}

// Degree returns the number of edges in use at a site.
func (c Config) Degree(s *Site) int {
	n := 0
	for _, on := range c.On[s.First:s.End] {
		if on {
			n++
		}
	}
	return n
}

// Reached returns the places that the edges in use lead to from the sources, sources first.
// A path ends on entering a node of stop.
func (g *Graph) Reached(c Config, sources []Vertex, stop Nodes) []Vertex {
	seen := make([]bool, len(g.Places))
	var reached []Vertex
	visit := func(v Vertex) {
		if v >= 0 && !seen[v] {
			seen[v], reached = true, append(reached, v)
		}
	}
	for _, v := range sources {
		visit(v)
	}
	for i := 0; i < len(reached); i++ {
		if v := reached[i]; !g.Enters(v, stop) {
			for e := range c.Used(g.SiteOf(v)) {
				visit(g.Head(v, e))
			}
		}
	}
	return reached
}

// Enters reports whether a packet at v has entered one of the nodes.
func (g *Graph) Enters(v Vertex, nodes Nodes) bool {
	return v >= 0 && (g.Places[v].Role == Device || g.Places[v].Role == Receiver) && nodes.Has(g.Places[v].Node)
}

// Arrives reports whether v is the target. With no target, that is any host, or the outside.
func (g *Graph) Arrives(v Vertex, target Nodes) bool {
	if target == nil {
		return v == Exited || v >= 0 && g.Places[v].Role == Receiver
	}
	return g.Enters(v, target)
}

// Nodes is a set of nodes, in order.
type Nodes []int32

// Has reports whether n is in the set.
func (s Nodes) Has(n int32) bool {
	if len(s) <= 1 {
		return len(s) == 1 && s[0] == n
	}
	_, found := slices.BinarySearch(s, n)
	return found
}

// Within reports whether s is a target of which every node is in other.
func (s Nodes) Within(other Nodes) bool {
	return s != nil && !slices.ContainsFunc(s, func(n int32) bool { return !other.Has(n) })
}
