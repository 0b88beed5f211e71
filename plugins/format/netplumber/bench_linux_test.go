package netplumber

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/interlock-net/interlock/internal/testenv"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

// The second policy follows every header from each source, and a path that loops fails it.
const fromEverySource = `version: 1
policies:
  - {name: anywhere, kind: loop-free}
  - {name: from-sources, kind: constrain, from: "source-*", ltl: "G true"}
`

// withSources adds the 16 sources of NetPlumber's own experiment, one on each router.
func withSources(b *testing.B, files ft.Files) ft.Files {
	b.Helper()
	var ports map[string]map[string]int
	if err := json.Unmarshal([]byte(files["port_map.json"]), &ports); err != nil {
		b.Fatal(err)
	}
	var commands []string
	for router, numbers := range ports {
		port := "te3/3"
		if other, ok := map[string]string{"bb": "te7/4", "yo": "te1/4"}[router[:2]]; ok {
			port = other
		}
		commands = append(commands, fmt.Sprintf(`{"method": "add_source", "params": {"hs": %q, "ports": [%[2]d]}},
			{"method": "add_link", "params": {"from_port": %[2]d, "to_port": %d}}`, strings.Repeat("x", 128), len(commands)+1, numbers[port]))
	}
	return files.With("policy.json", `{"commands": [`+strings.Join(commands, ",")+"]}")
}

// BenchmarkStanfordSources times the real binary, parsing included. Its peak memory includes that of this process.
func BenchmarkStanfordSources(b *testing.B) {
	folder := withSources(b, ft.Open(b, testenv.Data(b, "netplumber-stanford", "data.tar.gz"))).With("policy.yaml", fromEverySource).Save(b)
	binary := filepath.Join(b.TempDir(), "interlock")
	build := exec.CommandContext(b.Context(), "go", "build", "-o", binary, "../../../cmd/interlock")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		b.Fatalf("%v\n%s", err, out)
	}
	var megabytes, cpu float64
	for b.Loop() {
		check := exec.CommandContext(b.Context(), binary, "check", folder, "--policy", filepath.Join(folder, "policy.yaml"))
		out, err := check.CombinedOutput()
		if check.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), "from-sources") || !strings.Contains(string(out), "16 hosts") {
			b.Fatalf("%v\n%s", err, out)
		}
		megabytes = max(megabytes, float64(check.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)*1024/1e6)
		cpu += (check.ProcessState.UserTime() + check.ProcessState.SystemTime()).Seconds()
	}
	seconds := b.Elapsed().Seconds() / float64(b.N)
	b.ReportMetric(seconds, "s")
	b.ReportMetric(cpu/float64(b.N), "cpu-s")
	b.ReportMetric(megabytes, "MB-peak")
	if seconds >= 5 || megabytes >= 500 {
		b.Logf("MISSED: %.2f s and %.0f MB, and the target is under 5 s and 500 MB", seconds, megabytes)
	}
}
