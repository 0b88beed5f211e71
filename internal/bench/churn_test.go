package bench_test

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/fattree"
)

func liveMegabytes() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

// BenchmarkChurn makes a million inserts and as many deletes, each checked, with a thousand of the rules in place
// at a time. Prefixes, port ranges and actions are always new, so that whatever is not reclaimed piles up.
func BenchmarkChurn(b *testing.B) {
	const inserts, window, samples = 1_000_000, 1000, 20
	tree, err := fattree.New(4, fattree.Options{ECMP: true})
	check(b, err)
	devices := slices.Concat(tree.Core, tree.Aggregation, tree.Edge)
	var heap []float64
	for b.Loop() {
		v, random := loaded(b, tree.Network, loopFree), rand.New(rand.NewPCG(1, 1))
		rules := make([]network.Rule, window)
		heap = nil
		for i := range inserts + window {
			r := &rules[i%window]
			if i >= window {
				admit(b, v, network.Change{Op: network.Delete, Rule: *r})
			}
			if i >= inserts {
				continue
			}
			device := tree.Node(devices[random.IntN(len(devices))])
			dst := netip.PrefixFrom(packet.Value{Hi: 0xac1<<52 | random.Uint64()>>12}.Addr(packet.IPv4), 20+random.IntN(13)).Masked()
			*r = network.Rule{
				Table: device.Tables[0], Priority: int32(dst.Bits()), Tag: uint32(i), Match: packet.Match{Dst: dst},
				Action: network.Forward(device.Ports[random.IntN(tree.K)]),
			}
			if low := random.Uint64N(60000); i%10 == 0 {
				r.Match = r.Match.And(packet.Between(packet.L4Dst, packet.Uint(low), packet.Uint(low+random.Uint64N(5000))))
			}
			admit(b, v, network.Change{Op: network.Insert, Rule: *r})
			if (i+1)%(inserts/samples) == 0 {
				heap = append(heap, liveMegabytes())
			}
		}
		if got := v.Stats().Rules; got != len(tree.Rules) {
			b.Fatalf("%d rules are left, want %d", got, len(tree.Rules))
		}
	}
	early, late := slices.Max(heap[:samples/4]), slices.Max(heap[samples*3/4:])
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(b.Elapsed().Seconds()*1e6/float64(2*inserts*b.N), "µs/update")
	b.ReportMetric(early, "MB-first-quarter")
	report(b, late, "MB-last-quarter", "no more than in the first", late < 1.1*early+1)
}
