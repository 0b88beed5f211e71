package symbolic

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Reader is a deterministic automaton that reads a path backwards, as a [monitor.Monitor] does.
type Reader interface {
	// Start returns the state at the end of a path that has the given header, or false to ignore the path.
	Start(end End, h Header) (monitor.State, bool)
	Leave(s monitor.State, out network.Port) monitor.State
	Table(s monitor.State, t network.Table) monitor.State
	Enter(s monitor.State, node network.Node, in network.Port, tests uint32) monitor.State
	Tests() []packet.Match
	// SeesPorts is false if Leave and Table change nothing.
	SeesPorts() bool
	Violated(s monitor.State) bool
}

// Suffix is the packets that have some path which leaves a reader in one state.
type Suffix struct {
	State monitor.State
	Set   bdd.Ref
}

type span struct{ from, to int32 }

// passing is the packets whose header passes exactly some of a reader's tests.
type passing struct {
	tests uint32
	set   bdd.Ref
}

// maxSuffixes limits the labels of one graph.
const maxSuffixes = 1 << 24

// May labels each vertex with the suffixes of the paths from it, so that no path is ever enumerated.
type May struct {
	labelling
	reader    Reader
	tests     []packet.Match
	seesPorts bool
	labels    []span
	suffixes  []Suffix
	// building is the label being worked out.
	building []Suffix
	passes   map[Header][]passing
}

// Reset forgets all labels, and sets the question.
func (m *May) Reset(g *Graph, target Target, r Reader) {
	m.reset(g, target)
	m.reader, m.tests, m.seesPorts, m.suffixes, m.passes = r, r.Tests(), r.SeesPorts(), m.suffixes[:0], nil
}

// Label returns the suffixes from a vertex, before its node is entered.
func (m *May) Label(from Start) []Suffix {
	id := vertexID(from)
	m.discover(id)
	m.labels = fit(m.labels, len(m.vertices))
	for _, v := range m.order {
		m.labels[v] = span{}
	}
	for changed := true; changed; changed = changed && m.cyclic {
		changed = false
		for _, v := range m.order {
			changed = m.relabel(v) || changed
		}
	}
	return m.labelOf(id)
}

func (m *May) labelOf(id vertexID) []Suffix { return m.suffixes[m.labels[id].from:m.labels[id].to] }

// Paths returns the whole paths from a place. They are valid until the next call of any method.
func (m *May) Paths(at Place) []Suffix {
	label := m.Label(m.At(at))
	m.building = m.building[:0]
	for _, s := range label {
		for _, p := range m.passing(m.start) {
			m.include(m.reader.Enter(s.State, at.Node, at.In, p.tests), m.And(s.Set, p.set))
		}
	}
	return m.building
}

// Failing returns the packets that have a path from a place which the reader finds violated.
func (m *May) Failing(at Place) bdd.Ref {
	set := bdd.False
	for _, s := range m.Paths(at) {
		if m.reader.Violated(s.State) {
			set = m.Or(set, s.Set)
		}
	}
	return set
}

// Exceeds reports whether the label a has a packet in a state in which b does not have it.
func (sp *Space) Exceeds(a, b []Suffix) bool {
	for _, s := range a {
		i := slices.IndexFunc(b, func(t Suffix) bool { return t.State == s.State })
		if i < 0 || sp.Diff(s.Set, b[i].Set) != bdd.False {
			return true
		}
	}
	return false
}

func (m *May) relabel(id vertexID) bool {
	v, old := &m.vertices[id], m.labelOf(id)
	// Labels only grow, so starting from the old one keeps its order, and makes comparing cheap.
	m.building = append(m.building[:0], old...)
	for i := v.first; i < v.last; i++ {
		e := &m.edges[i]
		if next := m.target.next(e); next >= 0 {
			for _, s := range m.labelOf(next) {
				m.cross(v, e, s.State, m.And(e.guard, s.Set))
			}
		} else if state, counts := m.reader.Start(End(next), e.header); counts {
			m.cross(v, e, state, e.guard)
		}
	}
	if slices.Equal(m.building, old) {
		return false
	}
	if len(m.suffixes) > maxSuffixes {
		panic(bdd.Overflow{})
	}
	m.labels[id] = span{int32(len(m.suffixes)), int32(len(m.suffixes) + len(m.building))}
	m.suffixes = append(m.suffixes, m.building...)
	return true
}

// cross carries a suffix back over an edge of v.
func (m *May) cross(v *vertex, e *edge, state monitor.State, set bdd.Ref) {
	if set == bdd.False {
		return
	}
	if e.in == network.NoPort {
		m.include(m.leave(v, e, state), set)
		return
	}
	for _, p := range m.passing(e.header) {
		if part := m.And(set, p.set); part != bdd.False {
			m.include(m.leave(v, e, m.reader.Enter(state, e.node, e.in, p.tests)), part)
		}
	}
}

func (m *May) leave(v *vertex, e *edge, state monitor.State) monitor.State {
	if !m.seesPorts {
		return state
	}
	if e.out != network.NoPort {
		state = m.reader.Leave(state, e.out)
	}
	if v.kind == tableVertex && m.world.NodeUp(v.node) {
		state = m.reader.Table(state, v.table)
	}
	return state
}

func (m *May) include(state monitor.State, set bdd.Ref) {
	if set == bdd.False {
		return
	}
	for i := range m.building {
		if s := &m.building[i]; s.State == state {
			s.Set = m.Or(s.Set, set)
			return
		}
	}
	m.building = append(m.building, Suffix{state, set})
}

var noTests = []passing{{0, bdd.True}}

func (m *May) passing(h Header) []passing {
	if len(m.tests) == 0 {
		return noTests
	}
	return m.splitByTests(h)
}

func (m *May) splitByTests(h Header) []passing {
	parts, known := m.passes[h]
	if known {
		return parts
	}
	parts = noTests
	for i, test := range m.tests {
		passes, whole := m.Match(h, test), parts
		parts = nil
		for _, p := range whole {
			parts = append(parts, passing{p.tests, m.Diff(p.set, passes)}, passing{p.tests | 1<<i, m.And(p.set, passes)})
		}
		parts = slices.DeleteFunc(parts, func(p passing) bool { return p.set == bdd.False })
	}
	if m.passes == nil {
		m.passes = map[Header][]passing{}
	}
	m.passes[h] = parts
	return parts
}

// Blame follows some of a set of packets from a place to an end that the reader does not ignore.
func (m *May) Blame(b *Blamer, at Place, set bdd.Ref) Fault {
	return b.follow(&m.labelling, at, set, false, func(next vertexID, e *edge) bdd.Ref {
		if next < 0 {
			if _, counts := m.reader.Start(End(next), e.header); counts {
				return bdd.True
			}
			return bdd.False
		}
		some := bdd.False
		for _, s := range m.labelOf(next) {
			some = m.Or(some, s.Set)
		}
		return some
	})
}
