package linuxfib_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/dataplane"
)

// BenchmarkInstall fills an empty table both ways in turn. Our time includes making the updates and their rules.
func BenchmarkInstall(b *testing.B) {
	const routes, target = 50_000, 0.8
	var script strings.Builder
	for i := range routes {
		fmt.Fprintf(&script, "route add %v via 10.0.1.2 proto 73 metric 20\n", nthPrefix(i))
	}
	file := filepath.Join(b.TempDir(), "routes")
	must(b, os.WriteFile(file, []byte(script.String()), 0o600))
	asked := route("0.0.0.0/0 10.0.1.2")
	timed := func(r *rig, fill func(*rig)) time.Duration {
		began := time.Now()
		fill(r)
		took := time.Since(began)
		if held := strings.TrimSpace(r.sh("ip route show proto 73 | wc -l")); held != fmt.Sprint(routes) {
			b.Fatalf("%s routes were installed", held)
		}
		return took
	}
	var ours, theirs time.Duration
	for b.Loop() {
		unwatched := newRig(b)
		unwatched.fib.Close() // or ip would pay for the announcements
		theirs += timed(unwatched, func(r *rig) { r.sh("ip -batch " + file) })
		ours += timed(newRig(b), func(r *rig) {
			batch := make(dataplane.Batch, routes)
			for i := range batch {
				asked.Prefix = nthPrefix(i)
				batch[i], _ = r.model.Put(asked) // the count shows a failure
			}
			_, err := r.fib.Install(b.Context(), batch)
			must(b, err)
		})
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N*routes)/ours.Seconds(), "routes/s")
	b.ReportMetric(float64(b.N*routes)/theirs.Seconds(), "ip-batch-routes/s")
	if b.ReportMetric(theirs.Seconds()/ours.Seconds(), "x-ip-batch"); theirs.Seconds()/ours.Seconds() < target {
		b.Errorf("the rate is below %v of that of ip -batch", target)
	}
}
