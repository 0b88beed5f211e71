package probe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
)

const (
	pollInterval = 250 * time.Microsecond
	// resolveTime is more than the kernel, by default, takes to give up on a neighbour and drop what waited for it.
	resolveTime = 4 * time.Second
	// recently is a tenth of a second, in the clock ticks of a neighbour's age.
	recently = 10
)

func pause(ctx context.Context) error {
	select {
	case <-time.After(pollInterval):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// redump repeats a dump that a change interrupted.
func redump[T any](dump func() ([]T, error)) (all []T, err error) {
	for range 5 {
		if all, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return all, err
}

// AwaitNeighbours waits for the packets that a port holds back until ARP or neighbour discovery answers.
func (d *Device) AwaitNeighbours(ctx context.Context, port int) error {
	if d.spec.Userspace {
		return nil
	}
	iface := d.ports[port].Attrs()
	var awaited []netlink.Neigh
	for start, first := time.Now(), true; ; first = false {
		all, err := redump(func() ([]netlink.Neigh, error) { return d.netlink.NeighList(iface.Index, netlink.FAMILY_ALL) })
		if err != nil {
			return fmt.Errorf("reading the neighbours of %s: %w", iface.Name, err)
		}
		changing := !first || slices.ContainsFunc(all, func(n netlink.Neigh) bool { return n.Updated <= recently })
		awaited = slices.DeleteFunc(all, func(n netlink.Neigh) bool {
			return n.State != netlink.NUD_INCOMPLETE || !first && !slices.ContainsFunc(awaited, func(a netlink.Neigh) bool { return a.IP.Equal(n.IP) })
		})
		switch {
		case len(awaited) == 0 && changing:
			// A neighbour reads as resolved before the packets that waited for it are queued.
			return d.sweeper.Sweep()
		case len(awaited) == 0:
			return nil
		case time.Since(start) > resolveTime:
			return Unproved(fmt.Sprintf("packets wait on %s for the neighbour %v", iface.Name, awaited[0].IP))
		}
		if err := pause(ctx); err != nil {
			return err
		}
	}
}

// queue is a reading of the root qdisc of an interface.
type queue struct {
	kind    string
	handle  uint32
	fifo    bool
	packets uint32
	// backlog and sent are in bytes.
	backlog, sent uint64
}

func (d *Device) readQueue(port int) (q queue, _ error) {
	iface := d.ports[port]
	all, err := redump(func() ([]netlink.Qdisc, error) { return d.netlink.QdiscList(iface.Link) })
	if err != nil {
		return q, fmt.Errorf("reading the queue of %s: %w", iface.Attrs().Name, err)
	}
	q.fifo = true
	for _, qdisc := range all {
		a := qdisc.Attrs()
		if a.Parent == netlink.HANDLE_CLSACT {
			continue
		}
		if !slices.Contains([]string{"noqueue", "pfifo", "bfifo", "tbf"}, qdisc.Type()) {
			q.kind, q.fifo = qdisc.Type(), false
		}
		if a.Parent != netlink.HANDLE_ROOT {
			continue
		}
		s := a.Statistics
		if s == nil || s.Queue == nil || s.Basic == nil {
			return q, fmt.Errorf("the queue of %s has no statistics", iface.Attrs().Name)
		}
		q.handle, q.packets, q.backlog, q.sent = a.Handle, s.Queue.Qlen, uint64(s.Queue.Backlog), s.Basic.Bytes
	}
	return q, nil
}

// AwaitQueue waits until the packets that are now in the qdisc of a port have gone to its driver.
// A FIFO must send as many bytes as it holds, however long that takes. Any other qdisc must be seen empty; if it is not,
// though it has sent that many and patience has passed since, the error is [Unproved].
func (d *Device) AwaitQueue(ctx context.Context, port int, patience time.Duration) error {
	waited, err := d.outwait(ctx, port, patience)
	// The last packet may be between the qdisc and the driver. On a veth, the sweep at the far end sees to that.
	if err == nil && (waited || d.ports[port].Type() != "veth") {
		return d.sweeper.Sweep()
	}
	return err
}

func (d *Device) outwait(ctx context.Context, port int, patience time.Duration) (waited bool, _ error) {
	first, err := d.readQueue(port)
	if err != nil || first.packets == 0 {
		return false, err
	}
	// The two counts do not change at one instant. Taking the bytes sent from a later reading errs on the late side.
	if err := d.sweeper.Sweep(); err != nil {
		return true, err
	}
	q, err := d.readQueue(port)
	from, behind := q.sent, time.Now()
	for ; err == nil && q.packets > 0; q, err = d.readQueue(port) {
		switch {
		case q.handle != first.handle || q.sent < from:
			return d.outwait(ctx, port, patience)
		case q.sent-from < first.backlog:
			behind = time.Now()
		case q.fifo && first.fifo:
			return true, nil
		case time.Since(behind) > patience:
			return true, Unproved(fmt.Sprintf("the %s queue of %s is never empty, and may reorder", q.kind, d.ports[port].Attrs().Name))
		}
		if err := pause(ctx); err != nil {
			return true, err
		}
	}
	return true, err
}
