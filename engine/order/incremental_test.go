package order

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/order/internal/compile"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/order/internal/schedule"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/reroute"
)

// batch is a hazard that checks the whole network whenever it is asked anything.
type batch struct {
	hazard.Hazard
	all []hazard.Hazard
}

func (h batch) Find(w hazard.Window, s *hazard.Scratch) {
	for _, other := range h.all {
		known := len(s.Found)
		if other.Find(w, s); other != h.Hazard {
			s.Found = s.Found[:known]
		}
	}
}

// tangles returns a path of so many stretches, each of which is shuffled.
func tangles(stretches int) *reroute.Problem {
	const length = 8
	rng, p := rand.New(rand.NewPCG(1, 1)), reroute.NewProblem()
	var hops []string
	for i := range stretches*length + 1 {
		hops = append(hops, fmt.Sprint("s", i))
	}
	shuffled := slices.Clone(hops)
	for stretch := range slices.Chunk(shuffled[1:], length) {
		rng.Shuffle(length-1, func(i, j int) { stretch[i], stretch[j] = stretch[j], stretch[i] })
	}
	p.Move(hops, shuffled)
	return p
}

// BenchmarkIncrementalOverBatch runs the same search twice. Each question is answered once from the part of the
// graph that it concerns, and once by going over the whole graph.
func BenchmarkIncrementalOverBatch(b *testing.B) {
	for name, p := range map[string]*reroute.Problem{"one-diamond": reroute.Diamond(1015, 3, false, 1), "125-tangles": tangles(125)} {
		b.Run(name, func(b *testing.B) {
			planner := &planner{verifier: verify.New(p.Old.Topology)}
			edits, err := difference(p.Old.Rules, p.New.Rules)
			if err != nil || planner.verifier.Load(p.Old.Rules) != nil || planner.verifier.SetPolicies(p.Policies) != nil {
				b.Fatal("the problem does not load")
			}
			units := group(p.Old.Topology, edits, func(compile.Edit) int { return 0 })
			scratch := hazard.NewScratch(len(units))
			parts, err := planner.update(units).Hazards(b.Context(), scratch)
			if err != nil {
				b.Fatal(err)
			}
			var whole []hazard.Hazard
			for _, h := range parts {
				whole = append(whole, &batch{h, parts})
			}
			var spent [2]time.Duration
			for b.Loop() {
				for i, hazards := range [][]hazard.Hazard{parts, whole} {
					start := time.Now()
					if result, err := schedule.Solve(b.Context(), len(units), hazards, scratch); err != nil || !result.Minimal {
						b.Fatal("no minimal plan: ", err)
					}
					spent[i] += time.Since(start)
				}
			}
			b.ReportMetric(float64(spent[0].Microseconds())/float64(b.N), "incremental-µs")
			b.ReportMetric(float64(spent[1])/float64(spent[0]), "speed-up")
		})
	}
}
