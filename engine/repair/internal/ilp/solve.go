// Package ilp writes a [model.Problem] as an integer program, and has a solver solve it.
//
// The program has a binary variable for each edge that may flip. It never forbids a good repair, and what it allows
// is judged again: a fault that it missed becomes one more row.
package ilp

import (
	"context"
	"errors"
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// NoLimit leaves the cost of a repair unbounded.
const NoLimit = -1

const (
	maxProgramBytes = 64 << 20
	maxRefinements  = 200
)

var (
	errTooLarge    = errors.New("the integer program would be larger than 64 MiB")
	errUnsettled   = errors.New("the integer program kept allowing repairs that fail")
	errInterrupted = errors.New("the solver ran out of time")
)

// Solver solves a program in the CPLEX LP format. It returns the variables that are not zero, or nil if it found
// no solution, and whether it proved that there is no better one.
type Solver func(ctx context.Context, program []byte) (values map[string]float64, proven bool, err error)

// Answer is the result of [Solve].
type Answer struct {
	// On is a repair, or nil.
	On []bool
	// Proven is set if there is no cheaper one within the limit or, if On is nil, none.
	Proven bool
	Solves int
}

// Solve finds the cheapest repair that costs at most limit. Each flip costs 1 if costs is nil.
func Solve(ctx context.Context, solver Solver, p *model.Problem, costs []int, limit int) (Answer, error) {
	var answer Answer
	f := formulate(p, costs, limit)
	judge := model.NewJudge(p)
	for answer.Solves < maxRefinements {
		switch {
		case f.Size() > maxProgramBytes:
			return answer, errTooLarge
		case f.Contradictory:
			answer.Proven = true
			return answer, nil
		case ctx.Err() != nil:
			return answer, errInterrupted
		}
		values, proven, err := solver(ctx, f.Text())
		if answer.Solves++; err != nil {
			return answer, err
		}
		if values != nil {
			c := f.config(values)
			if fault := judge.Fault(c); fault != nil {
				f.forbid(c, fault.Clause)
				continue
			}
			answer.On = c.On
		}
		if answer.Proven = proven; !proven {
			return answer, errInterrupted
		}
		return answer, nil
	}
	return answer, errUnsettled
}

func (f *formula) config(values map[string]float64) model.Config {
	c := model.Config{On: slices.Clone(f.Start.On), Locked: f.Start.Locked}
	for e, flip := range f.flips {
		if flip != One && values[flip.Name()] > 0.5 {
			c.On[e] = !c.On[e]
		}
	}
	return c
}

// forbid asks that one of the edges differs from c.
func (f *formula) forbid(c model.Config, clause []model.Edge) {
	var literals []model.Literal
	for _, e := range clause {
		literals = append(literals, model.Literal{Edge: e, On: c.On[e]})
	}
	f.nogood(literals)
}
