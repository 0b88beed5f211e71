package model

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/circuit"
)

// Fault is one way in which a configuration fails.
type Fault struct {
	// Goal is nil for a nogood.
	Goal   *Goal
	Source Vertex
	// Clause lists edges of which every repair flips at least one. Those of a path come in its order.
	Clause []Edge
}

// Judge finds the faults of configurations. It is not safe for concurrent use.
type Judge struct {
	*Problem
	// Work counts steps, so that searches can be bounded without a clock.
	Work int

	config  Config
	goal    *Goal
	marks   []mark
	path    []step
	cyclic  bool
	copies  bool
	shared  bool
	circuit circuit.Circuit
}

type mark uint8

const (
	unseen mark = iota
	open
	good
	bad
)

type step struct {
	from Vertex
	by   Edge
}

// NewJudge returns a judge of the problem's configurations.
func NewJudge(p *Problem) *Judge {
	return &Judge{Problem: p, shared: p.sharesNodes(), copies: slices.ContainsFunc(p.Sites, func(s Site) bool { return s.Copies })}
}

// Fault returns a fault of c in the earliest goal that has one, or nil. Weights are free to change where they may.
func (j *Judge) Fault(c Config) *Fault {
	balanced := false
	for i := range j.Goals {
		var fault *Fault
		if goal := &j.Goals[i]; goal.Kind != Balance {
			fault = j.FaultOf(c, goal)
		} else if !balanced {
			_, fault = j.Weigh(c, false)
			balanced = true
		}
		if fault != nil {
			return fault
		}
	}
	for _, nogood := range j.Nogoods {
		if !slices.ContainsFunc(nogood, func(l Literal) bool { return c.On[l.Edge] != l.On }) {
			fault := &Fault{}
			for _, l := range nogood {
				fault.Clause = append(fault.Clause, l.Edge)
			}
			return fault
		}
	}
	return nil
}

// FaultOf returns a fault of c in one goal, with the weights as they are, or nil.
func (j *Judge) FaultOf(c Config, goal *Goal) *Fault {
	j.begin(c, goal)
	for _, source := range goal.Sources {
		if j.fails(source) {
			return &Fault{Goal: goal, Source: source, Clause: j.clause(source)}
		}
	}
	return nil
}

// Failing returns the sources for which c misses a goal, with the weights as they are.
func (j *Judge) Failing(c Config, goal *Goal) []Vertex {
	j.begin(c, goal)
	var failing []Vertex
	for _, source := range goal.Sources {
		if !j.fails(source) {
			continue
		}
		failing = append(failing, source)
		if j.cyclic && goal.Kind != Deliver {
			// The search was cut short, and has passed as good the places that lead back into its path.
			j.begin(c, goal)
		}
	}
	return failing
}

// Delivered reports, for each place, whether every branch from it arrives at the target.
func (j *Judge) Delivered(c Config, target Nodes) []bool {
	j.begin(c, &Goal{Kind: Deliver, Target: target})
	delivered := make([]bool, len(j.Places))
	for v := range delivered {
		delivered[v] = !j.fails(Vertex(v))
	}
	return delivered
}

func (j *Judge) begin(c Config, goal *Goal) {
	j.config, j.goal, j.cyclic = c, goal, false
	n := len(j.Places) * goal.Stages()
	j.marks = slices.Grow(j.marks[:0], n)[:n]
	clear(j.marks)
	j.Work += 16 + n/16
}

func (j *Judge) fails(source Vertex) bool {
	j.path = j.path[:0]
	switch j.goal.Kind {
	case Deliver:
		return !j.settles(source)
	case Disjoint:
		return !j.hasPaths(source)
	case Balance:
		return !j.spreads(source, nil)
	case Acyclic:
		return j.loops(source)
	case Whole:
		return j.findsHole(source)
	default:
		return j.arrivesBadly(source, 0)
	}
}

func (j *Judge) clause(source Vertex) []Edge {
	switch j.goal.Kind {
	case Deliver:
		return j.undelivered(source)
	case Disjoint:
		return j.acrossCut(source)
	case Balance:
		clear(j.marks)
		if j.path = j.path[:0]; j.loops(source) {
			return j.witness()
		}
		return j.within(j.Reached(j.config, []Vertex{source}, nil), func(Edge) bool { return true })
	default:
		return j.witness()
	}
}

// within returns the edges at the places' sites that keep accepts.
func (j *Judge) within(places []Vertex, keep func(Edge) bool) []Edge {
	var edges []Edge
	for _, v := range places {
		site := j.SiteOf(v)
		for e := site.First; e < site.End; e++ {
			if keep(e) {
				edges = append(edges, e)
			}
		}
	}
	slices.Sort(edges)
	return slices.Compact(edges)
}
