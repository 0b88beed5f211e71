package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// FrameSize is the size on the wire of a numbered IPv4 packet.
const FrameSize = 128

const (
	payloadSize = FrameSize - 14 - 20 - 8
	magic       = 0x696c6162
	// socketBuffer holds seconds of packets, so that a busy machine loses no sighting.
	socketBuffer = 64 << 20
	collectEvery = 20 * time.Millisecond
)

// Flow is a stream of numbered UDP packets between two hosts.
type Flow struct {
	From, To string
	// Destination defaults to the first address of To.
	Destination netip.Addr
	PerSecond   int
}

// Traffic is a running flow. Each node notes the packets that arrive at it.
type Traffic struct {
	flow    Flow
	sockets []int
	sender  int
	to      unix.Sockaddr
	port    uint16
	// taps holds a packet socket for each node, and sink is the UDP socket at the destination.
	taps  []int
	sink  int
	names []string
	// maxBurst bounds the catching up after a delay, and quiet is how long silence must last to show that the rest is lost.
	maxBurst int
	quiet    time.Duration

	sent    atomic.Int64
	failed  chan struct{}
	sendErr error
	stop    context.CancelFunc
	workers sync.WaitGroup

	// The collector has these until Stop.
	journeys  []journey
	delivered int
}

type journey struct {
	sightings []sighting
	delivered bool
}

type sighting struct {
	node int
	ttl  uint8
}

// Send starts a flow, which the caller must Stop. It ends with the lab at the latest.
func (l *Lab) Send(flow Flow) (*Traffic, error) {
	from, to := l.Node(flow.From), l.Node(flow.To)
	if from == nil || to == nil || !from.Host || !to.Host || flow.PerSecond <= 0 {
		return nil, fmt.Errorf("a flow needs two hosts and a rate, not %q, %q and %d", flow.From, flow.To, flow.PerSecond)
	}
	if !flow.Destination.IsValid() {
		flow.Destination = to.Addresses[0]
	}
	t := &Traffic{flow: flow, failed: make(chan struct{}), maxBurst: 200, quiet: 300 * time.Millisecond}
	if l.options.BMv2 { // it loses bursts, and is a process that may have to wait its turn
		t.maxBurst, t.quiet = 4, 2*time.Second
	}
	ctx, stop := context.WithCancel(context.Background())
	t.stop = stop
	l.onClose(t.close)
	err := errors.Join(to.Do(t.openSink), from.Do(func() (err error) {
		t.sender, err = t.open(t.family(), 0, 0)
		return err
	}))
	for _, n := range l.Nodes {
		t.names, err = append(t.names, n.Name), errors.Join(err, n.Do(t.openTap))
	}
	if err != nil {
		return nil, fmt.Errorf("opening the sockets of a flow: %w", err)
	}
	t.workers.Go(func() {
		if t.sendErr = t.send(ctx); t.sendErr != nil {
			close(t.failed)
		}
	})
	t.workers.Go(func() {
		for pause(ctx, collectEvery) == nil {
			t.collect()
		}
	})
	return t, nil
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t *Traffic) family() int {
	if t.flow.Destination.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func (t *Traffic) open(family, flags, protocol int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|flags, protocol)
	if err != nil {
		return -1, err
	}
	t.sockets = append(t.sockets, fd)
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) != nil { // as in a user namespace
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer)
	}
	return fd, err
}

func (t *Traffic) openSink() (err error) {
	if t.sink, err = t.open(t.family(), unix.SOCK_NONBLOCK, 0); err != nil {
		return err
	}
	var anywhere unix.Sockaddr = &unix.SockaddrInet6{}
	if t.flow.Destination.Is4() {
		anywhere = &unix.SockaddrInet4{}
	}
	if err := unix.Bind(t.sink, anywhere); err != nil {
		return err
	}
	t.to, err = unix.Getsockname(t.sink)
	switch to := t.to.(type) {
	case *unix.SockaddrInet4:
		to.Addr, t.port = t.flow.Destination.As4(), uint16(to.Port)
	case *unix.SockaddrInet6:
		to.Addr, t.port = t.flow.Destination.As16(), uint16(to.Port)
	}
	return err
}

// openTap asks for one protocol, so that it gets only the packets that arrive.
func (t *Traffic) openTap() error {
	protocol := uint16(unix.ETH_P_IPV6)
	if t.flow.Destination.Is4() {
		protocol = unix.ETH_P_IP
	}
	fd, err := t.open(unix.AF_PACKET, unix.SOCK_NONBLOCK, int(binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, protocol))))
	t.taps = append(t.taps, fd)
	return err
}

