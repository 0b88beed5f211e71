// Package monitor turns a policy's constraints into deterministic automata that read a path backwards,
// from its end to its start, so that each vertex of a graph can be labelled with the states of its suffixes.
package monitor

import (
	mathbits "math/bits"
	"reflect"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Past these limits a monitor overflows.
const (
	maxTests       = 16
	maxStates      = 1 << 16
	maxTransitions = 1 << 22
)

// State stands for the end of a path. States are numbered densely from 0.
type State int32

const (
	// end is the state before anything is read. No transition leads to it, so it also marks those not yet computed.
	end State = iota
	// overflow stands for every state past the limit. It is never violated.
	overflow
)

// letter numbers a set of facts. Nodes, ports and tables that the aspect cannot tell apart share one.
type letter int32

// silent is the letter of no facts.
const silent letter = 0

// Monitor is the automaton of one aspect, built as it is used. It is not safe for concurrent use.
//
// A hop is read as Leave (if it left on a port), Table for each table visited, and then Enter.
// The last hop at a target is Enter alone.
type Monitor struct {
	topology *network.Topology
	aspect   Aspect
	distance func(network.Node) int
	reader   *reader

	letters                              []bits
	byNode, byIn, byOut, byTable, byTest []letter
	detour                               letter
	tests                                []packet.Match

	// transitions has a row for each state and a column for each letter.
	transitions []State
	suffixes    []suffix
	violated    []bool
	states      map[suffix]State
	overflowed  bool
}

// New returns the monitor of an aspect. If [Aspect.NeedsDistance], distance gives the fewest devices on a path from
// a node (itself counted) to the target over live links. It is asked anew at each hop, so its answers may change.
func New(t *network.Topology, a Aspect, distance func(network.Node) int) *Monitor {
	m := &Monitor{topology: t, aspect: a, reader: newReader(t, a.asks), states: map[suffix]State{}}
	if a.NeedsDistance() {
		m.distance, m.overflowed = distance, distance == nil
	}
	m.spell()
	m.suffixes, m.violated = make([]suffix, 2), make([]bool, 2)
	m.transitions = append(make([]State, len(m.letters)), slices.Repeat([]State{overflow}, len(m.letters))...)
	return m
}

// spell gives each node, port, table and header test its letter.
func (m *Monitor) spell() {
	entered := bits("").with(factEntered)
	nodes := slices.Repeat([]bits{entered}, m.topology.Nodes())
	for n := range nodes {
		if m.reader.maxDevices > 0 && !m.topology.Node(network.Node(n)).Host {
			nodes[n] = entered.with(factDevice)
		}
	}
	var in, out, tables, headers []bits
	for i, test := range m.reader.facts {
		fact := firstTestFact + i
		nodes, tables = mark(nodes, fact, test.Nodes...), mark(tables, fact, test.Tables...)
		in, out = mark(in, fact, test.In...), mark(out, fact, test.Out...)
		if test.Header != nil {
			headers = mark(headers, fact, m.testIndex(*test.Header))
		}
	}
	m.letters = []bits{silent: ""}
	known := map[bits]letter{"": silent}
	number := func(sets ...bits) []letter {
		letters := make([]letter, len(sets))
		for i, set := range sets {
			if _, ok := known[set]; !ok {
				known[set], m.letters = letter(len(m.letters)), append(m.letters, set)
			}
			letters[i] = known[set]
		}
		return letters
	}
	m.byNode, m.byTable, m.byTest = number(nodes...), number(tables...), number(headers...)
	m.byIn, m.byOut, m.detour = number(in...), number(out...), number(bits("").with(factDetour))[0]
}

func mark[T ~int32 | ~int](sets []bits, fact int, members ...T) []bits {
	for _, i := range members {
		sets = append(sets, make([]bits, max(int(i)+1-len(sets), 0))...)
		sets[i] = sets[i].with(fact)
	}
	return sets
}

func (m *Monitor) testIndex(header packet.Match) int {
	if i := slices.IndexFunc(m.tests, func(t packet.Match) bool { return reflect.DeepEqual(t, header) }); i >= 0 {
		return i
	}
	if len(m.tests) == maxTests {
		m.overflowed = true
		return 0
	}
	m.tests = append(m.tests, header)
	return len(m.tests) - 1
}

// Tests returns the header tests, at most 16, that [Monitor.Enter] must be told about.
func (m *Monitor) Tests() []packet.Match { return m.tests }

// Passes returns the argument of [Monitor.Enter] for a header.
func (m *Monitor) Passes(p packet.Packet) uint32 {
	var tests uint32
	for i, test := range m.tests {
		if test.Contains(p) {
			tests |= 1 << i
		}
	}
	return tests
}

// End returns the state in which nothing is read yet.
func (m *Monitor) End() State { return end }

// Leave reads that a hop leaves on a port.
func (m *Monitor) Leave(s State, out network.Port) State { return m.note(s, m.byOut, int(out)) }

// Table reads that a hop consults a table.
func (m *Monitor) Table(s State, t network.Table) State { return m.note(s, m.byTable, int(t)) }

// Enter completes a hop. Bit i of tests says that the header, as it enters the node, is in [Monitor.Tests] at i.
func (m *Monitor) Enter(s State, node network.Node, in network.Port, tests uint32) State {
	s = m.note(s, m.byIn, int(in))
	for ; tests != 0; tests &= tests - 1 {
		s = m.note(s, m.byTest, mathbits.TrailingZeros32(tests))
	}
	l := m.byNode[node]
	if m.distance != nil && !m.suffixes[s].broken {
		devices := m.suffixes[s].devices
		if m.letters[l].has(factDevice) {
			devices++
		}
		if devices > m.distance(node) {
			s = m.step(s, m.detour)
		}
	}
	return m.step(s, l)
}

// Violated judges a whole path, once its first node has been entered.
func (m *Monitor) Violated(s State) bool { return m.violated[s] }

// SeesPorts is false if ports and tables make no difference.
func (m *Monitor) SeesPorts() bool { return len(m.byIn)+len(m.byOut)+len(m.byTable) > 0 }

// Overflowed reports whether the monitor has ever passed its limits. If so, a path that it accepts may still violate.
func (m *Monitor) Overflowed() bool { return m.overflowed }

func (m *Monitor) note(s State, letters []letter, i int) State {
	if i >= len(letters) || letters[i] == silent {
		return s
	}
	return m.step(s, letters[i])
}

func (m *Monitor) step(s State, l letter) State {
	if next := m.transitions[int(s)*len(m.letters)+int(l)]; next != end {
		return next
	}
	return m.compute(s, l)
}

func (m *Monitor) compute(s State, l letter) State {
	next := m.intern(m.reader.read(m.suffixes[s], m.letters[l]))
	m.transitions[int(s)*len(m.letters)+int(l)] = next
	return next
}

func (m *Monitor) intern(x suffix) State {
	if s, ok := m.states[x]; ok {
		return s
	}
	if len(m.suffixes) == maxStates || len(m.transitions) > maxTransitions {
		m.overflowed = true
		return overflow
	}
	violated := x.filter.matched && !m.reader.meets(x)
	if m.aspect.Kind == Conjunction {
		violated = violated || !x.filter.matched
	}
	s := State(len(m.suffixes))
	m.states[x] = s
	m.suffixes, m.violated = append(m.suffixes, x), append(m.violated, violated)
	m.transitions = append(m.transitions, make([]State, len(m.letters))...)
	return s
}
