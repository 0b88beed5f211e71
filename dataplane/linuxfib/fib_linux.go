package linuxfib

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/interlock-net/interlock/dataplane"
)

// A send is bounded so that it fits the socket, and so do the answers if every route fails.
const (
	routesPerSend = 128
	bytesPerSend  = 64 << 10
)

// FIB is a [dataplane.Target] for the updates of a [Model]. Its methods may be called from any goroutine.
type FIB struct {
	options Options
	monitor *monitor

	mu     sync.Mutex
	socket socket
	closed bool
	// owned holds the prefixes of our routes. Only those are ever replaced, for a replace ignores the protocol.
	owned map[netip.Prefix]struct{}
}

// Open connects to the kernel and begins to watch it. Read it before the first Install.
func Open(options Options) (*FIB, error) {
	f := &FIB{options: options.withDefaults(), socket: socket{buffer: make([]byte, receiveSize)}}
	err := inNamespace(options.Namespace, func() (err error) {
		if f.socket.fd, f.socket.port, err = dial(0); err != nil {
			return err
		}
		if f.monitor, err = newMonitor(f.options, f.socket.port); err != nil {
			return errors.Join(err, unix.Close(f.socket.fd))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	go f.monitor.run()
	return f, nil
}

func inNamespace(path string, f func() error) error {
	if path == "" {
		return f()
	}
	namespace, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("the network namespace %s: %w", path, errors.Unwrap(err))
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		own, err := os.Open("/proc/thread-self/ns/net")
		if err != nil {
			done <- err
			return
		}
		if err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			err = fmt.Errorf("entering the network namespace %s: %w", path, err)
		} else {
			err = f()
		}
		// A thread that cannot go back stays locked, and so ends with this goroutine.
		if unix.Setns(int(own.Fd()), unix.CLONE_NEWNET) == nil {
			runtime.UnlockOSThread()
		}
		_ = own.Close() // it was only read
		done <- err
	}()
	err = <-done
	_ = namespace.Close() // it was only read
	return err
}

// Close stops watching. The routes stay.
func (f *FIB) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.closed {
		f.closed = true
		f.monitor.close()
		_ = unix.Close(f.socket.fd) // nothing is left unsent
	}
}

// Sync returns once [Options.Changed] has been called for all that the kernel has announced so far.
func (f *FIB) Sync() { f.monitor.sync() }

// Install puts and deletes our routes, many in each system call. Deleting one that is not there is no failure.
func (f *FIB) Install(_ context.Context, batch dataplane.Batch) ([]error, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, os.ErrClosed
	}
	in := installation{FIB: f, size: len(batch)}
	for next := 0; next < len(batch); {
		f.monitor.sync()
		if f.monitor.isBlind() {
			if next == 0 {
				return nil, ErrUnread
			}
			for ; next < len(batch); next++ {
				in.fail(next, ErrUnread)
			}
			break
		}
		for ; next < len(batch) && len(in.pending) < routesPerSend && len(in.request) < bytesPerSend; next++ {
			in.add(next, batch[next].Wire)
		}
		if err := in.send(); err != nil {
			f.monitor.setBlind()
			return nil, &dataplane.Unclear{Err: err}
		}
	}
	return in.failures, nil
}

// installation is one call of Install.
type installation struct {
	*FIB
	size     int
	failures []error
	hops     []hop
	// request has a message for each of pending, and the last one starts at lastStart.
	request   request
	lastStart int
	pending   []edit
}

type edit struct {
	index             int
	prefix            netip.Prefix
	deletes, replaces bool
	err               error
}

func (in *installation) fail(index int, err error) {
	if in.failures == nil {
		in.failures = make([]error, in.size)
	}
	in.failures[index] = err
}

func (in *installation) add(index int, wire []byte) {
	c := cursor{rest: wire}
	var verb byte
	e := edit{index: index}
	if verb, e.prefix, in.hops = c.head(in.hops[:0]); c.spoilt {
		in.fail(index, errWire)
		return
	}
	_, e.replaces = in.owned[e.prefix]
	e.deletes = verb == verbDelete
	// Deleting an IPv6 route takes along what others have appended to it.
	if (!e.deletes || e.replaces && e.prefix.Addr().Is6()) && in.monitor.isContested(e.prefix) {
		in.fail(index, ErrForeign)
		return
	}
	in.socket.sequence++
	in.pending, in.lastStart = append(in.pending, e), len(in.request)
	in.request.route(e, in.hops, in.options, in.socket.sequence)
}

