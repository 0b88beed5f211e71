package cli

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/lint"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

type problemKind string

const (
	unknownNameProblem   problemKind = "unknown-name"
	invalidProblem       problemKind = "invalid"
	unsatisfiableProblem problemKind = "unsatisfiable"
	contradictionProblem problemKind = "contradiction"
)

type problemJSON struct {
	Kind     problemKind `json:"kind"`
	Line     int         `json:"line"`
	Policies []string    `json:"policies"`
	Reason   string      `json:"reason"`
	Fix      string      `json:"fix,omitempty"`
}

type lintJSON struct {
	File     string        `json:"file"`
	Policies int           `json:"policies"`
	Problems []problemJSON `json:"problems"`
	// Incomplete names the policies that were too large to examine in full.
	Incomplete []string `json:"incomplete"`
}

func newLintCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lint NETWORK --policy FILE",
		Short: "Find unknown names, contradictions, and policies that the links cannot satisfy",
		Long: `Lint finds unknown names and other faults in a policy file, policies that contradict each other, and
policies that no rules could satisfy over the network's links. It does not look at the rules: check does.

Exit status: 0 no problem found, 1 problems, 2 bad input, 3 none found but some policy was too large to examine.`,
		Example: "  interlock policy lint network.yaml --policy policy.yaml",
		Args:    arguments("NETWORK"),
	}
	input, asJSON, path := addNetworkFlags(cmd), addJSONFlag(cmd), addPolicyFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *path == "" {
			return usageError(cmd, "--policy is missing")
		}
		result, err := lintFile(cmd, input, args[0], *path)
		switch {
		case err != nil:
			return err
		case *asJSON:
			err = printJSON(cmd, result)
		default:
			printLint(cmd, result)
		}
		switch {
		case err == nil && len(result.Problems) > 0:
			return exitViolated
		case err == nil && len(result.Incomplete) > 0:
			return exitUndecided
		}
		return err
	}
	return cmd
}

func lintFile(cmd *cobra.Command, input *networkFlags, networkPath, path string) (lintJSON, error) {
	data, err := textfile.Read(path)
	if err != nil {
		return lintJSON{}, err
	}
	doc, err := input.load(cmd, networkPath)
	if err != nil {
		return lintJSON{}, err
	}
	file, err := policyfile.Inspect(path, data, doc.Topology)
	if err != nil {
		return lintJSON{}, err
	}
	examining := startProgress(cmd, "examining policies")
	report := lint.Check(doc.Topology, file.Policies)
	examining.stop()

	problems := []problemJSON{}
	for _, fault := range file.Faults {
		problems = append(problems, describeFault(fault))
	}
	for _, f := range report.Findings {
		problem := problemJSON{Kind: unsatisfiableProblem, Line: file.Lines[f.Policies[0]], Policies: f.Policies, Reason: f.Reason}
		if len(f.Policies) > 1 {
			problem.Kind = contradictionProblem
		}
		problems = append(problems, problem)
	}
	slices.SortStableFunc(problems, func(a, b problemJSON) int { return cmp.Compare(a.Line, b.Line) })
	return lintJSON{path, len(file.Policies), problems, nonNil(report.Incomplete)}, nil
}

func describeFault(fault error) problemJSON {
	problem := problemJSON{Kind: invalidProblem, Policies: []string{}, Reason: fault.Error()}
	if errors.Is(fault, policyfile.ErrUnknownName) {
		problem.Kind = unknownNameProblem
	}
	if placed, ok := errors.AsType[*textfile.Error](fault); ok {
		problem.Line, problem.Reason, problem.Fix = placed.Line, placed.Cause, placed.Fix
	}
	return problem
}

func printLint(cmd *cobra.Command, result lintJSON) {
	for _, p := range result.Problems {
		line := textfile.Error{Pos: textfile.Pos{File: result.File, Line: p.Line}, Cause: p.Reason, Fix: p.Fix}
		if p.Kind == unsatisfiableProblem {
			line.Cause = p.Policies[0] + " cannot hold: " + p.Reason
		}
		if p.Kind == contradictionProblem {
			line.Cause = strings.Join(p.Policies, " and ") + " contradict each other: " + p.Reason
		}
		printf(cmd, "%s\n", line.Error())
	}
	if len(result.Incomplete) > 0 {
		printf(cmd, "too large to examine in full: %s\n", someOf(result.Incomplete))
	}
	if len(result.Problems) == 0 {
		printf(cmd, "no problem found in %s\n", counted(result.Policies, "policy"))
		return
	}
	printf(cmd, "%s\n", counted(len(result.Problems), "problem"))
}