func (t *Traffic) send(ctx context.Context) error {
	payload := make([]byte, payloadSize)
	binary.BigEndian.PutUint32(payload, magic)
	interval := time.Second / time.Duration(t.flow.PerSecond)
	for next := time.Now(); pause(ctx, time.Millisecond) == nil; {
		now := time.Now()
		if earliest := now.Add(-time.Duration(t.maxBurst) * interval); next.Before(earliest) {
			next = earliest
		}
		for ; next.Before(now); next = next.Add(interval) {
			binary.BigEndian.PutUint32(payload[4:], uint32(t.sent.Add(1)-1))
			err := unix.Sendto(t.sender, payload, 0, t.to)
			for errors.Is(err, unix.EINTR) {
				err = unix.Sendto(t.sender, payload, 0, t.to)
			}
			if err != nil {
				return fmt.Errorf("sending from %s: %w", t.flow.From, err)
			}
		}
	}
	return nil
}

// journeyOf returns nil for a payload that is not of this flow.
func (t *Traffic) journeyOf(payload []byte) *journey {
	if len(payload) != payloadSize || binary.BigEndian.Uint32(payload) != magic {
		return nil
	}
	number := int(binary.BigEndian.Uint32(payload[4:]))
	if number >= t.Sent() {
		return nil
	}
	if missing := number + 1 - len(t.journeys); missing > 0 {
		t.journeys = append(t.journeys, make([]journey, missing)...)
	}
	return &t.journeys[number]
}

// collect empties the sockets, and reports whether there was any packet of the flow.
func (t *Traffic) collect() (seen bool) {
	headerSize, protocolAt, ttlAt := 40, 6, 7
	if t.flow.Destination.Is4() {
		headerSize, protocolAt, ttlAt = 20, 9, 8
	}
	buffer := make([]byte, 2*FrameSize)
	for node, tap := range t.taps {
		for n, err := unix.Read(tap, buffer); err == nil || errors.Is(err, unix.ENETDOWN); n, err = unix.Read(tap, buffer) {
			if n < headerSize+8 || buffer[protocolAt] != unix.IPPROTO_UDP || binary.BigEndian.Uint16(buffer[headerSize+2:]) != t.port {
				continue
			}
			if j := t.journeyOf(buffer[headerSize+8 : n]); j != nil {
				j.sightings, seen = append(j.sightings, sighting{node, buffer[ttlAt]}), true
			}
		}
	}
	for n, err := unix.Read(t.sink, buffer); err == nil; n, err = unix.Read(t.sink, buffer) {
		if j := t.journeyOf(buffer[:n]); j != nil && !j.delivered {
			j.delivered, seen = true, true
			t.delivered++
		}
	}
	return seen
}

// Sent returns the number of packets so far.
func (t *Traffic) Sent() int { return int(t.sent.Load()) }

// Await returns once that many packets have been sent in all.
func (t *Traffic) Await(ctx context.Context, sent int) error {
	for t.Sent() < sent {
		select {
		case <-t.failed:
			return t.sendErr
		default:
		}
		if err := pause(ctx, 2*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// Stop ends the flow, waits for the packets that are under way, and says where each went.
// A delivered packet that passed none of the waypoints, if there are any, has bypassed them.
func (t *Traffic) Stop(waypoints ...string) (Count, error) {
	defer t.close()
	t.stop()
	t.workers.Wait()
	// Silence is counted in rounds and not by the clock, which runs on while this process is kept waiting.
	for silent := time.Duration(0); t.delivered < t.Sent() && silent < t.quiet; silent += collectEvery {
		if time.Sleep(collectEvery); t.collect() {
			silent = 0
		}
	}
	t.collect() // the taps were read before the sink
	for node, tap := range t.taps {
		if stats, err := unix.GetsockoptTpacketStats(tap, unix.SOL_PACKET, unix.PACKET_STATISTICS); err != nil || stats.Drops > 0 {
			return Count{}, errors.Join(fmt.Errorf("some packets at %s were not noted, so their paths are not known", t.names[node]), err)
		}
	}
	t.journeys = append(t.journeys, make([]journey, t.Sent()-len(t.journeys))...)
	var c Count
	for _, j := range t.journeys {
		// Each device takes one off the TTL, so that orders the sightings whatever the clocks say.
		slices.SortStableFunc(j.sightings, func(a, b sighting) int { return int(b.ttl) - int(a.ttl) })
		path := []string{t.flow.From}
		for _, s := range j.sightings {
			path = append(path, t.names[s.node])
		}
		c.add(path, j.delivered, waypoints)
	}
	return c, t.sendErr
}

func (t *Traffic) close() {
	t.stop()
	t.workers.Wait()
	for _, fd := range t.sockets {
		_ = unix.Close(fd) // nothing is left unsent
	}
	t.sockets = nil
}
