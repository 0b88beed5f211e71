package solver

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/interlock-net/interlock/engine/repair"
)

var highs = Program{
	Name: "highs",
	Arguments: func(limit time.Duration) []string {
		return []string{"--time_limit", seconds(limit), "--solution_file", SolutionFile, ModelFile}
	},
	Read: readHiGHS,
}

var cbc = Program{
	Name: "cbc",
	Arguments: func(limit time.Duration) []string {
		return []string{ModelFile, "timeMode", "elapsed", "seconds", seconds(limit), "solve", "solution", SolutionFile}
	},
	Read: readCBC,
}

// exactBelow is the cost up to which HiGHS's default gap, of 0.01%, is less than one edge.
const exactBelow = 10000

var errCutShort = errors.New("its solution file is cut short")

func seconds(d time.Duration) string { return strconv.FormatFloat(d.Seconds(), 'f', 3, 64) }

func readHiGHS(text string) (repair.Solution, error) {
	lines := strings.Split(strings.ReplaceAll(text, "\r", ""), "\n")
	at := slices.Index(lines, "# Primal solution values")
	if at < 2 || at+2 >= len(lines) || lines[0] != "Model status" {
		return repair.Solution{}, errCutShort
	}
	status := lines[1]
	switch {
	// Every variable of a repair is bounded.
	case status == "Infeasible" || status == "Primal infeasible or unbounded":
		return repair.Solution{Proven: true}, nil
	case status != "Optimal" && !strings.HasSuffix(status, "limit reached"):
		return repair.Solution{}, fmt.Errorf("it ended with the status %.40q", status)
	case lines[at+1] != "Feasible":
		return repair.Solution{}, nil
	}
	var cost float64
	var columns int
	lines = lines[at+2:]
	if _, err := fmt.Sscanf(strings.Join(lines[:min(2, len(lines))], "\n"), "Objective %g\n# Columns %d", &cost, &columns); err != nil ||
		columns < 0 || columns >= len(lines)-2 {
		return repair.Solution{}, errCutShort
	}
	values, err := readValues(lines[2:2+columns], 2, 0)
	if err != nil {
		return repair.Solution{}, err
	}
	return repair.Solution{Values: values, Proven: status == "Optimal" && cost < exactBelow}, nil
}

func readCBC(text string) (repair.Solution, error) {
	text, complete := strings.CutSuffix(text, "\n")
	lines := strings.Split(strings.ReplaceAll(text, "**", ""), "\n")
	status, _, found := strings.Cut(lines[0], " - objective value")
	switch {
	case !complete || !found:
		return repair.Solution{}, errCutShort
	case status == "Infeasible" || status == "Integer infeasible":
		return repair.Solution{Proven: true}, nil
	case status != "Optimal" && !strings.HasPrefix(status, "Stopped on"):
		return repair.Solution{}, fmt.Errorf("it ended with the status %.40q", status)
	case strings.Contains(status, "no integer solution"):
		return repair.Solution{}, nil
	}
	values, err := readValues(lines[1:], 4, 1)
	if err != nil {
		return repair.Solution{}, err
	}
	return repair.Solution{Values: values, Proven: status == "Optimal"}, nil
}

// readValues reads lines of so many words, in which a variable's value follows its name.
func readValues(lines []string, words, name int) (map[string]float64, error) {
	values := map[string]float64{}
	for _, line := range lines {
		fields := strings.Fields(line)
		if len(fields) != words {
			return nil, fmt.Errorf("its solution file has the line %.60q", line)
		}
		value, err := strconv.ParseFloat(fields[name+1], 64)
		if err != nil || math.IsNaN(value) || math.IsInf(value, 0) {
			return nil, fmt.Errorf("its solution file has the value %.40q", fields[name+1])
		}
		if value != 0 {
			values[fields[name]] = value
		}
	}
	return values, nil
}
