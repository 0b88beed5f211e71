package repair_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/plugins/solver"
)

var plainProgram = repair.Methods{NoGraphs: true, NoSlicing: true, NoCompression: true}

// recorder keeps the last program that a solver was given.
type recorder struct {
	repair.Solver
	program []byte
}

func (r *recorder) Solve(ctx context.Context, program []byte) (repair.Solution, error) {
	r.program = program
	return r.Solver.Solve(ctx, program)
}

func TestHiGHSFromNPMFindsTheSameOptimum(t *testing.T) {
	t.Parallel()
	module := os.Getenv("INTERLOCK_HIGHS_NPM")
	if module == "" {
		testenv.Missing(t, "the npm package highs (set INTERLOCK_HIGHS_NPM)")
	}
	node, record, dir := testenv.Program(t, "node"), &recorder{Solver: cbc(t)}, t.TempDir()
	arguments, want := []string{"testdata/optimum.js", module}, []string(nil)
	for seed, end := seeds(40); seed < end; seed++ {
		p := newPuzzle(seed)
		best := p.cheapest(shallow)
		if best <= 0 {
			continue
		}
		r := repair.New(verifier(t, p.network(), p.policies), repair.Options{Solver: record}).With(plainProgram).All(t.Context())
		if compare(t, seed, p, best, r) {
			file := filepath.Join(dir, fmt.Sprint(seed, ".lp"))
			if err := os.WriteFile(file, record.program, 0o600); err != nil {
				t.Fatal(err)
			}
			arguments, want = append(arguments, file), append(want, fmt.Sprint("Optimal ", best))
		}
	}
	out, err := exec.CommandContext(t.Context(), node, arguments...).Output()
	if got := strings.Split(strings.TrimSpace(string(out)), "\n"); err != nil || !slices.Equal(got, want) {
		t.Errorf("for %v\ngot  %q (%v)\nwant %q", arguments[2:], got, err, want)
	}
	t.Logf("%d programs", len(want))
}

func TestTheRealHiGHSEqualsBruteForce(t *testing.T) {
	t.Parallel()
	highs, err := solver.Find("highs")
	if err != nil {
		testenv.MissingPeer(t, "highs on PATH")
	}
	solveAll(t, highs, repair.Methods{NoGraphs: true})
}
