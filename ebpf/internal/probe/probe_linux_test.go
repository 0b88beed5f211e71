package probe

import (
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"github.com/interlock-net/interlock/internal/testenv"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func loaded(tb testing.TB, userspace bool) programs {
	tb.Helper()
	if os.Geteuid() != 0 {
		testenv.Missing(tb, "root, to load eBPF programs")
	}
	d := Device{spec: Spec{Userspace: userspace}}
	p, err := d.load()
	must(tb, err)
	tb.Cleanup(func() { must(tb, d.Close()) })
	return p
}

// data is a frame of IPv4's EtherType that ends in the given byte.
func data(size int, last byte) []byte {
	frame := make([]byte, size)
	frame[12], frame[14], frame[size-1] = 0x08, 0x45, last
	return frame
}

func run(t *testing.T, p *ebpf.Program, frame []byte) (verdict int32) {
	t.Helper()
	result, after, err := p.Test(frame)
	if must(t, err); !slices.Equal(frame, after) {
		t.Fatalf("%v changed %x to %x", p, frame, after)
	}
	return int32(result)
}

func TestProbesDropMarkersAndChangeNothing(t *testing.T) {
	kernel, user := loaded(t, false), loaded(t, true)
	for _, p := range []*ebpf.Program{kernel.edge, kernel.trunk, user.edge, user.trunk, user.out} {
		pass, drop := int32(-1), int32(2)
		if p.Type() == ebpf.XDP {
			pass, drop = 2, 1
		}
		for _, size := range []int{42, 60, 61, maxFrame, maxFrame + 1, 1514} {
			marker := append(slices.Clone(header), make([]byte, size-headerSize)...)
			if got := run(t, p, marker); got != drop {
				t.Errorf("%v answers %d to a marker of %d bytes", p, got, size)
			}
			marker[headerSize-1]++
			if a, b := run(t, p, marker), run(t, p, data(size, 1)); a != pass || b != pass {
				t.Errorf("%v answers %d and %d to other frames of %d bytes", p, a, b, size)
			}
		}
	}
}

func TestTally(t *testing.T) {
	const patience, hold = 5 * time.Millisecond, 300 * time.Millisecond
	p := loaded(t, true)
	tally, err := newTally(p.tally, hold)
	must(t, err)
	defer func() { must(t, tally.close()) }()
	expect := func(when string, proved bool) {
		t.Helper()
		if err := tally.await(t.Context(), patience); (err == nil) != proved || err != nil && !errors.As(err, new(Unproved)) {
			t.Fatalf("%s: got %v", when, err)
		}
	}
	eventually := func() {
		t.Helper()
		for start := time.Now(); tally.await(t.Context(), patience) != nil; {
			if time.Since(start) > 20*time.Second {
				t.Fatal("the tally does not recover")
			}
		}
	}
	expect("when the probes are new", false)
	eventually()

	run(t, p.edge, data(60, 1))
	run(t, p.trunk, data(60, 1))
	run(t, p.edge, data(60, 2))
	run(t, p.out, data(64, 1)) // with a header pushed
	run(t, p.out, data(60, 2))
	expect("with one of two like frames inside", false)
	run(t, p.out, data(60, 1))
	expect("with every frame out", true)

	run(t, p.edge, data(60, 3))
	expect("after a drop", false)
	eventually()
	run(t, p.out, data(60, 4))
	expect("after a frame from nowhere", false)
	eventually()

	// A newer frame that is inside does not hold up the wait, even one like the old.
	run(t, p.edge, data(60, 5))
	done := make(chan error)
	go func() { done <- tally.await(t.Context(), time.Minute) }()
	time.Sleep(hold / 3)
	run(t, p.out, data(60, 5))
	run(t, p.edge, data(60, 5))
	must(t, <-done)
}

func TestParseCPUs(t *testing.T) {
	for list, want := range map[string][]int{"0\n": {0}, "0-2,5,7-8": {0, 1, 2, 5, 7, 8}, "": nil, "3-1": nil, "0,x": nil} {
		if got, err := parseCPUs(list); !slices.Equal(got, want) || (err != nil) != (want == nil) {
			t.Errorf("%q: got %v, %v", list, got, err)
		}
	}
}

// BenchmarkProgram has the kernel time the programs that a data packet meets at one device. The figure is the best of
// several runs, less that of the kernel's own loop around an empty program. The target is 50 ns.
func BenchmarkProgram(b *testing.B) {
	kernel, user := loaded(b, false), loaded(b, true)
	for name, met := range map[string][]*ebpf.Program{"linux": {kernel.trunk}, "bmv2": {user.trunk, user.out}} {
		b.Run(name, func(b *testing.B) {
			var runs []*ebpf.Program
			for _, p := range met {
				empty, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: p.Type(), Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}})
				must(b, err)
				b.Cleanup(func() { must(b, empty.Close()) })
				runs = append(runs, p, empty)
			}
			best := slices.Repeat([]time.Duration{time.Hour}, len(runs))
			for b.Loop() {
				for i, p := range runs {
					_, each, err := p.Benchmark(data(60, 1), 10_000, nil)
					must(b, err)
					best[i] = min(best[i], each)
				}
			}
			var total time.Duration
			for i := 0; i < len(best); i += 2 {
				total += best[i] - best[i+1]
			}
			b.ReportMetric(float64(total), "ns/packet")
		})
	}
}
