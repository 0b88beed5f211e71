package schedule

import (
	"context"
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/order/internal/hazard"
)

// maze is a plain graph whose nodes each have an old and a new set of edges. Several nodes may share a unit.
type maze struct {
	unit     []hazard.Unit
	next     [][2][]hazard.Node
	starts   []hazard.Node
	loopsBad bool
}

func randomMaze(rng *rand.Rand, units int) maze {
	nodes := 3 + rng.IntN(units)
	m := maze{next: make([][2][]hazard.Node, nodes), starts: []hazard.Node{0}, loopsBad: rng.IntN(4) > 0}
	shared := rng.IntN(3) == 0
	for n := range nodes {
		if m.unit = append(m.unit, hazard.Unit(n%units)); shared {
			m.unit[n] = hazard.Unit(rng.IntN(units))
		}
	}
	for side := range 2 {
		path := append([]int{-1}, rng.Perm(nodes - 1)[rng.IntN(3):]...)
		for n := range m.next {
			m.next[n][side] = []hazard.Node{hazard.Bad}
		}
		for i, n := range path {
			m.next[n+1][side] = []hazard.Node{hazard.Good}
			if later := path[i+1:]; len(later) > 0 {
				m.next[n+1][side][0] = hazard.Node(later[0] + 1)
				if rng.IntN(6) == 0 {
					m.next[n+1][side] = append(m.next[n+1][side], hazard.Node(later[rng.IntN(len(later))]+1))
				}
			}
		}
	}
	for n := 1; n < nodes; n++ {
		if m.next[n][0][0] != hazard.Bad && m.next[n][1][0] != hazard.Bad && rng.IntN(8) == 0 {
			m.starts = append(m.starts, hazard.Node(n))
		}
	}
	return m
}

func (m maze) hazards(list []hazard.Hazard, s *hazard.Scratch) []hazard.Hazard {
	g := &hazard.Graph{LoopsBad: m.loopsBad}
	for range m.next {
		g.AddNode()
	}
	for n, sides := range m.next {
		for _, to := range sides[0] {
			g.AddEdge(hazard.Node(n), to, hazard.Old(m.unit[n]))
		}
		for _, to := range sides[1] {
			g.AddEdge(hazard.Node(n), to, hazard.New(m.unit[n]))
		}
	}
	for _, n := range m.starts {
		g.AddStart(n)
	}
	return g.Hazards(list, s)
}

// harmful follows every path of a packet while the units in done are new and the rounds, sets of units, run.
func (m maze) harmful(n hazard.Node, visited, done uint, rounds []uint) bool {
	if n < 0 || visited>>n&1 == 1 {
		return n == hazard.Bad || n >= 0 && m.loopsBad
	}
	bit := uint(1) << m.unit[n]
	follow := func(done uint) bool {
		side := min(done&bit, 1)
		return slices.ContainsFunc(m.next[n][side], func(to hazard.Node) bool { return m.harmful(to, visited|1<<n, done, rounds) })
	}
	return follow(done) || rounds[0]&^done&bit != 0 && follow(done|bit) ||
		len(rounds) > 1 && m.harmful(n, visited, done|rounds[0], rounds[1:])
}

func harmful(mazes []maze, done uint, rounds ...uint) bool {
	return slices.ContainsFunc(mazes, func(m maze) bool {
		return slices.ContainsFunc(m.starts, func(n hazard.Node) bool { return m.harmful(n, 0, done, rounds) })
	})
}

// fewestRounds searches all states breadth first. It returns 0 if there is no schedule.
func fewestRounds(units int, bad func(done, round uint) bool) int {
	all := uint(1)<<units - 1
	distance := map[uint]int{0: 0}
	for queue := []uint{0}; len(queue) > 0; queue = queue[1:] {
		done := queue[0]
		for round := all &^ done; round > 0; round = (round - 1) & (all &^ done) {
			if _, seen := distance[done|round]; !seen && !bad(done, round) {
				distance[done|round] = distance[done] + 1
				queue = append(queue, done|round)
			}
		}
	}
	return distance[all]
}

func setOf(units []hazard.Unit) (set uint) {
	for _, u := range units {
		set |= 1 << u
	}
	return set
}

func roundSets(r Result) []uint {
	sets := make([]uint, len(r.Flush))
	for u, round := range r.Round {
		sets[round] |= 1 << u
	}
	return sets
}

