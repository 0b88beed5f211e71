package bench_test

import (
	"math"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/plugins/format"
)

// passes is how often each verifier replays a trace, from empty. Its best pass counts.
// One long pass is enough to warm APKeep up.
func passes(updates int) int {
	if updates > 50_000 {
		return 2
	}
	return 8
}

// BenchmarkTrace checks for loops, without hairpins, after every update of APKeep's three traces.
func BenchmarkTrace(b *testing.B) {
	for _, name := range []string{"stanford-acl", "internet2-full-fib", "internet2-updates"} {
		b.Run(name, func(b *testing.B) {
			doc := dataSet(b, name, true)
			doc.NoHairpin = true
			fixed, updates := fromEmpty(doc)
			best, looping := time.Duration(math.MaxInt64), 0
			for b.Loop() {
				for range passes(len(updates)) {
					v := loaded(b, network.Network{Topology: doc.Topology, Rules: fixed}, loopFree)
					runtime.GC()
					start := time.Now()
					looping = replay(b, v, updates)
					best = min(best, time.Since(start))
				}
			}
			if looping == 0 {
				b.Fatal("the trace has loops, and none was found")
			}
			mean := best.Seconds() * 1e6 / float64(len(updates))
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(len(updates)), "updates")
			b.ReportMetric(mean, "µs/update")
			if classPath := os.Getenv("INTERLOCK_APKEEP"); classPath != "" {
				peer := runAPKeep(b, classPath, name, doc.Topology, updates)
				b.ReportMetric(peer, "APKeep-µs/update")
				report(b, peer/mean, "times-faster", "at least 10", peer/mean >= 10)
			} else {
				b.Log("APKeep was not run: set INTERLOCK_APKEEP")
			}
		})
	}
}

func replay(b *testing.B, v *verify.Verifier, updates [][]network.Change) (looping int) {
	for i, update := range updates {
		switch admit(b, v, update...) {
		case verify.Violated:
			looping++
		case verify.Undecided:
			b.Fatalf("update %d is undecided", i+1)
		default:
		}
	}
	return looping
}

// fromEmpty returns an insert for each initial route and then the updates, as APKeep needs them:
// a modify is a delete and an insert. Updates that do nothing are left out.
// The fixed rules are no part of the trace: they make an empty access list deny.
func fromEmpty(doc *format.Document) (fixed []network.Rule, updates [][]network.Change) {
	type route struct {
		network.Table
		netip.Prefix
	}
	installed := map[route]network.Rule{}
	insert := func(r network.Rule) {
		installed[route{r.Table, r.Match.Dst}] = r
		updates = append(updates, []network.Change{{Op: network.Insert, Rule: r}})
	}
	for _, r := range doc.Rules {
		if r.Match.Dst.IsValid() {
			insert(r)
		} else {
			fixed = append(fixed, r)
		}
	}
	for i := range doc.Updates.Len() {
		switch changes := doc.Updates.Append(nil, i); {
		case len(changes) == 1 && changes[0].Op == network.Modify:
			r := changes[0].Rule
			updates = append(updates, []network.Change{{Op: network.Delete, Rule: installed[route{r.Table, r.Match.Dst}]}})
			insert(r)
		case len(changes) == 1 && changes[0].Op == network.Insert:
			insert(changes[0].Rule)
		case len(changes) > 0:
			updates = append(updates, changes)
		}
	}
	return fixed, updates
}
