package bench_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/interlock-net/interlock/internal/testenv"
)

// asMeter makes the test binary run its arguments as a command, and print the exit status and peak memory.
// Linux counts a parent's peak in that of its child, so the parent must be a new, small process.
const asMeter = "INTERLOCK_BENCH_METER"

func TestMain(m *testing.M) {
	if os.Getenv(asMeter) == "" {
		os.Exit(m.Run())
	}
	cmd := exec.CommandContext(context.Background(), os.Args[1], os.Args[2:]...)
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	fmt.Println(cmd.ProcessState.ExitCode(), cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)
}

// BenchmarkPeakMemory gives the peak resident memory of the real binary on internet2-full-fib, parsing included.
func BenchmarkPeakMemory(b *testing.B) {
	data, binary := testenv.Data(b, "internet2-full-fib"), filepath.Join(b.TempDir(), "interlock")
	build := exec.CommandContext(b.Context(), "go", "build", "-o", binary, "../../cmd/interlock")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		b.Fatalf("%v\n%s", err, out)
	}
	self, err := os.Executable()
	check(b, err)
	for _, command := range []string{"check", "replay"} {
		b.Run(command, func(b *testing.B) {
			peak := 0.0
			for b.Loop() {
				var stderr bytes.Buffer
				meter := exec.CommandContext(b.Context(), self, binary, command, data, "--no-hairpin", "--json")
				meter.Env, meter.Stderr = append(os.Environ(), asMeter+"=1"), &stderr
				out, err := meter.Output()
				var status, kibibytes int
				// The data set has a loop, so the status is 1.
				if _, scanErr := fmt.Sscan(string(out), &status, &kibibytes); err != nil || scanErr != nil || status != 1 {
					b.Fatalf("exit status %d, %v\n%s", status, err, &stderr)
				}
				peak = max(peak, float64(kibibytes)*1024/1e6)
			}
			report(b, peak, "MB-peak", "under 120", peak < 120)
		})
	}
}