func TestRandomGraphsAgainstBruteForce(t *testing.T) {
	lengths := map[int]int{}
	for seed := range uint64(6000) {
		rng := rand.New(rand.NewPCG(seed, 1))
		units := 3 + rng.IntN(6)
		scratch := hazard.NewScratch(units)
		var mazes []maze
		var hazards []hazard.Hazard
		for range 1 + rng.IntN(5)/3 {
			mazes = append(mazes, randomMaze(rng, units))
			hazards = mazes[len(mazes)-1].hazards(hazards, scratch)
		}
		got, err := Solve(t.Context(), units, hazards, scratch)
		want := fewestRounds(units, func(done, round uint) bool { return harmful(mazes, done, round) })
		if err != nil || len(got.Flush) != want || got.Minimal != (want > 0) {
			t.Fatalf("seed %d: got %+v, %v; want %d rounds of %+v", seed, got, err, want, mazes)
		}
		if lengths[want]++; want == 0 {
			checkCore(t, seed, units, got.Core)
			continue
		}
		rounds, done, first := roundSets(got), uint(0), 0
		for last, flush := range got.Flush {
			if harmful(mazes, done, rounds[first:last+1]...) || flush && !harmful(mazes, done, rounds[first:last+2]...) {
				t.Fatalf("seed %d: wrong about round %d of %+v for %+v", seed, last, got, mazes)
			}
			for ; flush && first <= last; first++ {
				done |= rounds[first]
			}
		}
	}
	if lengths[0] < 100 || lengths[5] < 10 {
		t.Errorf("the instances are too easy: by number of rounds, %v", lengths)
	}
}

// checkCore wants conflicts that leave no order, none of which can be spared.
func checkCore(t *testing.T, seed uint64, units int, core []hazard.Conflict) {
	t.Helper()
	for spared := -1; spared < len(core); spared++ {
		rounds := fewestRounds(units, func(done, round uint) bool {
			for i, c := range core {
				if i != spared && setOf(c.Old)&done == 0 && setOf(c.New)&^(done|round) == 0 {
					return true
				}
			}
			return false
		})
		if (rounds == 0) != (spared < 0) {
			t.Fatalf("seed %d: without conflict %d, %+v takes %d rounds", seed, spared, core, rounds)
		}
	}
}

func probeOf(units int, bad func(state uint) bool) []hazard.Hazard {
	p := &hazard.Probe{}
	for u := range hazard.Unit(units) {
		p.Scope = append(p.Scope, u)
	}
	p.Test = func(isNew func(hazard.Unit) bool) hazard.Verdict {
		if bad(setOf(slices.DeleteFunc(slices.Clone(p.Scope), func(u hazard.Unit) bool { return !isNew(u) }))) {
			return hazard.Verdict{End: hazard.Bad, Read: p.Scope}
		}
		return hazard.Verdict{End: hazard.Good, Read: p.Scope}
	}
	return []hazard.Hazard{p}
}

func TestProbesAgainstBruteForce(t *testing.T) {
	const units = 5
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 2))
		badStates := rng.Uint32() &^ (1 | 1<<31)
		bad := func(state uint) bool { return badStates>>state&1 == 1 }
		want := fewestRounds(units, func(done, round uint) bool {
			for part := round; part > 0; part = (part - 1) & round {
				if bad(done | part) {
					return true
				}
			}
			return false
		})
		got, err := Solve(t.Context(), units, probeOf(units, bad), hazard.NewScratch(units))
		if err != nil || len(got.Flush) != want || got.Minimal != (want > 0) {
			t.Fatalf("seed %d: got %+v, %v; want %d rounds", seed, got, err, want)
		}
	}
}

func TestTooManySubsetsAreSplitAndNotCalledMinimal(t *testing.T) {
	const units = 14
	got, err := Solve(t.Context(), units, probeOf(units, func(uint) bool { return false }), hazard.NewScratch(units))
	if err != nil || got.Minimal || len(got.Flush) != 2 || bits.OnesCount(roundSets(got)[0]) > 10 {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestAnEndedContextIsNoProof(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	hazards := probeOf(3, func(state uint) bool { cancel(); return bits.OnesCount(state) == 1 })
	if got, err := Solve(ctx, 3, hazards, hazard.NewScratch(3)); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %+v, %v", got, err)
	}
}
