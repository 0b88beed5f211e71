// Package sat is a small solver for Boolean satisfiability that learns clauses from conflicts.
// Clauses may be added between calls to Solve.
package sat

import (
	"context"
	"slices"
)

// Lit is a variable or its negation.
type Lit int32

// Not returns the opposite of l.
func (l Lit) Not() Lit { return l ^ 1 }

func (l Lit) variable() int32 { return int32(l >> 1) }

// Answer is what [Solver.Solve] found.
type Answer uint8

// The answers.
const (
	GaveUp Answer = iota
	Satisfiable
	Unsatisfiable
)

const (
	noReason      = -1
	firstRestart  = 64
	activityDecay = 0.95
)

type watcher struct {
	clause int32
	// blocker is another literal of the clause. While it is true, the clause need not be read.
	blocker Lit
}

type variable struct {
	level, reason int32
	// phase is the literal to try first.
	phase Lit
	seen  bool
}

// Solver holds a formula. The zero Solver holds the empty one.
type Solver struct {
	clauses  [][]Lit
	watchers [][]watcher
	isTrue   []bool
	vars     []variable
	queue    activityQueue

	trail      []Lit
	decisions  []int
	propagated int
	refuted    bool
}

// NewVar adds a variable, which the solver tries to make true first.
func (s *Solver) NewVar() Lit {
	l := Lit(len(s.isTrue))
	s.isTrue = append(s.isTrue, false, false)
	s.watchers = append(s.watchers, nil, nil)
	s.vars = append(s.vars, variable{phase: l})
	s.queue.grow()
	return l
}

// Holds reports whether l is true in the model that Solve has just found.
func (s *Solver) Holds(l Lit) bool { return s.isTrue[l] }

// Add requires one of the literals to be true. It discards the model.
func (s *Solver) Add(lits ...Lit) {
	s.backtrack(0)
	clause := make([]Lit, 0, len(lits))
	for _, l := range lits {
		if s.isTrue[l] {
			return
		}
		if !s.isTrue[l.Not()] {
			clause = append(clause, l)
		}
	}
	slices.Sort(clause)
	switch clause = slices.Compact(clause); len(clause) {
	case 0:
		s.refuted = true
	case 1:
		s.assign(clause[0], noReason)
	default:
		s.attach(clause)
	}
}

// Solve looks for a model. It subtracts its steps from effort, and gives up when none is left or ctx ends.
func (s *Solver) Solve(ctx context.Context, effort *int64) Answer {
	for untilRestart, period := firstRestart, firstRestart; !s.refuted; {
		failed := s.propagate(effort)
		switch {
		case failed == noReason:
			if !s.decide() {
				return Satisfiable
			}
		case len(s.decisions) == 0:
			s.refuted = true
		default:
			s.learn(failed)
			if *effort < 0 || ctx.Err() != nil {
				return GaveUp
			}
			if untilRestart--; untilRestart == 0 {
				period += period / 4
				untilRestart = period
				s.backtrack(0)
			}
		}
	}
	return Unsatisfiable
}

func (s *Solver) attach(clause []Lit) int32 {
	id := int32(len(s.clauses))
	s.clauses = append(s.clauses, clause)
	s.watchers[clause[0]] = append(s.watchers[clause[0]], watcher{id, clause[1]})
	s.watchers[clause[1]] = append(s.watchers[clause[1]], watcher{id, clause[0]})
	return id
}

func (s *Solver) assign(l Lit, reason int32) {
	s.isTrue[l] = true
	s.vars[l.variable()] = variable{level: int32(len(s.decisions)), reason: reason, phase: l}
	s.trail = append(s.trail, l)
}

func (s *Solver) decide() bool {
	for v, ok := s.queue.pop(); ok; v, ok = s.queue.pop() {
		if l := s.vars[v].phase; !s.isTrue[l] && !s.isTrue[l.Not()] {
			s.decisions = append(s.decisions, len(s.trail))
			s.assign(l, noReason)
			return true
		}
	}
	return false
}

func (s *Solver) backtrack(level int32) {
	if int(level) >= len(s.decisions) {
		return
	}
	keep := s.decisions[level]
	for _, l := range s.trail[keep:] {
		s.isTrue[l] = false
		s.queue.push(l.variable())
	}
	s.trail, s.decisions, s.propagated = s.trail[:keep], s.decisions[:level], keep
}

// propagate assigns what the clauses force, and returns one that has become false, or noReason.
func (s *Solver) propagate(effort *int64) int32 {
	for ; s.propagated < len(s.trail); s.propagated++ {
		falsified := s.trail[s.propagated].Not()
		all := s.watchers[falsified]
		*effort -= int64(len(all)) + 1
		kept := all[:0]
		for i, w := range all {
			if s.isTrue[w.blocker] {
				kept = append(kept, w)
				continue
			}
			if s.moveWatch(w.clause, falsified) {
				continue
			}
			other := s.clauses[w.clause][0]
			kept = append(kept, watcher{w.clause, other})
			if s.isTrue[other.Not()] {
				s.watchers[falsified] = append(kept, all[i+1:]...)
				return w.clause
			}
			if !s.isTrue[other] {
				s.assign(other, w.clause)
			}
		}
		s.watchers[falsified] = kept
	}
	return noReason
}

// moveWatch makes a clause watch another literal than falsified, if it needs to and can.
// The literal that it still watches ends up first.
func (s *Solver) moveWatch(id int32, falsified Lit) bool {
	clause := s.clauses[id]
	if clause[0] == falsified {
		clause[0], clause[1] = clause[1], clause[0]
	}
	if s.isTrue[clause[0]] {
		return false
	}
	for i := 2; i < len(clause); i++ {
		if l := clause[i]; !s.isTrue[l.Not()] {
			clause[1], clause[i] = l, falsified
			s.watchers[l] = append(s.watchers[l], watcher{id, clause[0]})
			return true
		}
	}
	return false
}

// learn resolves a false clause back to the first unique implication point, and jumps to where the result applies.
func (s *Solver) learn(failed int32) {
	learnt, open, at := []Lit{0}, 0, len(s.trail)
	for causes := s.clauses[failed]; ; {
		for _, l := range causes {
			v := &s.vars[l.variable()]
			if v.seen || v.level == 0 {
				continue
			}
			v.seen = true
			s.queue.bump(l.variable())
			if int(v.level) == len(s.decisions) {
				open++
			} else {
				learnt = append(learnt, l)
			}
		}
		for at--; !s.vars[s.trail[at].variable()].seen; {
			at--
		}
		v := &s.vars[s.trail[at].variable()]
		v.seen = false
		if open--; open == 0 {
			break
		}
		causes = s.clauses[v.reason][1:]
	}
	learnt[0] = s.trail[at].Not()
	s.queue.decay()

	level := int32(0)
	for i := 1; i < len(learnt); i++ {
		v := &s.vars[learnt[i].variable()]
		if v.seen = false; v.level > level {
			level = v.level
			learnt[1], learnt[i] = learnt[i], learnt[1]
		}
	}
	s.backtrack(level)
	if len(learnt) == 1 {
		s.assign(learnt[0], noReason)
	} else {
		s.assign(learnt[0], s.attach(learnt))
	}
}
