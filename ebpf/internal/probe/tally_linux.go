package probe

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const buckets = 1 << 14

// bucket counts the frames of one fingerprint: see probes.c.
type bucket uint64

func (b bucket) held() uint32      { return uint32(b) }
func (b bucket) emptyings() uint16 { return uint16(b >> 32) }

// tally knows which frames are inside a switch in user space. It shares its memory with the probes.
type tally struct {
	memory []byte
	words  []atomic.Uint64
	hold   time.Duration
	stop   context.CancelFunc
	ageing sync.WaitGroup

	mu sync.Mutex
	// strangers counts the frames that left without having come, and doubted is when that count was seen to grow.
	strangers uint64
	doubted   time.Time
}

func newTally(m *ebpf.Map, hold time.Duration) (*tally, error) {
	memory, err := unix.Mmap(m.FD(), 0, (buckets+1)*8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("mapping the tally: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	// Frames that came before the probes did are not counted.
	t := &tally{memory: memory, hold: hold, stop: stop, doubted: time.Now()}
	t.words = unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&memory[0])), buckets+1)
	t.ageing.Go(func() { t.age(ctx) })
	return t, nil
}

func (t *tally) close() error {
	t.stop()
	t.ageing.Wait()
	return unix.Munmap(t.memory)
}

// age takes frames for dropped once their bucket has not changed for as long as the switch can hold one.
func (t *tally) age(ctx context.Context) {
	for before := make([]uint64, buckets); ; {
		select {
		case <-time.After(t.hold):
		case <-ctx.Done():
			return
		}
		t.exact()
		for i, was := range before {
			if held := bucket(was).held(); held > 0 {
				t.words[i].CompareAndSwap(was, was-uint64(held))
			}
			before[i] = t.words[i].Load()
		}
	}
}

// exact reports whether every frame that the switch may hold was counted, and no other was counted off in its place.
func (t *tally) exact() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.words[buckets].Load(); n != t.strangers {
		t.strangers, t.doubted = n, time.Now()
	}
	return time.Since(t.doubted) >= t.hold
}

// await waits until each bucket that holds frames has been empty, or none has got lower for patience.
func (t *tally) await(ctx context.Context, patience time.Duration) error {
	type awaited struct {
		word   *atomic.Uint64
		lowest bucket
	}
	var open []awaited
	for i := range buckets {
		if b := bucket(t.words[i].Load()); b.held() > 0 {
			open = append(open, awaited{&t.words[i], b})
		}
	}
	progress, writtenOff := time.Now(), false
	for {
		for i := range open {
			a := &open[i]
			if b := bucket(a.word.Load()); b.emptyings() != a.lowest.emptyings() {
				a.word, progress = nil, time.Now()
			} else if b.held() < a.lowest.held() {
				a.lowest, progress, writtenOff = b, time.Now(), writtenOff || b.held() == 0
			}
		}
		open = slices.DeleteFunc(open, func(a awaited) bool { return a.word == nil || a.lowest.held() == 0 })
		var doubt Unproved
		if len(open) > 0 || writtenOff {
			doubt = "frames went into the switch and did not come out"
		} else if !t.exact() {
			doubt = "the switch sent frames that it was not seen to receive, or the probes are new"
		}
		if doubt == "" {
			return nil
		} else if time.Since(progress) >= patience {
			return doubt
		}
		if err := pause(ctx); err != nil {
			return err
		}
	}
}

// AwaitForwarding waits until each packet that the device has received is at an outgoing port, or gone.
// If a switch in user space does not account for a frame, the wait ends after patience with [Unproved].
func (d *Device) AwaitForwarding(ctx context.Context, patience time.Duration) error {
	if err := d.sweeper.Sweep(); err != nil || d.tally == nil {
		return err
	}
	doubt := d.tally.await(ctx, patience)
	// A frame is counted off just before it is queued.
	if err := d.sweeper.Sweep(); err != nil {
		return err
	}
	return doubt
}
