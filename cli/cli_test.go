package cli

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"interlock": func() { os.Exit(Main()) }})
}

// TestScripts runs testdata/*.txtar. $EXAMPLES is the examples folder, and $DATA the public data sets if [data] holds.
func TestScripts(t *testing.T) {
	examples, err := filepath.Abs("../examples")
	if err != nil {
		t.Fatal(err)
	}
	data := os.Getenv("INTERLOCK_TESTDATA")
	testscript.Run(t, testscript.Params{
		Dir:           "testdata",
		UpdateScripts: os.Getenv("INTERLOCK_UPDATE_SCRIPTS") != "",
		Setup: func(env *testscript.Env) error {
			env.Setenv("EXAMPLES", examples)
			env.Setenv("DATA", data)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name != "data" {
				return false, errors.New("unknown condition")
			}
			return data != "", nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"status": scriptStatus, "json": scriptJSON, "mrt": scriptMRT},
	})
}

// scriptStatus is "status N COMMAND...", which runs a command that must exit with status N.
func scriptStatus(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) < 2 {
		ts.Fatalf("usage: status N COMMAND...")
	}
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status, err = exit.ExitCode(), nil
	}
	if ts.Check(err); strconv.Itoa(status) != args[0] {
		ts.Fatalf("the exit status is %d, not %s", status, args[0])
	}
}

// scriptJSON is "json PATH VALUE", which compares a part of standard output, such as violations.0.kind, with
// compact JSON. The path's last step may be "length", for that of a list.
func scriptJSON(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) != 2 {
		ts.Fatalf("usage: json PATH VALUE")
	}
	var value any
	ts.Check(json.Unmarshal([]byte(ts.ReadFile("stdout")), &value))
	for step := range strings.SplitSeq(args[0], ".") {
		items, isList := value.([]any)
		members, _ := value.(map[string]any)
		switch i, err := strconv.Atoi(step); {
		case isList && step == "length":
			value = len(items)
		case err == nil && i < len(items):
			value = items[i]
		default:
			value = members[step]
		}
	}
	var got strings.Builder
	encoder := json.NewEncoder(&got)
	encoder.SetEscapeHTML(false)
	if ts.Check(encoder.Encode(value)); strings.TrimSpace(got.String()) != args[1] {
		ts.Fatalf("%s is %s", args[0], got.String())
	}
}
