//go:build unix

package solver

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/internal/testenv"
)

const infeasible = -1

var optima = map[string]int{"reroute": 2, "two-paths": 3, "shares": 2, "conflict": infeasible}

func fixture(tb testing.TB, name string) string {
	tb.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		tb.Fatal(err)
	}
	return string(data)
}

// cost counts the edges that a solution flips: the variables that the objective has without a factor.
func cost(program string, s repair.Solution) int {
	if s.Values == nil {
		return infeasible
	}
	objective, _, _ := strings.Cut(program, "Subject To")
	total := 0
	for _, term := range regexp.MustCompile(`\+ (x\d+)`).FindAllStringSubmatch(objective, -1) {
		if s.Values[term[1]] > 0.5 {
			total++
		}
	}
	return total
}

func TestRecordedHiGHSSolutions(t *testing.T) {
	for name, want := range optima {
		s, err := readHiGHS(fixture(t, name+".highs"))
		if got := cost(fixture(t, name+".lp"), s); err != nil || !s.Proven || got != want {
			t.Errorf("%s: cost %d, not %d; proven %v; %v", name, got, want, s.Proven, err)
		}
	}
	for name, found := range map[string]bool{"stopped": false, "unfinished": true} {
		if s, err := readHiGHS(fixture(t, name+".highs")); err != nil || s.Proven || found != (s.Values != nil) {
			t.Errorf("%s: %v, %v", name, s, err)
		}
	}
}

func TestASolutionThatIsCutShortIsNoSolution(t *testing.T) {
	whole := fixture(t, "reroute.highs")
	for n := range strings.Index(whole, "# Rows") {
		if s, err := readHiGHS(whole[:n]); err == nil && s.Proven || s.Values != nil {
			t.Fatalf("%q was read as %v", whole[:n], s)
		}
	}
}

func TestCBCStatuses(t *testing.T) {
	const values = " - objective value 1.00000000\n      0 x0    1    1\n**    1 x1    0.5    0\n"
	for status, want := range map[string][2]bool{
		"Optimal": {true, true}, "Infeasible": {false, true}, "Integer infeasible": {false, true}, "Stopped on time": {true, false},
		"Stopped on time (no integer solution - continuous used)": {false, false},
	} {
		if s, err := readCBC(status + values); err != nil || [2]bool{s.Values["x0"] == 1, s.Proven} != want {
			t.Errorf("%s: %v, %v", status, s, err)
		}
	}
	for _, text := range []string{"", "Unbounded" + values, "Optimal" + values[:50], "Optimal - objective value 1\n 0 x0 NaN 1\n"} {
		if s, err := readCBC(text); err == nil {
			t.Errorf("%q was read as %v", text, s)
		}
	}
}

func solvesFixtures(t *testing.T, s repair.Solver) {
	for name, want := range optima {
		program := fixture(t, name+".lp")
		solution, err := s.Solve(t.Context(), []byte(program))
		if got := cost(program, solution); err != nil || !solution.Proven || got != want {
			t.Errorf("%s: cost %d, not %d; proven %v; %v", name, got, want, solution.Proven, err)
		}
	}
}

func TestRealCBC(t *testing.T) { solvesFixtures(t, installed{cbc, testenv.Program(t, "cbc")}) }

func TestRealHiGHS(t *testing.T) {
	s, err := Find("highs")
	if err != nil {
		testenv.MissingPeer(t, "highs on PATH")
	}
	solvesFixtures(t, s)
}

// install puts shell scripts on an otherwise empty PATH, and gives the solvers a temporary folder that it returns.
func install(t *testing.T, scripts map[string]string) string {
	bin, scratch := t.TempDir(), t.TempDir()
	for name, script := range scripts {
		if err := os.WriteFile(filepath.Join(bin, name), []byte("#!/bin/sh\nPATH=/usr/bin:/bin\n"+script+"\n"), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	t.Setenv("PATH", bin)
	t.Setenv("TMPDIR", scratch)
	return scratch
}

func TestFindPrefersHiGHS(t *testing.T) {
	found := func(name string) string {
		s, err := Find(name)
		if err != nil {
			return err.Error()
		} else if s == nil {
			return "nothing"
		}
		return s.(installed).Name
	}
	for _, c := range []struct {
		present    map[string]string
		name, want string
	}{
		{map[string]string{"highs": "", "cbc": ""}, "auto", "highs"},
		{map[string]string{"highs": "", "cbc": ""}, "cbc", "cbc"},
		{map[string]string{"highs": "", "cbc": ""}, "none", "nothing"},
		{map[string]string{"cbc": ""}, "", "cbc"},
		{nil, "auto", "nothing"},
		{nil, "highs", "the solver highs is not installed"},
		{nil, "gurobi", `there is no solver "gurobi": use one of auto, highs, cbc, none`},
	} {
		if install(t, c.present); !strings.HasPrefix(found(c.name), c.want) {
			t.Errorf("%q among %v: %s", c.name, c.present, found(c.name))
		}
	}
}

func TestMisbehavingPrograms(t *testing.T) {
	recorded, err := filepath.Abs("testdata/reroute.highs")
	if err != nil {
		t.Fatal(err)
	}
	answer := "cp '" + recorded + "' " + SolutionFile
	for name, c := range map[string]struct {
		script, complaint string
		found, proven     bool
	}{
		"works":         {script: "test -s " + ModelFile + " && " + answer, found: true, proven: true},
		"warns":         {script: answer + "; exit 1", found: true},
		"hangs":         {script: "sleep 600 & wait"},
		"crashes":       {script: answer + "; printf 'out of \\033memory'; kill -KILL $$", complaint: `signal: killed, and its last words were "out of \x1bmemory"`},
		"says nothing":  {script: "head -c 1000000 /dev/zero", complaint: "it wrote no solution"},
		"talks rubbish": {script: "echo rubbish > " + SolutionFile, complaint: "cut short"},
	} {
		t.Run(name, func(t *testing.T) {
			scratch := install(t, map[string]string{"highs": c.script})
			s, _ := Find("auto")
			limit := time.Minute
			if name == "hangs" {
				limit = 200 * time.Millisecond
			}
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			defer cancel()
			solution, err := s.Solve(ctx, []byte("End\n"))
			if (err != nil) != (c.complaint != "") || err != nil && !strings.Contains(err.Error(), c.complaint) {
				t.Errorf("the error is %v", err)
			}
			if (solution.Values != nil) != c.found || solution.Proven != c.proven {
				t.Errorf("the solution is %v", solution)
			}
			if left, _ := os.ReadDir(scratch); len(left) > 0 {
				t.Errorf("%s was left behind", left[0].Name())
			}
		})
	}
}

func FuzzRead(f *testing.F) {
	f.Add(fixture(f, "reroute.highs"))
	f.Add(fixture(f, "stopped.highs"))
	f.Add("Optimal - objective value 1.0\n 0 x0 1 1\n")
	f.Fuzz(func(t *testing.T, text string) {
		for _, p := range []Program{highs, cbc} {
			if s, err := p.Read(text); err != nil && (s.Proven || s.Values != nil) {
				t.Errorf("%s gave both %v and %v", p.Name, s, err)
			}
		}
	})
}
