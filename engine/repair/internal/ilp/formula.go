package ilp

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// maxCommodities limits the sources of one goal that get a flow of their own. Flows only tighten the relaxation.
const maxCommodities = 32

type formula struct {
	Program
	*model.Problem
	// flips holds the variable that flips each edge, or One if it is locked.
	flips []Variable
}

// step is an edge that is or may be used from a place.
type step struct {
	edge model.Edge
	to   model.Vertex
}

func formulate(p *model.Problem, costs []int, limit int) *formula {
	f := &formula{Problem: p, flips: slices.Repeat([]Variable{One}, len(p.Links))}
	var cost []Term
	for e, locked := range p.Start.Locked {
		if !locked {
			each := 1.0
			if costs != nil {
				each = float64(costs[e])
			}
			f.flips[e] = f.Binary(each)
			cost = append(cost, Term{each, f.flips[e]})
		}
	}
	if limit != NoLimit {
		f.Row(AtMost, float64(limit), cost...)
	}
	judge := model.NewJudge(p)
	for i := 0; i < len(p.Goals) && f.Size() <= maxProgramBytes; i++ {
		switch goal := &p.Goals[i]; goal.Kind {
		case model.Deliver:
			f.deliver(goal)
			f.flows(goal, judge.Failing(p.Start, goal), 1)
		case model.Disjoint:
			f.flows(goal, append(judge.Failing(p.Start, goal), goal.Sources...), goal.Limit)
		case model.Balance:
			f.balance(goal)
		case model.Acyclic:
			f.acyclic(goal, f.visited(goal, false))
		case model.Whole:
			f.whole(goal)
		default:
			f.arrivals(goal)
		}
	}
	for _, nogood := range p.Nogoods {
		f.nogood(nogood)
	}
	return f
}

// used appends to terms a multiple of "e is in use".
func (f *formula) used(terms []Term, times float64, e model.Edge) []Term {
	if f.Start.On[e] {
		terms, times = append(terms, Term{times, One}), -times
	}
	if f.flips[e] != One {
		terms = append(terms, Term{times, f.flips[e]})
	}
	return terms
}

// degree appends to terms the number of edges in use at v.
func (f *formula) degree(terms []Term, v model.Vertex) []Term {
	for _, s := range f.steps(v) {
		terms = f.used(terms, 1, s.edge)
	}
	return terms
}

func (f *formula) steps(v model.Vertex) []step {
	var steps []step
	site := f.SiteOf(v)
	for e := site.First; e < site.End; e++ {
		if f.Start.Usable(e) {
			steps = append(steps, step{e, f.Head(v, e)})
		}
	}
	return steps
}

func (f *formula) nogood(literals []model.Literal) {
	var differ []Term
	for _, l := range literals {
		if l.On {
			differ = f.used(append(differ, Term{1, One}), -1, l.Edge)
		} else {
			differ = f.used(differ, 1, l.Edge)
		}
	}
	f.Row(AtLeast, 1, differ...)
}

// region is the places that some sources may get to, each with a variable that is 1 if they do.
type region struct {
	places  []model.Vertex
	visited map[model.Vertex]Variable
}

// visited follows the edges in use from a goal's sources up to its target. With choicesOnly, it does not follow copies.
func (f *formula) visited(goal *model.Goal, choicesOnly bool) region {
	r := region{visited: map[model.Vertex]Variable{}}
	for _, v := range goal.Sources {
		r.places, r.visited[v] = append(r.places, v), One
	}
	for i := 0; i < len(r.places); i++ {
		v := r.places[i]
		if choicesOnly && f.SiteOf(v).Copies {
			continue
		}
		for _, s := range f.steps(v) {
			if s.to < 0 || f.Arrives(s.to, goal.Target) {
				continue
			}
			if _, known := r.visited[s.to]; !known {
				r.places, r.visited[s.to] = append(r.places, s.to), f.Real(1)
			}
			if r.visited[s.to] != One {
				f.Row(AtMost, 1, f.used([]Term{{1, r.visited[v]}, {-1, r.visited[s.to]}}, 1, s.edge)...)
			}
		}
	}
	return r
}

// deliver asks that each place on the way has an edge, and that none of its edges ends badly or closes a cycle.
func (f *formula) deliver(goal *model.Goal) {
	r := f.visited(goal, true)
	for _, v := range r.places {
		here := Term{1, r.visited[v]}
		f.Row(AtLeast, 0, f.degree([]Term{{-1, r.visited[v]}}, v)...)
		for _, s := range f.steps(v) {
			if f.Places[v].Role == model.Sender {
				f.Row(AtLeast, 1, f.used(nil, 1, s.edge)...)
			}
			if s.to < 0 && !f.Arrives(s.to, goal.Target) && !f.SiteOf(v).Copies {
				f.Row(AtMost, 1, f.used([]Term{here}, 1, s.edge)...)
			}
		}
	}
	f.acyclic(goal, r)
}

// acyclic gives each place a height, which falls along each edge in use from a visited place.
func (f *formula) acyclic(goal *model.Goal, r region) {
	heights := map[model.Vertex]Variable{}
	for _, v := range r.places {
		if role := f.Places[v].Role; role != model.Sender && role != model.Receiver {
			heights[v] = 0
		}
	}
	most := float64(len(heights))
	for _, v := range r.places {
		if _, ok := heights[v]; ok {
			heights[v] = f.Real(most - 1)
		}
	}
	for _, v := range r.places {
		from, ok := heights[v]
		if !ok || goal.Kind == model.Deliver && f.SiteOf(v).Copies {
			continue
		}
		for _, s := range f.steps(v) {
			if to, ok := heights[s.to]; ok {
				f.Row(AtLeast, 1-2*most, f.used([]Term{{1, from}, {-1, to}, {-most, r.visited[v]}}, -most, s.edge)...)
			}
		}
	}
}

func (f *formula) whole(goal *model.Goal) {
	r := f.visited(goal, false)
	for _, v := range r.places {
		for _, s := range f.steps(v) {
			if f.Places[v].Role == model.Sender || s.to != model.Lost && (s.to < 0 || !f.SiteOf(s.to).Miss) {
				continue
			}
			terms := f.used([]Term{{-1, r.visited[v]}}, -1, s.edge)
			if s.to >= 0 {
				terms = f.degree(terms, s.to)
			}
			f.Row(AtLeast, -1, terms...)
		}
	}
}

// arrivals follows each path together with its progress, and forbids the arrivals that break the goal.
func (f *formula) arrivals(goal *model.Goal) {
	type state struct {
		at    model.Vertex
		stage int
	}
	var queue []state
	visited := map[state]Variable{}
	for _, v := range goal.Sources {
		start := state{v, goal.Advance(0, &f.Places[v])}
		queue, visited[start] = append(queue, start), One
	}
	for ; len(queue) > 0 && f.Size() <= maxProgramBytes; queue = queue[1:] {
		from := queue[0]
		for _, s := range f.steps(from.at) {
			next := state{s.to, from.stage}
			if s.to >= 0 {
				next.stage = goal.Advance(from.stage, &f.Places[s.to])
			}
			taken := f.used([]Term{{1, visited[from]}}, 1, s.edge)
			if f.Arrives(s.to, goal.Target) {
				if goal.Forbids(next.stage) {
					f.Row(AtMost, 1, taken...)
				}
			} else if s.to >= 0 {
				if _, known := visited[next]; !known {
					queue, visited[next] = append(queue, next), f.Real(1)
				}
				f.Row(AtMost, 1, append(taken, Term{-1, visited[next]})...)
			}
		}
	}
}
