package ebpf

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func reportSpread(b *testing.B, name string, all []time.Duration) {
	slices.Sort(all)
	for label, at := range map[string]int{"min": 0, "p50": len(all) / 2, "p99": len(all) * 99 / 100, "max": len(all) - 1} {
		b.ReportMetric(float64(all[at].Microseconds()), name+"-"+label+"-µs")
	}
}

// BenchmarkIdleFlush crosses five links between routers. The target is 2 ms.
func BenchmarkIdleFlush(b *testing.B) {
	for name, owners := range map[string][][]string{"one-oracle": {nil}, "six-oracles": {{"r6"}, {"r5"}, {"r4"}, {"r3"}, {"r2"}, {"r1"}}} {
		b.Run(name, func(b *testing.B) {
			r := newRig(b, line(6))
			var o *Oracle
			for _, routers := range owners {
				o = open(b, r.options(routers...))
			}
			var took []time.Duration
			for b.Loop() {
				start := time.Now()
				prove(b, o, "r1")
				took = append(took, time.Since(start))
			}
			reportSpread(b, "flush", took)
		})
	}
}

// BenchmarkLateness sets the end of a flush against the kernel's stamp on the last old packet at the host, in 200 trials
// with up to 60 ms of backlog on any link. An early end fails it. The target is 5 ms.
func BenchmarkLateness(b *testing.B) {
	path := line(5)
	r, random := newRig(b, path), rand.New(rand.NewPCG(6, 200))
	o, sink := open(b, r.options()), r.tap("dst")
	// The kernel takes a moment to begin stamping. Until then a frame bears the time at which it is read.
	for stamped := false; !stamped; {
		r.send(0, 1)
		prove(b, o, "r1")
		now := time.Now()
		stamped = sink.expect(1)[0].at.Before(now)
	}
	var late []time.Duration
	for b.Loop() {
		for range 200 {
			slowest := 1 + random.IntN(len(path)-2)
			for i := 1; i < len(path)-1; i++ {
				each := time.Duration(10+random.IntN(50)) * time.Microsecond
				if i == slowest {
					each = time.Duration(100+random.IntN(500)) * time.Microsecond
				}
				r.slow(path[i], path[i+1], each)
			}
			n := 1 + random.IntN(100)
			r.send(0, n)
			start := time.Now()
			prove(b, o, "r1")
			end := time.Now()
			drained := slices.MaxFunc(append(sink.expect(n), arrival{at: start}), func(a, b arrival) int { return a.at.Compare(b.at) }).at
			if end.Before(drained) {
				b.Fatalf("a flush ended %v before the last packet arrived", drained.Sub(end))
			}
			late = append(late, end.Sub(drained))
		}
	}
	reportSpread(b, "late", late)
}

// BenchmarkThroughput sends small packets through a router with probes and one without, in turns, and takes the
// median difference between neighbouring turns. Each packet is forwarded before its send returns.
// The targets are 3% and 50 ns.
func BenchmarkThroughput(b *testing.B) {
	for name, hooks := range map[string]struct{ clsact, userspace bool }{"tcx": {}, "clsact": {clsact: true}, "xdp": {userspace: true}} {
		b.Run(name, func(b *testing.B) {
			const turn, turns = 32, 1500
			// The routers take turns at having the probes, lest one of them be faster anyway.
			rigs := []*rig{newRig(b, line(1)), newRig(b, line(1))}
			for _, r := range rigs {
				sink, to := r.socket("dst", unix.AF_INET, unix.SOCK_DGRAM, 0), &unix.SockaddrInet4{Addr: target.Addr().As4(), Port: dataPort}
				must(b, unix.SetsockoptInt(sink, unix.SOL_SOCKET, unix.SO_RCVBUF, 0))
				must(b, unix.Bind(sink, to))
				must(b, unix.Connect(r.sender, to))
			}
			var with, without float64
			for b.Loop() {
				for probed := range rigs {
					options := rigs[probed].options()
					options.clsact, options.Devices[0].Userspace = hooks.clsact, hooks.userspace
					o := open(b, options)
					if n := rigs[probed].programs("r1"); n < 2 {
						b.Fatalf("%d programs are attached", n)
					}
					var took [2][]time.Duration
					for i := range 2 * turns {
						start, packet := time.Now(), make([]byte, 18)
						for range turn {
							if _, err := unix.Write(rigs[i%2].sender, packet); err != nil {
								b.Fatal(err)
							}
						}
						took[i%2] = append(took[i%2], time.Since(start))
					}
					o.Close()
					bare, extra := took[1-probed], took[probed]
					for i := range extra {
						extra[i] -= bare[i]
					}
					slices.Sort(bare)
					slices.Sort(extra)
					with, without = with+float64(bare[turns/2]+extra[turns/2]), without+float64(bare[turns/2])
				}
			}
			packets := float64(2 * turn * b.N)
			b.ReportMetric(without/packets, "bare-ns/packet")
			b.ReportMetric((with-without)/packets, "probes-ns/packet")
			b.ReportMetric(100*(1-without/with), "%-lost")
		})
	}
}
