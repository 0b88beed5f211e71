package compile

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/packet"
)

// ending is how a path ends, if it does.
type ending uint8

const (
	goesOn ending = iota
	arrives
	strays
	// circles is a loop among the tables of one device.
	circles
	unknown
)

// verdicts judges each ending.
type verdicts [unknown + 1]hazard.Node

var (
	mustArrive    = verdicts{arrives: hazard.Good, strays: hazard.Bad, circles: hazard.Bad, unknown: hazard.Unsure}
	mustNotArrive = verdicts{arrives: hazard.Bad, strays: hazard.Good, circles: hazard.Good, unknown: hazard.Unsure}
	mustNotLoop   = verdicts{arrives: hazard.Good, strays: hazard.Good, circles: hazard.Bad, unknown: hazard.Unsure}
	mustBeKnown   = verdicts{arrives: hazard.Good, strays: hazard.Good, circles: hazard.Good, unknown: hazard.Unsure}
)

// arc is one way to leave a place, in some states.
type arc struct {
	*flow.Outcome
	guard    condition
	from, to hazard.Node
	ending   ending
}

// trip is everywhere that a packet goes from its starts, in any state, until it arrives.
// Its places are numbered from 0, the starts first.
type trip struct {
	graph  *flow.Graph
	target []network.Node
	starts int
	places []*flow.Vertex
	// The arcs from place n are arcs[first[n]:first[n+1]].
	arcs   []arc
	first  []int32
	copies bool
	// changes is false if every state treats the packet alike.
	changes bool
	// number is one more than the place of each vertex.
	number []hazard.Node
}

// newTrip follows a packet. It expects about size places.
func newTrip(g *flow.Graph, starts []*flow.Vertex, target []network.Node, size int) *trip {
	t := &trip{
		graph: g, target: target, places: make([]*flow.Vertex, 0, size), arcs: make([]arc, 0, 2*size),
		first: make([]int32, 1, size+1), number: make([]hazard.Node, 0, size),
	}
	for _, v := range starts {
		t.place(v)
	}
	t.starts = len(t.places)
	for n := 0; n < len(t.places); n++ {
		t.addArcs(hazard.Node(n), g.Next(t.places[n]))
		t.first = append(t.first, int32(len(t.arcs)))
	}
	return t
}

func (t *trip) place(v *flow.Vertex) hazard.Node {
	for len(t.number) <= v.ID {
		t.number = append(t.number, 0)
	}
	if t.number[v.ID] == 0 {
		t.places = append(t.places, v)
		t.number[v.ID] = hazard.Node(len(t.places))
	}
	return t.number[v.ID] - 1
}

func (t *trip) addArcs(from hazard.Node, o *flow.Outcome) {
	t.copies = t.copies || o.Copies
	for _, b := range o.Branches {
		t.addArcs(from, b)
	}
	if len(o.Branches) > 0 {
		return
	}
	if a, possible := t.arcOf(from, o); possible {
		t.arcs, t.changes = append(t.arcs, a), t.changes || len(a.guard) > 0
	}
}

func (t *trip) arcOf(from hazard.Node, leaf *flow.Outcome) (arc, bool) {
	guard, possible := guardOf(leaf.Steps)
	a := arc{Outcome: leaf, guard: guard, from: from, ending: t.endingOf(leaf)}
	if possible && a.ending == goesOn {
		a.to = t.place(leaf.To)
	}
	return a, possible
}

func (t *trip) endingOf(leaf *flow.Outcome) ending {
	anywhere := len(t.target) == 0
	switch {
	case leaf.To != nil:
		if slices.Contains(t.target, leaf.To.Node) || anywhere && t.graph.State().Topology().Node(leaf.To.Node).Host {
			return arrives
		}
		return goesOn
	case leaf.Fate == flow.Exited && anywhere:
		return arrives
	case leaf.Fate == flow.Looped:
		return circles
	case leaf.Fate == flow.Uncertain:
		return unknown
	}
	return strays
}

func (t *trip) out(n hazard.Node) []arc { return t.arcs[t.first[n]:t.first[n+1]] }

func (a arc) next(ends *verdicts) hazard.Node {
	if a.ending == goesOn {
		return a.to
	}
	return ends[a.ending]
}

// skeleton returns a graph with a node for each place, and no edges.
func (t *trip) skeleton(loopsBad bool) *hazard.Graph {
	g := &hazard.Graph{LoopsBad: loopsBad}
	g.Grow(len(t.places))
	for n := range t.places {
		if node := g.AddNode(); n < t.starts {
			g.AddStart(node)
		}
	}
	return g
}

