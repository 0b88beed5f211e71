package bench_test

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
)

// watchPeak returns a function that gives the most memory that the process has had resident since, in megabytes.
func watchPeak(b *testing.B) func() float64 {
	if runtime.GOOS != "linux" {
		b.Skip("peak memory is measured only on Linux")
	}
	debug.FreeOSMemory()
	const resetPeak = "5"
	check(b, os.WriteFile("/proc/self/clear_refs", []byte(resetPeak), 0))
	return func() float64 {
		status, err := os.ReadFile("/proc/self/status")
		check(b, err)
		_, peak, _ := strings.Cut(string(status), "VmHWM:")
		var kibibytes float64
		_, err = fmt.Sscan(peak, &kibibytes)
		check(b, err)
		return kibibytes * 1024 / 1e6
	}
}
