package ebpf

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
)

func prove(tb testing.TB, o *Oracle, device string) {
	tb.Helper()
	result, err := o.Flush(tb.Context(), device, targets)
	if must(tb, err); !result.Proved || result.Reason != "" {
		tb.Fatalf("the flush was not proved: %+v", result)
	}
}

func fallBack(t *testing.T, o *Oracle, device, reason string) {
	t.Helper()
	start := time.Now()
	result, err := o.Flush(t.Context(), device, targets)
	if must(t, err); result.Proved || !strings.Contains(result.Reason, reason) {
		t.Fatalf("got %+v, want the timer because %q", result, reason)
	}
	if took := time.Since(start); took < testTimer {
		t.Fatalf("the timer took %v, want %v", took, testTimer)
	}
}

func eventuallyProve(t *testing.T, o *Oracle, device string) {
	t.Helper()
	for start := time.Now(); ; {
		result, err := o.Flush(t.Context(), device, targets)
		if must(t, err); result.Proved {
			return
		} else if time.Since(start) > 20*time.Second {
			t.Fatalf("no flush was proved: %+v", result)
		}
	}
}

func TestFlushOutlastsABacklogOnAnyLink(t *testing.T) {
	path := line(3)
	for i := 1; i < len(path)-1; i++ {
		for _, hook := range []string{"tcx", "clsact"} {
			t.Run(path[i]+"/"+hook, func(t *testing.T) {
				t.Parallel()
				r := newRig(t, path)
				options, sink := r.options(), r.tap("dst")
				options.clsact = hook == "clsact"
				o := open(t, options)
				r.slow(path[i], path[i+1], 2*time.Millisecond)
				r.send(0, 100)
				prove(t, o, "r1")
				sink.expect(100)
			})
		}
	}
}

// A marker reaches r3 at once by the short way. The packets that come by the long way must still be followed from there.
func TestFlushFollowsEveryBranchAndAgainAfterTheyMeet(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(4), []string{"r1", "r3"})
	r.sysctl("r1", "fib_multipath_hash_policy", "1")
	r.route("r1", "r2", "r3")
	r.slow("r1", "r2", time.Millisecond)
	r.slow("r3", "r4", 2*time.Millisecond)
	o, sink, longWay := open(t, r.options()), r.tap("dst"), r.tap("r2")
	r.send(0, 128)
	prove(t, o, "r1")
	sink.expect(128)
	if n := len(slices.DeleteFunc(longWay.arrived(), func(a arrival) bool { return !a.isData() })); n == 0 || n == 128 {
		t.Fatalf("%d packets took the long way, so the test shows nothing", n)
	}
}

func TestFlushIsNeverEarly(t *testing.T) {
	t.Parallel()
	path := line(5)
	r, random := newRig(t, path), rand.New(rand.NewPCG(1, 6))
	o, sink := open(t, r.options()), r.tap("dst")
	for range 40 {
		for i := 1; i < len(path)-1; i++ {
			r.slow(path[i], path[i+1], time.Duration(10+random.IntN(400))*time.Microsecond)
		}
		n := random.IntN(60)
		r.send(0, n)
		prove(t, o, "r1")
		sink.expect(n)
	}
}

// keepFull sends newer packets faster than the slow link takes them, until the returned function is called.
func (r *rig) keepFull(first int) (stop func()) {
	ctx, cancel := context.WithCancel(r.tb.Context())
	var sending sync.WaitGroup
	r.send(first, 500)
	sending.Go(func() {
		for i := 0; i < 100 && sleep(ctx, 50*time.Millisecond); i++ {
			r.send(first, 100)
		}
	})
	return func() { cancel(); sending.Wait() }
}

func TestFlushDoesNotWaitForAFIFOToEmpty(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(2))
	r.slow("r1", "r2", time.Millisecond)
	o, sink := open(t, r.options()), r.tap("dst")
	r.send(0, 50)
	defer r.keepFull(1000)()
	prove(t, o, "r1")
	if old := slices.DeleteFunc(sink.arrived(), func(a arrival) bool { return a.serial() >= 1000 }); len(old) != 50 {
		t.Fatalf("%d old packets have arrived, want 50", len(old))
	}
	r.on("r1", "r2", func(link netlink.Link) error {
		qdiscs, err := netlink.QdiscList(link)
		if err == nil && qdiscs[0].Attrs().Statistics.Queue.Qlen == 0 {
			return errors.New("the flush waited for the newer packets too")
		}
		return err
	})
}

func TestAQueueThatMayReorderMustBeSeenEmpty(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(2))
	r.slow("r1", "r2", time.Millisecond)
	r.on("r1", "r2", func(link netlink.Link) error {
		child := netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(2, 0), Parent: netlink.MakeHandle(1, 1)}
		return netlink.QdiscAdd(&netlink.GenericQdisc{QdiscAttrs: child, QdiscType: "pfifo_fast"})
	})
	o, sink := open(t, r.options()), r.tap("dst")
	r.send(0, 50)
	prove(t, o, "r1")
	sink.expect(50)
	defer r.keepFull(1000)()
	fallBack(t, o, "r1", "the pfifo_fast queue of r2 is never empty")
}

func TestFlushIgnoresABacklogOffThePath(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(2))
	r.slow("r1", "r2", time.Second)
	o := open(t, r.options())
	r.send(0, 100)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	if result, err := o.Flush(ctx, "r1", []netip.Prefix{netip.MustParsePrefix("203.0.113.0/24")}); err != nil || !result.Proved {
		t.Fatalf("got %+v, %v", result, err)
	}
}

