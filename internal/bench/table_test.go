package bench_test

import (
	"math"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

var policySets = []struct {
	name     string
	policies []policy.Policy
	// afterLoss is the verdict once some packets are forwarded to nowhere.
	afterLoss verify.Verdict
}{
	{"loops", []policy.Policy{loopFree}, verify.Holds},
	{"loops-and-holes", []policy.Policy{loopFree, blackHoleFree}, verify.Violated},
}

func milliseconds(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds() * 1e3
}

func mean(figures []float64) (mean float64) {
	for _, figure := range figures {
		mean += figure / float64(len(figures))
	}
	return mean
}

// BenchmarkFullTable loads and audits the Internet's table on each of 16 routers. The peak is that of
// the whole process, with the list of prefixes.
func BenchmarkFullTable(b *testing.B) {
	n := newInternet(b, fullTable(b))
	var v *verify.Verifier
	peak := watchPeak(b)
	for b.Loop() {
		v = n.verified(b, loopFree, blackHoleFree)
	}
	seconds, megabytes, stats := b.Elapsed().Seconds()/float64(b.N), peak(), v.Stats()
	if stats.Rules != routers*len(n.prefixes) || stats.Behaviours < 1000 {
		b.Fatalf("the network is too simple: %+v", stats)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(stats.Behaviours), "behaviours")
	report(b, seconds, "s/load-and-audit", "under 10", seconds < 10)
	report(b, megabytes, "MB-peak", "under 400", megabytes < 400)
}

// BenchmarkFullTableLinkFailure fails each link of the first router, checks, and undoes the failure.
// With black holes, the time includes witnesses and the full list of the destinations that are lost.
func BenchmarkFullTableLinkFailure(b *testing.B) {
	n := newInternet(b, fullTable(b))
	v := n.verified(b)
	for _, c := range policySets {
		b.Run(c.name, func(b *testing.B) {
			var took []float64
			for b.Loop() {
				// Setting the policies again leaves no verdict to be remembered from the last round.
				check(b, v.SetPolicies(c.policies))
				v.Audit(nil)
				for _, link := range n.forward[0][:dimensions] {
					took = append(took, milliseconds(func() {
						check(b, v.Apply(network.Change{Op: network.PortDown, Port: link.Port}))
						if verdict := v.Check().Verdict(); verdict != c.afterLoss {
							b.Fatalf("the verdict is %v, want %v", verdict, c.afterLoss)
						}
					}))
					v.Undo()
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(slices.Max(took), "ms/worst-failure")
			report(b, mean(took), "ms/failure", "under 50", mean(took) < 50)
		})
	}
}

// BenchmarkDefaultRoute inserts and deletes a default route over the full table, on each router in turn.
func BenchmarkDefaultRoute(b *testing.B) {
	n := newInternet(b, fullTable(b))
	v := n.verified(b, loopFree, blackHoleFree)
	for _, c := range []struct{ name, prefix string }{{"ipv4", "0.0.0.0/0"}, {"ipv6", "::/0"}} {
		b.Run(c.name, func(b *testing.B) {
			dst := netip.MustParsePrefix(c.prefix)
			var inserts, deletes []float64
			for router := 0; b.Loop(); router = (router + 1) % routers {
				change := network.Change{Op: network.Insert, Rule: n.route(router, dst, n.forward[router][dimensions])}
				inserts = append(inserts, milliseconds(func() { admitSafe(b, v, change) }))
				change.Op = network.Delete
				deletes = append(deletes, milliseconds(func() { admitSafe(b, v, change) }))
			}
			if admit(b, v, network.Change{Op: network.Insert, Rule: n.route(0, dst, n.forward[0][0])}) != verify.Violated {
				b.Fatal("a default route to a router that has none was not found")
			}
			admit(b, v, network.Change{Op: network.Delete, Rule: n.route(0, dst, nil)})
			b.ReportMetric(0, "ns/op")
			report(b, mean(inserts), "ms/insert", "under 20", mean(inserts) < 20)
			report(b, mean(deletes), "ms/delete", "under 20", mean(deletes) < 20)
		})
	}
}

func admitSafe(b *testing.B, v *verify.Verifier, changes ...network.Change) {
	for i := range changes {
		if verdict := admit(b, v, changes[i:i+1]...); verdict != verify.Holds {
			b.Fatalf("the verdict on update %d is %v", i+1, verdict)
		}
	}
}

// BenchmarkTenTimesTheRules compares the full table with every tenth prefix of it, under as many updates.
func BenchmarkTenTimesTheRules(b *testing.B) {
	table := fullTable(b)
	micros, megabytes := [2]float64{math.Inf(1), math.Inf(1)}, [2]float64{}
	for b.Loop() {
		for i, prefixes := range [][]netip.Prefix{sample(table, len(table)/10), table} {
			n := newInternet(b, prefixes)
			updates, before := n.reroutes(50_000), liveMegabytes()
			v := n.verified(b, loopFree, blackHoleFree)
			megabytes[i] = liveMegabytes() - before
			for range 4 {
				micros[i] = min(micros[i], milliseconds(func() { admitSafe(b, v, updates...) })*1e3/float64(len(updates)))
			}
			runtime.KeepAlive(n)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(micros[0], "µs/update-small")
	b.ReportMetric(micros[1], "µs/update-large")
	b.ReportMetric(megabytes[1], "MB-large")
	report(b, micros[1]/micros[0], "times-the-time", "at most 2", micros[1] <= 2*micros[0])
	report(b, megabytes[1]/megabytes[0], "times-the-memory", "at most 11", megabytes[1] <= 11*megabytes[0])
}

// BenchmarkTwoCores loads and audits the full table on one core and on two. The best of two runs counts.
func BenchmarkTwoCores(b *testing.B) {
	n := newInternet(b, fullTable(b))
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	best := [2]float64{math.Inf(1), math.Inf(1)}
	for b.Loop() {
		for run := range 2 * len(best) {
			i := run % len(best)
			runtime.GOMAXPROCS(i + 1)
			runtime.GC()
			best[i] = min(best[i], milliseconds(func() { n.verified(b, loopFree, blackHoleFree) }))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(best[0], "ms/one-core")
	b.ReportMetric(best[1], "ms/two-cores")
	report(b, best[0]/best[1], "times-faster", "at least 1.6", best[0] >= 1.6*best[1])
}

// BenchmarkRouteUpdate counts allocations while routes take a new next hop and their old one again, and while
// new prefixes come and go. The network has been in each of these states before.
func BenchmarkRouteUpdate(b *testing.B) {
	n := newInternet(b, sample(fullTable(b), 100_000))
	var flaps []network.Change
	for _, dst := range sample(n.prefixes, 1000) {
		exit := n.route(0, netip.PrefixFrom(dst.Addr(), dst.Addr().BitLen()-1).Masked(), n.forward[0][dimensions])
		exit.Tag = 1
		flaps = append(flaps, network.Change{Op: network.Insert, Rule: exit}, network.Change{Op: network.Delete, Rule: exit})
	}
	for _, c := range []struct {
		name    string
		updates []network.Change
	}{{"next-hop", n.reroutes(1000)}, {"new-prefix", flaps}} {
		b.Run(c.name, func(b *testing.B) {
			v := n.verified(b, loopFree, blackHoleFree)
			round := func() { admitSafe(b, v, c.updates...) }
			allocations := testing.AllocsPerRun(10, round) / float64(len(c.updates))
			for b.Loop() {
				round()
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(b.Elapsed().Seconds()*1e6/float64(b.N*len(c.updates)), "µs/update")
			report(b, allocations, "allocs/update", "none", allocations == 0)
		})
	}
}
