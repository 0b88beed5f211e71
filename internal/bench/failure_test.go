package bench_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
)

// BenchmarkLinkFailure fails each link of internet2-updates in turn, checks, and undoes the failure.
// With black holes, the time includes witnesses and the full list of the destinations that are lost.
func BenchmarkLinkFailure(b *testing.B) {
	for _, c := range policySets {
		b.Run(c.name, func(b *testing.B) {
			doc := dataSet(b, "internet2-updates", false)
			var links []network.Port
			for p := network.Port(1); int(p) < doc.Ports(); p++ {
				if peers := doc.Port(p).Peers; len(peers) > 0 && p < peers[0] {
					links = append(links, p)
				}
			}
			took, worst := slices.Repeat([]float64{math.Inf(1)}, len(links)), verify.Holds
			for b.Loop() {
				// A new verifier has not met these failures before.
				v := loaded(b, doc.Network, c.policies...)
				for i, port := range links {
					start := time.Now()
					check(b, v.Apply(network.Change{Op: network.PortDown, Port: port}))
					worst = max(worst, v.Check().Verdict())
					took[i] = min(took[i], time.Since(start).Seconds()*1e3)
					v.Undo()
				}
			}
			if worst != c.afterLoss {
				b.Fatalf("the worst verdict is %v, want %v", worst, c.afterLoss)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(slices.Max(took), "ms/worst-failure")
			report(b, mean(took), "ms/failure", "under 5", mean(took) < 5)
		})
	}
}
