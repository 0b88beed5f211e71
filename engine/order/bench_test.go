package order_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/internal/reroute"
)

var properties = []struct {
	name      string
	waypoints int
}{{"reachability", 0}, {"waypoint", 1}, {"service-chain", 3}}

// timedSolve plans, and returns the time spent in each stage.
func timedSolve(b *testing.B, p *reroute.Problem, granularity order.Granularity, want order.Outcome) (spent [order.Verifying + 1]time.Duration) {
	b.Helper()
	current, since := order.Preparing, time.Now()
	begin := func(next order.Stage) {
		now := time.Now()
		spent[current] += now.Sub(since)
		current, since = next, now
	}
	plan := solve(b, p, order.Options{Granularity: granularity, OnStage: begin})
	if begin(order.Preparing); plan.Outcome != want || want == order.Planned && !plan.Minimal {
		b.Fatalf("%s (minimal: %v) %s", plan.Outcome, plan.Minimal, plan.Reason)
	}
	return spent
}

// benchmarkPlan measures everything from loading the rules to the verified answer, and reports the search's part.
func benchmarkPlan(b *testing.B, p *reroute.Problem, granularity order.Granularity, want order.Outcome) {
	var solving time.Duration
	for b.Loop() {
		solving += timedSolve(b, p, granularity, want)[order.Solving]
	}
	b.ReportMetric(float64(solving.Microseconds())/float64(b.N), "solve-µs")
}

func BenchmarkSmallWorld(b *testing.B) {
	for _, property := range properties {
		b.Run("diamond/"+property.name, func(b *testing.B) {
			benchmarkPlan(b, reroute.Diamond(1015, property.waypoints, false, 1), order.ByDevice, order.Planned)
		})
		b.Run("impossible/"+property.name, func(b *testing.B) {
			benchmarkPlan(b, reroute.Diamond(1015, property.waypoints, true, 1), order.ByDevice, order.Impossible)
		})
		b.Run("by-rule/"+property.name, func(b *testing.B) {
			benchmarkPlan(b, reroute.Diamond(1000, property.waypoints, true, 1), order.ByRule, order.Planned)
		})
	}
}

func BenchmarkAllPairsInAFatTree(b *testing.B) {
	_, p := drainedCore(8)
	benchmarkPlan(b, p, order.Auto, order.Planned)
}

func BenchmarkChainedReach(b *testing.B) {
	var problems []*reroute.Problem
	for _, in := range instances(b) {
		if strings.HasPrefix(in.name, "chained-reach/") {
			problems = append(problems, in.read())
		}
	}
	var solving, total []time.Duration
	for b.Loop() {
		for _, p := range problems {
			start := time.Now()
			solving = append(solving, timedSolve(b, p, order.Auto, order.Planned)[order.Solving])
			total = append(total, time.Since(start))
		}
	}
	median := func(times []time.Duration) float64 {
		return float64(slices.Sorted(slices.Values(times))[len(times)/2].Microseconds())
	}
	b.ReportMetric(median(solving), "median-solve-µs")
	b.ReportMetric(median(total), "median-total-µs")
}

func BenchmarkLargestInstances(b *testing.B) {
	for _, in := range instances(b) {
		if in.switches > 17_000 {
			want := map[string]order.Outcome{"solvable": order.Planned, "bad-final": order.NewBroken}[in.verdict]
			b.Run(in.name, func(b *testing.B) { benchmarkPlan(b, in.read(), order.Auto, want) })
		}
	}
}
