package compile

import (
	"errors"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
)

// maxProductSteps limits the work on one constraint for one packet and source.
const maxProductSteps = 1 << 26

// ErrTooComplex means that a constraint takes too many states to follow.
var ErrTooComplex = errors.New("a constraint on paths takes too many states to follow")

// product joins a trip with the monitor of a constraint.
//
// The monitor reads backwards, so each place is first labelled with the states of all the ways on from it. Going
// forwards, all that matters about the way so far is which of those labels would make the whole path violate.
type product struct {
	*trip
	monitor *monitor.Monitor
	// judged is the ending of the paths that the constraint speaks of.
	judged ending
	labels [][]monitor.State
	steps  int
}

// outlook is a place, with a byte for each of its labels that is 1 if that way on would violate.
type outlook struct {
	place     hazard.Node
	violating string
}

// constrained returns the graph in which no path may violate a constraint, or nil if none can.
// Where delivery is asked for as well, saying so gives smaller hazards.
func (t *trip) constrained(m *monitor.Monitor, scope monitor.Scope, delivered bool) (*hazard.Graph, error) {
	p := &product{trip: t, monitor: m, judged: arrives, labels: make([][]monitor.State, len(t.places))}
	if scope == monitor.Stray {
		p.judged = strays
	}
	p.label()
	g := p.unfold(delivered)
	if p.steps > maxProductSteps || m.Overflowed() {
		return nil, ErrTooComplex
	}
	return g, nil
}

// back reads one arc: from the state after it, before its node is entered, to the same before it.
func (p *product) back(a arc, s monitor.State) monitor.State {
	p.steps++
	if a.To != nil {
		s = p.monitor.Enter(s, a.To.Node, a.In, p.monitor.Passes(a.To.Packet))
	}
	if a.Out != network.NoPort {
		s = p.monitor.Leave(s, a.Out)
	}
	for _, step := range slices.Backward(a.Steps) {
		s = p.monitor.Table(s, step.Table)
	}
	return s
}

func (p *product) label() {
	type news struct {
		place hazard.Node
		state monitor.State
	}
	var queue []news
	add := func(a arc, after monitor.State) {
		s := p.back(a, after)
		if at, known := slices.BinarySearch(p.labels[a.from], s); !known {
			p.labels[a.from] = slices.Insert(p.labels[a.from], at, s)
			queue = append(queue, news{a.from, s})
		}
	}
	// The arcs into one place form a list, linked by their positions plus one.
	head, next := make([]int, len(p.places)), make([]int, len(p.arcs))
	for i, a := range p.arcs {
		switch a.ending {
		case goesOn:
			next[i], head[a.to] = head[a.to], i+1
		case p.judged:
			add(a, p.monitor.End())
		}
	}
	for len(queue) > 0 && p.steps <= maxProductSteps {
		n := queue[len(queue)-1]
		queue = queue[:len(queue)-1]
		for i := head[n.place]; i > 0; i = next[i-1] {
			add(p.arcs[i-1], n.state)
		}
	}
}

func (p *product) unfold(delivered bool) *hazard.Graph {
	g, ends := &hazard.Graph{LoopsBad: delivered}, mustBeKnown
	if delivered {
		ends = mustArrive
	}
	var outlooks []outlook
	var violating []byte
	nodes := map[outlook]hazard.Node{}
	nodeOf := func(place hazard.Node, violates func(monitor.State) bool) hazard.Node {
		violating = violating[:0]
		for i, s := range p.labels[place] {
			if violating = append(violating, 0); violates(s) {
				violating[i] = 1
			}
		}
		if !slices.Contains(violating, 1) {
			return hazard.Good
		}
		n, known := nodes[outlook{place, string(violating)}]
		if !known {
			n, outlooks = g.AddNode(), append(outlooks, outlook{place, string(violating)})
			nodes[outlooks[n]] = n
			p.steps += 16
		}
		return n
	}
	source := p.places[0]
	start := nodeOf(0, func(s monitor.State) bool {
		return p.monitor.Violated(p.monitor.Enter(s, source.Node, network.NoPort, p.monitor.Passes(source.Packet)))
	})
	if start == hazard.Good {
		return nil
	}
	g.AddStart(start)
	for n := 0; n < len(outlooks) && p.steps <= maxProductSteps; n++ {
		at := outlooks[n]
		for _, a := range p.out(at.place) {
			violates := func(after monitor.State) bool {
				i, _ := slices.BinarySearch(p.labels[at.place], p.back(a, after))
				return at.violating[i] == 1
			}
			to := ends[a.ending]
			if a.ending == goesOn {
				to = nodeOf(a.to, violates)
			} else if a.ending == p.judged && violates(p.monitor.End()) {
				to = hazard.Bad
			}
			g.AddEdge(hazard.Node(n), to, a.guard...)
		}
	}
	return g
}