// everyPath returns the graph in which each path, and each copy, is judged by its ending.
func (t *trip) everyPath(ends *verdicts, loopsBad bool) *hazard.Graph {
	g := t.skeleton(loopsBad)
	for _, a := range t.arcs {
		g.AddEdge(a.from, a.next(ends), a.guard...)
	}
	return g
}

// loops returns the graph in which no packet of a match may loop. Rewritten headers start too:
// the class may hold packets that a rewrite leaves as they are, and those come back to a place one lap sooner.
func (t *trip) loops(m packet.Match) *hazard.Graph {
	g := t.everyPath(&mustNotLoop, true)
	for n := t.starts; n < len(t.places); n++ {
		if m.Contains(t.places[n].Packet) {
			g.AddStart(hazard.Node(n))
		}
	}
	return g
}

// holes returns the graph in which a packet must not meet a dead port, nor a miss after a link.
func (t *trip) holes() *hazard.Graph {
	g := t.skeleton(false)
	// Each place gets a second node, for packets that come over a link. It leads on to the first.
	places := hazard.Node(len(t.places))
	for n := range places {
		entered := g.AddNode()
		g.AddEdge(entered, n)
		for _, a := range t.out(n) {
			if a.Fate == flow.NoRule {
				g.AddEdge(entered, hazard.Bad, a.guard...)
			}
		}
	}
	for _, a := range t.arcs {
		to := a.next(&mustBeKnown)
		if a.ending == goesOn {
			to += places
		} else if a.Fate == flow.DeadPort {
			to = hazard.Bad
		}
		g.AddEdge(a.from, to, a.guard...)
	}
	return g
}

// delivery returns the graph in which the packet, or one of its copies, must arrive.
func (t *trip) delivery() *hazard.Graph {
	if !t.copies {
		return t.everyPath(&mustArrive, true)
	}
	type fork struct {
		node hazard.Node
		*flow.Outcome
		copies bool
	}
	g := t.skeleton(true)
	var forks []fork
	for n, v := range t.places {
		forks = append(forks, fork{hazard.Node(n), t.graph.Next(v), false})
	}
	var choose func(from hazard.Node, o *flow.Outcome)
	choose = func(from hazard.Node, o *flow.Outcome) {
		switch {
		case len(o.Branches) == 0:
			if a, possible := t.arcOf(from, o); possible {
				g.AddEdge(from, a.next(&mustArrive), a.guard...)
			}
		case o.Copies:
			if guard, possible := guardOf(sharedSteps(o)); possible {
				forks = append(forks, fork{g.AddCopies(), o, true})
				g.AddEdge(from, forks[len(forks)-1].node, guard...)
			}
		default:
			for _, b := range o.Branches {
				choose(from, b)
			}
		}
	}
	for i := 0; i < len(forks); i++ {
		f := forks[i]
		if !f.copies {
			choose(f.node, f.Outcome)
			continue
		}
		for _, b := range f.Branches {
			forks = append(forks, fork{g.AddNode(), b, false})
			g.AddEdge(f.node, forks[len(forks)-1].node)
		}
	}
	return g
}

// sharedSteps returns the steps that come before a fork.
func sharedSteps(o *flow.Outcome) []flow.Step {
	var shared []flow.Step
	first := true
	for leaf := range o.Leaves() {
		if first {
			shared, first = leaf.Steps, false
		}
		same := 0
		for same < min(len(shared), len(leaf.Steps)) && shared[same] == leaf.Steps[same] {
			same++
		}
		shared = shared[:same]
	}
	return shared
}

// read lists, with repeats, the units that the packet meets in one state, or in any if isNew is nil.
func (t *trip) read(units []hazard.Unit, isNew func(hazard.Unit) bool) []hazard.Unit {
	seen := make([]bool, len(t.places))
	seen[0] = true
	for queue := []hazard.Node{0}; len(queue) > 0; queue = queue[1:] {
		for _, a := range t.out(queue[0]) {
			if isNew != nil && slices.ContainsFunc(a.guard, func(l hazard.Lit) bool { return isNew(l.Unit()) != l.IsNew() }) {
				continue
			}
			for _, l := range a.guard {
				units = append(units, l.Unit())
			}
			if a.ending == goesOn && !seen[a.to] {
				seen[a.to], queue = true, append(queue, a.to)
			}
		}
	}
	return units
}
