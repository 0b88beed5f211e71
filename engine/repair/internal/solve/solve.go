// Package solve finds the cheapest solution of a [model.Problem]. Graph algorithms give a repair and a lower bound,
// which usually meet. A short search, and then the integer program, close what gap is left.
package solve

import (
	"context"
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/circuit"
	"github.com/interlock-net/interlock/engine/repair/internal/compress"
	"github.com/interlock-net/interlock/engine/repair/internal/ilp"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// Searches are bounded by work, so that their results do not depend on the machine.
const (
	// shortSearch costs about as much as starting a solver.
	shortSearch = 1 << 21
	longSearch  = 1 << 26
)

// Options choose the methods.
type Options struct {
	// Solver may be nil.
	Solver ilp.Solver
	// Cache may be nil.
	Cache *compress.Cache
	// AnyRepair settles for the first repair found. Hasty does so once the graph algorithms and the short search are done.
	AnyRepair, Hasty bool
	// Rivals is how many other problems share the long search.
	Rivals int
	// The rest turn methods off, so that they can be compared.
	NoGraphs, NoSlicing, NoCompression bool
}

// Outcome is what was found.
type Outcome struct {
	// On is the best repair, or nil.
	On []bool
	// Proven is set if there is no better repair or, if On is nil, none at all.
	Proven bool
	// Solves counts the integer programs that were solved.
	Solves int
	// Trouble is why the solver gave no answer, if it did not.
	Trouble error
}

type solver struct {
	*model.Judge
	Options
	Outcome
	ctx          context.Context
	lower, upper int
	copies       bool
	// base is the start, after so many flips that are forced.
	base   model.Config
	forced int
	// sent marks the edges of hosts.
	sent    []bool
	circuit circuit.Circuit
}

func newSolver(ctx context.Context, p *model.Problem, o Options) *solver {
	s := &solver{Judge: model.NewJudge(p), Options: o, ctx: ctx, base: p.Start, lower: 1, upper: infinite, sent: make([]bool, len(p.Links))}
	for _, place := range p.Places {
		site := &p.Sites[place.Site]
		s.copies = s.copies || site.Copies
		for e := site.First; e < site.End && place.Role == model.Sender; e++ {
			s.sent[e] = true
		}
	}
	return s
}

// Hopeless reports whether the lower bounds alone show that there is no repair.
func Hopeless(ctx context.Context, p *model.Problem) bool {
	s := newSolver(ctx, p, Options{})
	return s.bound(p.Start, infinite) == infinite || s.confinedBound(p.Start) == infinite
}

// Stranded returns those of a goal's failing sources for which it is [Hopeless] even alone.
func Stranded(ctx context.Context, p *model.Problem, goal model.Goal, failing []model.Vertex) []model.Vertex {
	if len(failing) == 0 {
		return nil
	}
	s := newSolver(ctx, &model.Problem{Graph: p.Graph, Start: p.Start, Goals: []model.Goal{goal}}, Options{})
	if goal.Kind == model.Deliver || goal.Kind == model.Hops {
		remaining, limit := s.remaining(goal.Target), unlimited
		if goal.Kind == model.Hops {
			limit = goal.Limit
		}
		return slices.DeleteFunc(slices.Clone(failing), func(v model.Vertex) bool { return remaining[v] <= limit })
	}
	return slices.DeleteFunc(slices.Clone(failing), func(v model.Vertex) bool {
		s.Goals[0].Sources = []model.Vertex{v}
		return s.bound(p.Start, infinite) < infinite
	})
}

// Solve returns the best repair that it can find before ctx ends.
func Solve(ctx context.Context, p *model.Problem, o Options) Outcome {
	s := newSolver(ctx, p, o)
	if s.Fault(p.Start) == nil {
		return Outcome{On: slices.Clone(p.Start.On), Proven: true}
	}
	if !o.NoGraphs {
		s.byGraphs()
	}
	s.AnyRepair = s.AnyRepair || o.Hasty
	if o.Solver != nil && !s.settled() {
		s.byProgram()
	}
	if !o.NoGraphs && s.On == nil && !s.settled() {
		s.plunge(s.patience())
	}
	if !o.NoGraphs {
		s.deepen(s.patience())
	}
	if s.On != nil {
		s.preferRoutes(s.On)
	}
	s.Proven = s.lower >= s.upper && !p.Inexact
	return s.Outcome
}

func (s *solver) patience() int { return longSearch / (1 + s.Rivals) }

func (s *solver) settled() bool {
	return s.lower >= s.upper || s.On != nil && s.AnyRepair
}

// offer keeps a repair if it is the best so far.
func (s *solver) offer(on []bool) {
	if cost := len(s.Flips(on)); cost < s.upper {
		s.On, s.upper = on, cost
	}
}

func (s *solver) byGraphs() {
	if c := s.Start.Clone(); s.greedy(c) {
		s.offer(c.On)
	}
	if s.byFunnels(); s.settled() {
		return
	}
	if s.lower = max(s.lower, s.bound(s.Start, s.upper)); s.On != nil && !s.settled() {
		s.trim(s.On)
		s.offer(s.On)
	}
	if !s.settled() {
		s.lower = max(s.lower, s.confinedBound(s.Start))
	}
	if s.settled() {
		return
	}
	s.base = s.Start.Clone()
	more := s.force()
	if s.lower = min(max(s.lower, s.forced+more), infinite); s.forced > 0 && !s.settled() {
		if c := s.base.Clone(); s.greedy(c) {
			s.offer(c.On)
		}
		s.lower = min(max(s.lower, s.forced+s.bound(s.base, s.upper-s.forced)), infinite)
	}
	s.deepen(min(shortSearch, s.patience()))
	if s.On == nil && !s.settled() {
		s.plunge(min(shortSearch, s.patience()))
	}
}
