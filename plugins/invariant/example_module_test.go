package invariant_test

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
)

func TestAnotherModuleBuildsItsOwnBinary(t *testing.T) {
	const module = "../../examples/custom-invariant"
	binary := filepath.Join(t.TempDir(), "interlock.exe")
	build := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-o", binary, ".")
	build.Dir, build.Env = module, append(os.Environ(), "GOFLAGS=")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	out, err := exec.CommandContext(t.Context(), binary, "check", "../../examples/policies/campus.yaml", "--policy", module+"/policy.yaml", "--json").Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
		t.Fatalf("want exit status 1, got %v\n%s", err, out)
	}
	type violation struct{ Policy, Reason string }
	var report struct{ Violations []violation }
	if err := json.Unmarshal(out, &report); err != nil {
		t.Fatal(err)
	}
	if want := []violation{{"fw-has-a-spare", "fw has 1 of 2 next hops for it"}}; !slices.Equal(slices.Compact(report.Violations), want) {
		t.Errorf("got %v, want %v", report.Violations, want)
	}
}
