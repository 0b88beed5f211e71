package repair_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/plugins/solver"
)

var paperTime = flag.Duration("paper-time", 1500*time.Millisecond, "stop the paper's integer program after this long")

func median(times []time.Duration) time.Duration {
	slices.Sort(times)
	return times[len(times)/2]
}

// beside reports our time and, if a solver is installed, that of the paper's plain program. If that was stopped,
// its time and the ratio are lower bounds.
func beside(b *testing.B, ours time.Duration, paper func(repair.Solver) (time.Duration, bool)) {
	b.ReportMetric(float64(ours.Nanoseconds())/1e3, "median-µs")
	s, err := solver.Find("auto")
	if err != nil || s == nil {
		b.Log("no solver is installed, so the paper's program was not run")
		return
	}
	theirs, finished := paper(s)
	bound := ""
	if !finished {
		bound = "-at-least"
	}
	b.ReportMetric(float64(theirs.Microseconds())/1e3, "paper-ms"+bound)
	b.ReportMetric(float64(theirs)/float64(ours), "times-faster"+bound)
}

// benchmarkRemovals times the repair of one removed rule, with finding the violation and verifying the result.
// Refusals, where only the removed rule itself would do, are timed apart.
func benchmarkRemovals(b *testing.B, t *fattree.Tree, policies []policy.Policy) {
	v := verifier(b, t.Network, policies)
	removals, repairer := harmfulRemovals(b, v, t.Rules, 41), repair.New(v, repair.Options{})
	times, repaired := map[repair.Verdict][]time.Duration{}, []network.Change{}
	for b.Loop() {
		repaired = repaired[:0]
		for _, removal := range removals {
			if err := v.Apply(removal); err != nil {
				b.Fatal(err)
			}
			started := time.Now()
			r := repairer.Staged(b.Context())
			times[r.Verdict] = append(times[r.Verdict], time.Since(started))
			if settle(b, t.Topology, removal, r); r.Verdict == repair.Possible {
				repaired = append(repaired, removal)
			}
			v.Undo()
		}
	}
	b.ReportMetric(0, "ns/op")
	if refusals := times[repair.Impossible]; len(refusals) > 0 {
		b.ReportMetric(float64(median(refusals).Nanoseconds())/1e3, "refusal-µs")
	}
	beside(b, median(times[repair.Possible]), func(s repair.Solver) (time.Duration, bool) {
		var theirs []time.Duration
		for _, removal := range repaired[:3] {
			if err := v.Apply(removal); err != nil {
				b.Fatal(err)
			}
			target := t.Hosts[slices.IndexFunc(t.Hosts, func(h network.Node) bool { return removal.Rule.Match.Dst.Contains(t.Address(h)) })]
			took, finished := timePaper(b, s, *paperTime, v.After(), policies, target)
			if v.Undo(); !finished {
				return took, false
			}
			theirs = append(theirs, took)
		}
		return median(theirs), true
	})
}

func BenchmarkRemovedRule(b *testing.B) {
	for _, k := range []int{4, 6, 8, 10, 14} {
		b.Run(fmt.Sprintf("%d-switches", 5*k*k/4), func(b *testing.B) {
			t := tree(b, k, fattree.Options{HostRoutes: true})
			benchmarkRemovals(b, t, allPairs(t))
		})
	}
}

func BenchmarkMixedPolicy(b *testing.B) {
	t, policies := mixed(b, 10)
	benchmarkRemovals(b, t, policies)
}

func BenchmarkFromNothing(b *testing.B) {
	t := tree(b, 8, fattree.Options{})
	v := verifier(b, network.Network{Topology: t.Topology}, allPairs(t))
	var times []time.Duration
	for b.Loop() {
		started := time.Now()
		r := repair.New(v, repair.Options{}).All(b.Context())
		if times = append(times, time.Since(started)); !r.Minimal || r.Cost() != edgesFromNothing(t) {
			b.Fatalf("%v at cost %d: %s", r.Verdict, r.Cost(), r.Reason)
		}
	}
	b.ReportMetric(0, "ns/op")
	beside(b, median(times), func(s repair.Solver) (time.Duration, bool) {
		return timePaper(b, s, 2**paperTime, v.After(), allPairs(t), t.Hosts...)
	})
}