// send asks for one acknowledgement, of the last message. Failures are answered anyway.
func (in *installation) send() error {
	if len(in.pending) == 0 {
		return nil
	}
	flags := in.request[in.lastStart+6:]
	native.PutUint16(flags, native.Uint16(flags)|unix.NLM_F_ACK)
	first := in.socket.sequence - uint32(len(in.pending)) + 1
	if err := in.socket.exchange(in.request, first, func(m message) { in.pending[m.sequence-first].err = kernelError(m) }); err != nil {
		return err
	}
	for _, e := range in.pending {
		switch {
		case e.deletes && (e.err == nil || errors.Is(e.err, unix.ESRCH)):
			delete(in.owned, e.prefix)
		case e.err == nil:
			in.owned[e.prefix] = struct{}{}
		case errors.Is(e.err, unix.EEXIST) && !e.replaces:
			in.fail(e.index, ErrForeign)
		case errors.Is(e.err, unix.EEXIST) || errors.Is(e.err, unix.ENOMEM) || errors.Is(e.err, unix.ENOBUFS):
			// The members of an IPv6 route go in one by one.
			in.fail(e.index, &dataplane.Unclear{Err: fmt.Errorf("the kernel broke off %v: %w", e.prefix, e.err)})
		default:
			in.fail(e.index, fmt.Errorf("the kernel refused %v: %w", e.prefix, e.err))
		}
	}
	in.request, in.pending = in.request[:0], in.pending[:0]
	return nil
}

func (r *request) route(e edit, hops []hop, options Options, sequence uint32) {
	var operation, flags uint16 = unix.RTM_NEWROUTE, unix.NLM_F_CREATE | unix.NLM_F_EXCL
	var family, scope, kind byte = unix.AF_INET, unix.RT_SCOPE_UNIVERSE, unix.RTN_UNICAST
	if e.prefix.Addr().Is6() {
		family = unix.AF_INET6
	}
	if e.replaces {
		flags = unix.NLM_F_CREATE | unix.NLM_F_REPLACE
	}
	if e.deletes {
		operation, flags, scope, kind = unix.RTM_DELROUTE, 0, unix.RT_SCOPE_NOWHERE, unix.RTN_UNSPEC
	} else if len(hops) == 0 {
		kind = unix.RTN_BLACKHOLE
	}
	start := r.begin(operation, flags, sequence)
	*r = append(*r, family, byte(e.prefix.Bits()), 0, 0, tableMain, options.Protocol, scope, kind, 0, 0, 0, 0)
	r.address(r.open(unix.RTA_DST), e.prefix.Addr())
	r.number(unix.RTA_PRIORITY, options.Metric)
	if len(hops) == 1 {
		r.number(unix.RTA_OIF, uint32(hops[0].link))
		r.gateway(family, hops[0].gateway)
	} else if len(hops) > 1 {
		all := r.open(unix.RTA_MULTIPATH)
		for _, h := range hops {
			one := len(*r)
			*r = native.AppendUint32(append(*r, 0, 0, 0, byte(h.weight-1)), uint32(h.link))
			r.gateway(family, h.gateway)
			r.shut(one)
		}
		r.shut(all)
	}
	r.end(start)
}

func (r *request) gateway(family byte, gateway netip.Addr) {
	switch {
	case gateway.Is6() && family == unix.AF_INET:
		start := r.open(unix.RTA_VIA)
		*r = native.AppendUint16(*r, unix.AF_INET6)
		r.address(start, gateway)
	case gateway.IsValid():
		r.address(r.open(unix.RTA_GATEWAY), gateway)
	}
}

// address ends an open attribute with an address.
func (r *request) address(start int, a netip.Addr) {
	*r, _ = a.AppendBinary(*r) // it cannot fail
	r.shut(start)
}
