// Package solver runs mixed integer solvers for package repair. Each is a child process with a deadline, so one that
// hangs or crashes cannot take its caller along.
package solver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/interlock-net/interlock/engine/repair"
)

// The files of one run, within a folder of its own in which the program starts.
const (
	ModelFile    = "model.lp"
	SolutionFile = "solution.txt"
)

const (
	// longestRun applies when the context has no deadline.
	longestRun = time.Minute
	// ownShare is the part of the time that a program is told it has. The rest lets it write what it found.
	ownShare = 0.8
	// lingering is how long the children of a program that has ended may hold its output open.
	lingering       = 100 * time.Millisecond
	maxSolutionSize = 256 << 20
	maxComplaint    = 200
)

// Program describes a solver that reads the CPLEX LP format.
type Program struct {
	// Name is both the solver's name and that of its executable.
	Name string
	// Arguments make it solve [ModelFile] within a time limit, and write [SolutionFile].
	Arguments func(limit time.Duration) []string
	// Read parses the solution file.
	Read func(solution string) (repair.Solution, error)
}

var programs = []Program{highs, cbc}

// Register adds a solver, after those that are known. Call it from init. It panics if the name is taken.
func Register(p Program) {
	if slices.Contains(Names(), p.Name) {
		panic("solver: " + p.Name + " is registered twice")
	}
	programs = append(programs, p)
}

// Names returns what [Find] accepts.
func Names() []string {
	names := []string{"auto"}
	for _, p := range programs {
		names = append(names, p.Name)
	}
	return append(names, "none")
}

// Find returns the named solver from PATH. For "auto" or "", that is the first one installed, or nil if there is none.
// For "none" it is nil. A solver is safe for concurrent use.
func Find(name string) (repair.Solver, error) {
	automatic := name == "" || name == "auto"
	for _, p := range programs {
		if !automatic && name != p.Name {
			continue
		}
		if path, err := exec.LookPath(p.Name); err == nil {
			return installed{p, path}, nil
		} else if !automatic {
			return nil, fmt.Errorf("the solver %s is not installed: %w", name, err)
		}
	}
	if automatic || name == "none" {
		return nil, nil
	}
	return nil, fmt.Errorf("there is no solver %q: use one of %s", name, strings.Join(Names(), ", "))
}

type installed struct {
	Program
	path string
}

// Solve returns an empty solution that is not proven if the time runs out.
func (s installed) Solve(ctx context.Context, program []byte) (solution repair.Solution, err error) {
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, longestRun)
		defer cancel()
	}
	dir, err := os.MkdirTemp("", "interlock-solver-")
	if err != nil {
		return solution, fmt.Errorf("the solver %s has no folder to work in: %w", s.Name, err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if solution, err = s.run(ctx, dir, program); err != nil {
		return repair.Solution{}, fmt.Errorf("the solver %s failed: %w", s.Name, err)
	}
	return solution, nil
}

func (s installed) run(ctx context.Context, dir string, program []byte) (repair.Solution, error) {
	if err := os.WriteFile(filepath.Join(dir, ModelFile), program, 0o600); err != nil {
		return repair.Solution{}, err
	}
	deadline, _ := ctx.Deadline()
	started := time.Now()
	limit := max(time.Duration(ownShare*float64(deadline.Sub(started))), time.Millisecond)
	cmd := exec.CommandContext(ctx, s.path, s.Arguments(limit)...)
	var output tail
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = dir, &output, &output, lingering
	confine(cmd)
	failure := cmd.Run()
	if ctx.Err() != nil {
		return repair.Solution{}, nil
	}
	// Older versions of HiGHS exit with 1 after a mere warning, such as reaching its time limit.
	text, err := readSolution(dir)
	var exit *exec.ExitError
	if err != nil || failure != nil && (!errors.As(failure, &exit) || exit.ExitCode() != 1) {
		if failure == nil {
			failure = errors.New("it wrote no solution")
		}
		return repair.Solution{}, fmt.Errorf("%w, and its last words were %q", failure, strings.TrimSpace(string(output)))
	}
	solution, err := s.Read(text)
	// CBC calls a program infeasible if its time ends during preprocessing.
	solution.Proven = solution.Proven && failure == nil && time.Since(started) < limit
	return solution, err
}

func readSolution(dir string) (string, error) {
	f, err := os.Open(filepath.Join(dir, SolutionFile))
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	text, err := io.ReadAll(io.LimitReader(f, maxSolutionSize))
	return string(text), err
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p[max(len(p)-maxComplaint, 0):]...)
	*t = slices.Delete(*t, 0, max(len(*t)-maxComplaint, 0))
	return len(p), nil
}
