package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

// excusedSkip is how testenv.MissingPeer begins its reason.
const excusedSkip = "needs a hand-built peer"

// event is a line of "go test -json".
type event struct{ Action, Package, Test, Output string }

type tally struct {
	out    io.Writer
	strict bool
	// output holds the lines of each test that has not ended, by package. A package's own are under "".
	output          map[string]map[string][]string
	passed          int
	failed, skipped []string
}

// report prints a line for each package and the output of each failure, then the skips and the totals.
func report(events io.Reader, out io.Writer, strict bool) error {
	t := tally{out: out, strict: strict, output: map[string]map[string][]string{}}
	for lines := bufio.NewReader(events); ; {
		line, err := lines.ReadBytes('\n')
		var e event
		if json.Unmarshal(line, &e) == nil {
			t.add(e)
		} else {
			fmt.Fprintf(out, "%s", line)
		}
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	for _, name := range t.skipped {
		fmt.Fprintln(out, "skipped", name)
	}
	for _, name := range t.failed {
		fmt.Fprintln(out, "FAILED", name)
	}
	fmt.Fprintf(out, "%d passed, %d failed, %d skipped\n", t.passed, len(t.failed), len(t.skipped))
	if len(t.failed) > 0 {
		return errors.New("some tests failed")
	}
	return nil
}

func (t *tally) add(e event) {
	if t.output[e.Package] == nil {
		t.output[e.Package] = map[string][]string{}
	}
	running := t.output[e.Package]
	lines, name := running[e.Test], strings.TrimSpace(e.Package+" "+e.Test)
	switch {
	case e.Action == "build-output":
		fmt.Fprint(t.out, e.Output)
	case e.Action == "output" && !strings.HasPrefix(e.Output, "=== "):
		running[e.Test] = append(lines, e.Output)
	case e.Action == "fail" && e.Test == "":
		// After a crash or a timeout, the cause is in the output of a test that never ended.
		for _, test := range slices.Backward(slices.Sorted(maps.Keys(running))) {
			fmt.Fprint(t.out, strings.Join(running[test], ""))
		}
		if !slices.ContainsFunc(t.failed, func(f string) bool { return strings.HasPrefix(f, name+" ") }) {
			t.failed = append(t.failed, name)
		}
	case e.Action == "fail":
		fmt.Fprint(t.out, strings.Join(lines, ""))
		t.failed = append(t.failed, name)
	case e.Action == "pass" && e.Test == "" && len(lines) > 0:
		fmt.Fprint(t.out, lines[len(lines)-1])
	case e.Action == "pass":
		t.passed++
	case e.Action == "skip" && e.Test != "":
		t.skip(name, lines)
	}
	if e.Action == "pass" || e.Action == "fail" || e.Action == "skip" {
		delete(running, e.Test)
	}
}

func (t *tally) skip(name string, lines []string) {
	reason := "no reason given"
	for _, line := range lines {
		if line = strings.TrimSpace(line); line != "" && !strings.HasPrefix(line, "--- SKIP") {
			reason = line
		}
	}
	if _, message, found := strings.Cut(reason, ": "); found && strings.Contains(reason, ".go:") {
		reason = message
	}
	if t.strict && !strings.Contains(reason, excusedSkip) {
		t.failed = append(t.failed, name+": may not be skipped: "+reason)
		return
	}
	t.skipped = append(t.skipped, name+": "+reason)
}
