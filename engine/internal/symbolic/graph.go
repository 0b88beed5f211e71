package symbolic

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
)

// Place is where a packet starts: sent by a host, or entering a device.
type Place struct {
	Node network.Node
	In   network.Port
}

// vertexID numbers a vertex or, if negative, is an [End].
type vertexID int32

// End is how a path ends.
type End int32

// The ends.
const (
	Dropped End = -1 - iota
	NoRule
	DeadPort
	// Exited is leaving the network.
	Exited
	// Received is entering a host that is not the target.
	Received
	Unknown
	// Arrived is entering the target.
	Arrived
)

type vertexKind uint8

const (
	// A table or a host is one vertex for each position. The other kinds are parts of what those do.
	tableVertex vertexKind = iota
	hostVertex
	actionVertex
	fanOutVertex
)

// position is how a packet stands at a vertex.
type position struct {
	behaviour *store.Behaviour
	header    Header
	in        network.Port
}

type vertex struct {
	position
	action *network.Action
	node   network.Node
	table  network.Table
	out    network.Port
	// Its edges are Graph.edges[first:last], once it is expanded.
	first, last int32
	kind        vertexKind
	// copies is set if a packet takes every edge whose guard it is in, and not just any one.
	copies, expanded bool
}

type edge struct {
	guard bdd.Ref
	to    vertexID
	// out is the port that it is sent to. If it crosses a link, in is the port, and node the node, at the far end.
	out, in network.Port
	node    network.Node
	header  Header
}

type vertexKey struct {
	position
	table network.Table
}

// found is an entry of a dense index, valid if it has the graph's stamp.
type found struct {
	stamp uint64
	id    vertexID
}

// maxVertices limits a graph. Past it, the computation is abandoned with [bdd.Overflow].
const maxVertices = 1 << 20

// Graph is where the packets of one behaviour go. Its zero value is ready for [Graph.Reset].
type Graph struct {
	*Space
	world     *store.World
	topology  *network.Topology
	home      *store.Behaviour
	start     Header
	transient bool

	vertices []vertex
	edges    []edge
	// Most vertices have the header unchanged, and are found without hashing.
	stamp                   uint64
	byTable, byPort, byHost []found
	byKey                   map[vertexKey]vertexID
	landings                map[Header][]landing
}

// Reset makes g the graph of a behaviour. If transient, a rule may take any of its former actions too.
func (g *Graph) Reset(sp *Space, w *store.World, b *store.Behaviour, transient bool) {
	t := w.Topology()
	g.Space, g.world, g.topology, g.home, g.start, g.transient = sp, w, t, b, Unchanged(b.Family), transient
	g.vertices, g.edges = g.vertices[:0], g.edges[:0]
	g.stamp++
	g.byTable, g.byPort, g.byHost = fit(g.byTable, t.Tables()), fit(g.byPort, t.Ports()), fit(g.byHost, t.Nodes())
	if len(g.byKey) > 0 {
		clear(g.byKey)
	}
	g.landings = nil
}

// fit returns s with at least n elements.
func fit[T any](s []T, n int) []T {
	if len(s) < n {
		s = append(s, make([]T, n-len(s))...)
	}
	return s
}

// World returns the world that the graph is of.
func (g *Graph) World() *store.World { return g.world }

func (g *Graph) add(v vertex) vertexID {
	if len(g.vertices) >= maxVertices {
		panic(bdd.Overflow{})
	}
	g.vertices = append(g.vertices, v)
	return vertexID(len(g.vertices) - 1)
}

func (g *Graph) source(at Place) vertexID {
	p := position{g.home, g.start, at.In}
	if node := g.topology.Node(at.Node); !node.Host {
		return g.entry(at.Node, node.Tables[0], p)
	}
	known := &g.byHost[at.Node]
	if known.stamp != g.stamp {
		p.in = network.NoPort
		*known = found{g.stamp, g.add(vertex{position: p, node: at.Node, kind: hostVertex})}
	}
	return known.id
}

func (g *Graph) entry(device network.Node, first network.Table, p position) vertexID {
	if !g.store.SeesArrival(device) {
		p.in = network.NoPort
	}
	return g.table(device, first, p, true)
}

func (g *Graph) table(device network.Node, t network.Table, p position, first bool) vertexID {
	if p.header == g.start && p.behaviour == g.home && (first || p.in == network.NoPort) {
		known := &g.byTable[t]
		if p.in != network.NoPort {
			known = &g.byPort[p.in]
		}
		if known.stamp != g.stamp {
			*known = found{g.stamp, g.add(vertex{position: p, node: device, table: t})}
		}
		return known.id
	}
	id, known := g.byKey[vertexKey{p, t}]
	if !known {
		if g.byKey == nil {
			g.byKey = map[vertexKey]vertexID{}
		}
		id = g.add(vertex{position: p, node: device, table: t})
		g.byKey[vertexKey{p, t}] = id
	}
	return id
}

// out returns the edges of a vertex.
func (g *Graph) out(id vertexID) []edge {
	if !g.vertices[id].expanded {
		g.expand(id)
	}
	v := &g.vertices[id]
	return g.edges[v.first:v.last]
}

// Start is a vertex that a label can be asked of.
type Start vertexID

// At returns the vertex of a place.
func (g *Graph) At(at Place) Start { return Start(g.source(at)) }

// Gained returns a copy of a place's vertex with only the edges that it does not have in the graph before.
// If no packet fares worse by those than it did from the place, at any changed node, none fares worse anywhere.
func (g *Graph) Gained(before *Graph, at Place) Start {
	old := before.out(before.source(at))
	return g.part(at, func(_ int, e edge) bool {
		return e.to >= 0 && e.in == network.NoPort || !slices.ContainsFunc(old, func(o edge) bool {
			return o.out == e.out && o.in == e.in && o.guard == e.guard && o.header == e.header && (o.to == e.to || e.to >= 0)
		})
	})
}

// Sample returns a copy of a place's vertex with only its first edge: some of its paths, at a fraction of the cost.
func (g *Graph) Sample(at Place) Start { return g.part(at, func(i int, _ edge) bool { return i == 0 }) }

func (g *Graph) part(at Place, keep func(int, edge) bool) Start {
	id := g.source(at)
	edges := g.out(id)
	v := g.vertices[id]
	v.first = int32(len(g.edges))
	for i, e := range edges {
		if keep(i, e) {
			g.edges = append(g.edges, e)
		}
	}
	v.last = int32(len(g.edges))
	return Start(g.add(v))
}

// Guards calls f for the guard of every edge after the places, except those that take all packets.
func (g *Graph) Guards(places []Place, f func(bdd.Ref)) {
	for _, at := range places {
		g.source(at)
	}
	for id := 0; id < len(g.vertices); id++ {
		for _, e := range g.out(vertexID(id)) {
			if e.guard != bdd.True {
				f(e.guard)
			}
		}
	}
}