// Packets that are known to be queued are waited for, whatever the timer says.
func TestAStuckQueueIsNeverCalledFlushed(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(2))
	r.slow("r2", "dst", time.Second)
	o := open(t, r.options())
	r.send(0, 100)
	ctx, cancel := context.WithTimeout(t.Context(), 1500*time.Millisecond)
	defer cancel()
	if result, err := o.Flush(ctx, "r1", targets); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %+v, %v", result, err)
	}
	time.AfterFunc(20*time.Millisecond, o.Close)
	if result, err := o.Flush(t.Context(), "r1", targets); !errors.Is(err, ErrClosed) {
		t.Fatalf("got %+v, %v", result, err)
	}
}

func TestFlushWaitsForPacketsThatWaitForARP(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(2))
	r.sysctl("r2", "conf/r1/arp_ignore", "8")
	r.on("r1", "r2", func(link netlink.Link) error {
		return netlink.NeighDel(&netlink.Neigh{LinkIndex: link.Attrs().Index, IP: r.addresses[[2]string{"r2", "r1"}].AsSlice()})
	})
	o, sink := open(t, r.options()), r.tap("dst")
	r.send(0, 5)
	sink.expect(0)
	r.sysctl("r2", "conf/r1/arp_ignore", "0") // the kernel asks again in a second
	prove(t, o, "r1")
	sink.expect(5)
}

func TestFlushCrossesTheDevicesOfOtherOracles(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(4))
	first, sink := open(t, r.options("r1", "r4")), r.tap("dst")
	open(t, r.options("r2"))
	open(t, r.options("r3"))
	// This is longer than a silent neighbour is waited for.
	r.slow("r3", "r4", 13*time.Millisecond)
	r.send(0, 100)
	prove(t, first, "r1")
	sink.expect(100)
}

func TestTheTimerIsUsedAndTheResultSaysWhy(t *testing.T) {
	withoutR2 := func(r *rig) Options {
		o := r.options("r1", "r3")
		o.Remote = nil
		return o
	}
	for reason, arrange := range map[string]func(r *rig) Options{
		"r1 has no probes": func(r *rig) Options { return r.options("r2") },
		"r2 has no probes": withoutR2,
		"r2 has no probes: interface absent": func(r *rig) Options {
			o := withoutR2(r)
			o.Devices = append(o.Devices, Device{Name: "r2", Namespace: r.nodes["r2"].Path(), Ports: []Port{{Name: "r1", Interface: "absent"}}})
			return o
		},
		"r2 has no probes: network namespace": func(r *rig) Options {
			o := withoutR2(r)
			o.Devices = append(o.Devices, Device{Name: "r2", Namespace: r.tb.TempDir() + "/absent"})
			return o
		},
		"r2 does not answer markers from r1:r2": func(r *rig) Options {
			other := r.options("r2", "r3")
			other.Key = []byte("a key that r1 does not have")
			open(r.tb, other)
			return r.options("r1")
		},
		"r2:r3: the link is down": func(r *rig) Options {
			r.on("r3", "r2", netlink.LinkSetDown)
			open(r.tb, r.options("r2", "r3"))
			return r.options("r1")
		},
		"may be looping": func(r *rig) Options {
			r.route("r3", "r2")
			r.route("r2", "r1")
			return r.options()
		},
		"r1: a table is not understood": func(r *rig) Options {
			o := r.options()
			o.Route = func(Query) Routes { return Routes{Unknown: "a table is not understood"} }
			return o
		},
		"r2: r3 has 4 queues": func(r *rig) Options {
			r.on("r2", "r3", netlink.LinkDel)
			must(r.tb, r.nodes["r2"].Do(func() error {
				return netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "r3", NumTxQueues: 4, NumRxQueues: 4}, PeerName: "spare"})
			}))
			return r.options()
		},
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			fallBack(t, open(t, arrange(newRig(t, line(3)))), "r1", reason)
		})
	}
}

func TestALinkThatIsWiredElsewhereProvesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, line(2), []string{"r1", "r3"})
	options := r.options()
	ports := options.Devices[slices.IndexFunc(options.Devices, func(d Device) bool { return d.Name == "r1" })].Ports
	ports[1].Interface, ports[2].Interface = ports[2].Interface, ports[1].Interface
	fallBack(t, open(t, options), "r1", "r2 does not answer")
}

// Twelve layers of two routers have 4,096 paths.
func TestWavesDoNotMultiplyWithPaths(t *testing.T) {
	t.Parallel()
	const layers = 12
	left, right := []string{"src", "r1"}, []string{"r1"}
	for i := range layers {
		left, right = append(left, "a"+string(rune('a'+i))), append(right, "b"+string(rune('a'+i)))
	}
	r := newRig(t, append(left, "dst"), right)
	r.route("r1", left[2], right[1])
	for i := range layers - 1 {
		r.connect(left[2+i], right[2+i])
		r.connect(right[1+i], left[3+i])
		r.route(left[2+i], left[3+i], right[2+i])
		r.route(right[1+i], left[3+i], right[2+i])
	}
	options := r.options()
	var waves atomic.Int32
	options.Route = func(q Query) Routes { waves.Add(1); return r.routes(q) }
	prove(t, open(t, options), "r1")
	if waves.Load() > 1<<layers/4 {
		t.Fatalf("the flush took %d waves", waves.Load())
	}
}
