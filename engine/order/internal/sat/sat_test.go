package sat

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func satisfies(clauses [][]Lit, holds func(Lit) bool) bool {
	return !slices.ContainsFunc(clauses, func(c []Lit) bool { return !slices.ContainsFunc(c, holds) })
}

func TestAgreesWithTruthTablesAsClausesAreAdded(t *testing.T) {
	const vars = 9
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var s Solver
		for range vars {
			s.NewVar()
		}
		var clauses [][]Lit
		for want := true; want; {
			for range 6 {
				clause := make([]Lit, 2+rng.IntN(3))
				for i := range clause {
					clause[i] = Lit(rng.IntN(2 * vars))
				}
				clauses = append(clauses, clause)
				s.Add(clause...)
			}
			want = false
			for row := 0; row < 1<<vars && !want; row++ {
				want = satisfies(clauses, func(l Lit) bool { return row>>l.variable()&1 == int(l&1) })
			}
			effort := int64(math.MaxInt64)
			if got := s.Solve(t.Context(), &effort); (got == Satisfiable) != want || want && !satisfies(clauses, s.Holds) {
				t.Fatalf("seed %d: answer %d, but satisfiable is %v: %v", seed, got, want, clauses)
			}
		}
	}
}

func TestGivesUpAndResumes(t *testing.T) {
	const holes = 6
	var s Solver
	var pigeons [holes + 1][holes]Lit
	for p := range pigeons {
		for h := range holes {
			pigeons[p][h] = s.NewVar()
			for other := range p {
				s.Add(pigeons[p][h].Not(), pigeons[other][h].Not())
			}
		}
		s.Add(pigeons[p][:]...)
	}
	effort := int64(100)
	if got := s.Solve(t.Context(), &effort); got != GaveUp {
		t.Fatalf("with little effort: answer %d", got)
	}
	effort = math.MaxInt64
	if got := s.Solve(t.Context(), &effort); got != Unsatisfiable {
		t.Fatalf("more pigeons than holes: answer %d", got)
	}
}
