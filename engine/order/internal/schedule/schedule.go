// Package schedule puts the units of an update into the fewest rounds in which no hazard can do harm.
//
// It proposes a schedule, learns conflicts from the hazards, and proposes again. Units that share no hazard are
// scheduled apart. Cheap ways come first: the order that conflicts of two units force, then a greedy one.
// A SAT solver settles whether there is any order, and whether there is a shorter one.
package schedule

import (
	"cmp"
	"context"
	"slices"

	"github.com/interlock-net/interlock/engine/order/internal/hazard"
)

// shorteningEffort limits the steps spent on fewer rounds once there is a schedule.
const shorteningEffort = 400_000_000

// Result is a schedule, or the reason that there is none.
type Result struct {
	// Round gives each unit its round, from 0.
	Round []int32
	// Flush has an entry for each round: whether packets must drain before the next.
	Flush   []bool
	Minimal bool
	// Core is empty if there is a schedule. Otherwise it is a few conflicts that no order avoids,
	// and Stuck lists the units that share hazards with such conflicts.
	Core  []hazard.Conflict
	Stuck []hazard.Unit
}

// search is what the groups share.
type search struct {
	round []int32
	// index gives each unit its position in its group.
	index   []int32
	scratch *hazard.Scratch
}

// Solve schedules so many units. It fails only if ctx ends before it has any answer.
func Solve(ctx context.Context, units int, hazards []hazard.Hazard, scratch *hazard.Scratch) (Result, error) {
	s := &search{round: make([]int32, units), index: make([]int32, units), scratch: scratch}
	groups := s.partition(hazards)
	var result Result
	for _, g := range groups {
		ordered, err := g.order(ctx)
		switch {
		case err != nil && result.Core == nil:
			return Result{}, err
		case !ordered:
			result.Stuck = append(result.Stuck, g.units...)
			if err == nil && (result.Core == nil || Doubtful(result.Core)) {
				result.Core = g.core(ctx)
			}
		}
	}
	if result.Core != nil {
		return result, nil
	}
	rounds, proven := shorten(ctx, groups, int32(min(units, 1)))
	return Result{Round: s.round, Flush: s.flushes(hazards, rounds), Minimal: rounds == proven}, nil
}

// Doubtful reports whether any of the conflicts is.
func Doubtful(conflicts []hazard.Conflict) bool {
	return slices.ContainsFunc(conflicts, func(c hazard.Conflict) bool { return c.Doubtful })
}

// shorten works on the longest groups until one can get no shorter.
// It returns the number of rounds, and how many are proven to be needed.
func shorten(ctx context.Context, groups []*group, least int32) (rounds, proven int32) {
	rounds, proven = least, least
	for _, g := range groups {
		rounds = max(rounds, g.needed)
	}
	slices.SortStableFunc(groups, func(a, b *group) int { return cmp.Compare(b.rounds, a.rounds) })
	effort := int64(shorteningEffort)
	for _, g := range groups {
		g.shorten(ctx, rounds, &effort)
		rounds = max(rounds, g.rounds)
		if !Doubtful(g.conflicts) {
			proven = max(proven, g.needed)
		}
	}
	return rounds, proven
}

// partition groups the hazards that share units.
func (s *search) partition(hazards []hazard.Hazard) []*group {
	parent := make([]hazard.Unit, len(s.round))
	for u := range parent {
		parent[u] = hazard.Unit(u)
	}
	root := func(u hazard.Unit) hazard.Unit {
		for ; parent[u] != u; u = parent[u] {
			parent[u] = parent[parent[u]]
		}
		return u
	}
	total := 0
	for _, h := range hazards {
		units := h.Units()
		total += len(units)
		for _, u := range units {
			parent[root(u)] = root(units[0])
		}
	}
	var groups []*group
	groupOf := make([]*group, len(s.round))
	passed := make([]int32, total)
	for _, h := range hazards {
		units := h.Units()
		if len(units) == 0 {
			continue
		}
		r := root(units[0])
		if groupOf[r] == nil {
			groupOf[r] = &group{search: s, units: make([]hazard.Unit, 0, len(units))}
			groups = append(groups, groupOf[r])
		}
		groupOf[r].checks = append(groupOf[r].checks, check{Hazard: h, passed: passed[:0:len(units)]})
		passed = passed[len(units):]
	}
	for u := range parent {
		if g := groupOf[root(hazard.Unit(u))]; g != nil {
			s.index[u] = int32(len(g.units))
			g.units = append(g.units, hazard.Unit(u))
		}
	}
	return groups
}

// flushes lets each window grow until a packet in flight could come to harm in it.
func (s *search) flushes(hazards []hazard.Hazard, rounds int32) []bool {
	type step struct {
		hazard.Hazard
		// previous is the last round before this one in which a unit of the hazard changes.
		previous int32
	}
	steps := make([][]step, rounds)
	var own []int32
	for _, h := range hazards {
		own = s.roundsOf(h.Units(), own)
		for i := 1; i < len(own); i++ {
			steps[own[i]] = append(steps[own[i]], step{h, own[i-1]})
		}
	}
	flush := make([]bool, rounds)
	for w := (hazard.Window{Round: s.round, Last: 1}); w.Last < rounds; w.Last++ {
		if slices.ContainsFunc(steps[w.Last], func(h step) bool { return h.previous >= w.First && len(s.find(h.Hazard, w)) > 0 }) {
			flush[w.Last-1], w.First = true, w.Last
		}
	}
	return flush
}

// find returns the conflicts of a hazard. They are valid until the next call.
func (s *search) find(h hazard.Hazard, w hazard.Window) []hazard.Conflict {
	s.scratch.Found = s.scratch.Found[:0]
	h.Find(w, s.scratch)
	return s.scratch.Found
}

func (s *search) during(round int32) hazard.Window {
	return hazard.Window{Round: s.round, First: round, Last: round}
}

// roundsOf returns the rounds in which some of the units change, in order. It reuses buffer.
func (s *search) roundsOf(units []hazard.Unit, buffer []int32) []int32 {
	buffer = buffer[:0]
	for _, u := range units {
		if at, known := slices.BinarySearch(buffer, s.round[u]); !known {
			buffer = slices.Insert(buffer, at, s.round[u])
		}
	}
	return buffer
}
