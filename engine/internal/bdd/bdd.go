// Package bdd represents sets of packets as binary decision diagrams over the bits of their fields.
//
// Nothing is freed node by node. A manager is scratch space: its owner drops it when it has grown.
package bdd

import (
	"math"

	"github.com/interlock-net/interlock/engine/packet"
)

// Ref is a set within one [Manager]. Equal sets have equal refs.
type Ref int32

// The empty set and the set of all packets.
const (
	False Ref = iota
	True
)

// Var is one bit of one field. Variables are ordered by field, and then from the highest bit down.
type Var uint32

// VarOf returns the variable of a bit, counted from the lowest.
func VarOf(f packet.Field, bit int) Var { return Var(f)<<7 | Var(127-bit) }

// Field returns the field that v is a bit of.
func (v Var) Field() packet.Field { return packet.Field(v >> 7) }

// Bit returns the position of v in its field, counted from the lowest.
func (v Var) Bit() int { return 127 - int(v&127) }

const terminal = Var(math.MaxUint32)

// MaxNodes limits a manager. Past it, an operation panics with [Overflow].
const MaxNodes = 1 << 22

// Overflow is the panic by which a computation that has grown past a limit is abandoned.
type Overflow struct{}

// Guard runs f, and returns false if it was abandoned.
func Guard(f func()) (finished bool) {
	defer func() {
		if finished {
			return
		}
		if r := recover(); r != nil && r != (Overflow{}) {
			panic(r)
		}
	}()
	f()
	return true
}

type node struct {
	v      Var
	lo, hi Ref
}

type operation uint32

const (
	and operation = iota + 1
	or
	diff
)

type memo struct {
	op           operation
	a, b, result Ref
}

// Manager makes and combines sets. It is not safe for concurrent use.
type Manager struct {
	nodes  []node
	unique []Ref
	memos  []memo
}

// New returns a manager that holds only [False] and [True].
func New() *Manager {
	return &Manager{
		nodes:  []node{{terminal, False, False}, {terminal, True, True}},
		unique: make([]Ref, 1<<8),
		memos:  make([]memo, 1<<7),
	}
}

// Size returns the number of nodes.
func (m *Manager) Size() int { return len(m.nodes) }

func hash(a, b, c uint32) int {
	h := (uint64(a)<<32 | uint64(b)) * 0x9e3779b97f4a7c15
	return int((h ^ h>>29 + uint64(c)) * 0xbf58476d1ce4e5b9 >> 33)
}

func (m *Manager) slot(n node) *Ref {
	mask := len(m.unique) - 1
	for i := hash(uint32(n.lo), uint32(n.hi), uint32(n.v)); ; i++ {
		if r := &m.unique[i&mask]; *r == False || m.nodes[*r] == n {
			return r
		}
	}
}

func (m *Manager) branch(v Var, lo, hi Ref) Ref {
	if lo == hi {
		return lo
	}
	slot := m.slot(node{v, lo, hi})
	if *slot != False {
		return *slot
	}
	if len(m.nodes) >= MaxNodes {
		panic(Overflow{})
	}
	r := Ref(len(m.nodes))
	m.nodes, *slot = append(m.nodes, node{v, lo, hi}), r
	if 2*len(m.nodes) > len(m.unique) {
		m.grow()
	}
	return r
}

func (m *Manager) grow() {
	m.unique = make([]Ref, 2*len(m.unique))
	m.memos = make([]memo, len(m.unique)/2)
	for r := True + 1; int(r) < len(m.nodes); r++ {
		*m.slot(m.nodes[r]) = r
	}
}

// And returns the packets in both a and b.
func (m *Manager) And(a, b Ref) Ref {
	if a|b <= True {
		return a & b
	}
	return m.apply(and, a, b)
}

// Or returns the packets in either a or b.
func (m *Manager) Or(a, b Ref) Ref {
	if a|b <= True {
		return a | b
	}
	return m.apply(or, a, b)
}

// Diff returns the packets in a and not in b.
func (m *Manager) Diff(a, b Ref) Ref {
	if a|b <= True {
		return a &^ b
	}
	return m.apply(diff, a, b)
}

// Not returns the packets that are not in a.
func (m *Manager) Not(a Ref) Ref { return m.Diff(True, a) }

func (m *Manager) apply(op operation, a, b Ref) Ref {
	switch {
	case op != diff:
		a, b = min(a, b), max(a, b)
		if a == b {
			return a
		}
		if a <= True {
			if (a == True) == (op == and) {
				return b
			}
			return a
		}
	case a == b || a == False || b == True:
		return False
	case b == False:
		return a
	}
	h := hash(uint32(a), uint32(b), uint32(op))
	if known := &m.memos[h&(len(m.memos)-1)]; known.op == op && known.a == a && known.b == b {
		return known.result
	}
	x, y := m.nodes[a], m.nodes[b]
	if x.v < y.v {
		y = node{x.v, b, b}
	} else if y.v < x.v {
		x = node{y.v, a, a}
	}
	result := m.branch(x.v, m.apply(op, x.lo, y.lo), m.apply(op, x.hi, y.hi))
	m.memos[h&(len(m.memos)-1)] = memo{op, a, b, result}
	return result
}

// Literal returns the packets in which a bit is set.
func (m *Manager) Literal(v Var) Ref { return m.branch(v, False, True) }

// Choose returns a where the condition holds, and b elsewhere.
func (m *Manager) Choose(condition, a, b Ref) Ref {
	return m.Or(m.And(condition, a), m.Diff(b, condition))
}

// Rename replaces each variable of a as the map says, and frees those that it does not have.
func (m *Manager) Rename(a Ref, to map[Var]Var) Ref {
	done := map[Ref]Ref{False: False, True: True}
	var rename func(Ref) Ref
	rename = func(r Ref) Ref {
		result, ok := done[r]
		if !ok {
			n := m.nodes[r]
			if v, kept := to[n.v]; kept {
				result = m.Choose(m.Literal(v), rename(n.hi), rename(n.lo))
			} else {
				result = m.Or(rename(n.hi), rename(n.lo))
			}
			done[r] = result
		}
		return result
	}
	return rename(a)
}
