package cli

import (
	"os/exec"
	"syscall"
	"testing"

	"github.com/interlock-net/interlock/internal/testenv"
)

// BenchmarkPeakMemory measures the whole process, parsing included, on Internet2's full tables.
func BenchmarkPeakMemory(b *testing.B) {
	const targetMB = 120
	for _, command := range []string{"check", "replay"} {
		b.Run(command, func(b *testing.B) {
			path, peak := testenv.Data(b, "internet2-full-fib"), 0.0
			for b.Loop() {
				cmd := exec.Command("interlock", command, path, "--no-hairpin")
				if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != int(exitViolated) {
					b.Fatalf("%v\n%s", err, out)
				}
				peak = max(peak, float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)*1024/1e6)
			}
			if b.ReportMetric(peak, "peak-MB"); peak > targetMB {
				b.Errorf("the peak is %.0f MB, and the target %d", peak, targetMB)
			}
		})
	}
}
