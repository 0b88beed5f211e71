package bmv2test

import (
	"bytes"
	"net"
	"os"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
)

const (
	streamLength = 100
	streamPort   = 9000
)

// stream is numbered datagrams from h1 to h3, which go by s1, s3 and s2.
type stream struct {
	*pod
	from, to *net.UDPConn
}

func newStream(t *testing.T, settings string, settle time.Duration) stream {
	t.Helper()
	s := stream{pod: newPod(t, "basic", settings+"\nmax-wait: 1m", podPolicy)}
	for _, name := range []string{"s1", "s2", "s3", "s4"} {
		s.install(name)
	}
	address := &net.UDPAddr{IP: s.hosts["h3"].address.AsSlice(), Port: streamPort}
	must(t, s.hosts["h3"].Do(func() (err error) { s.to, err = net.ListenUDP("udp4", address); return err }))
	must(t, s.hosts["h1"].Do(func() (err error) { s.from, err = net.DialUDP("udp4", nil, address); return err }))
	t.Cleanup(func() { _, _ = s.from.Close(), s.to.Close() })
	raw, err := s.from.SyscallConn()
	must(t, err)
	// A checksum that is left to the hardware is never filled in on the way through bmv2.
	must(t, raw.Control(func(fd uintptr) { must(t, syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_NO_CHECK, 1)) }))
	time.Sleep(settle) // new probes prove nothing about bmv2
	return s
}

func datagram(serial int) []byte { return bytes.Repeat([]byte{byte(serial)}, 158) }

// send is slow, because bmv2 loses bursts.
func (s stream) send(n int) {
	for serial := range n {
		_, err := s.from.Write(datagram(serial))
		must(s.t, err)
		time.Sleep(time.Millisecond)
	}
}

// reroute moves the stream to s4, takes its route from s3, and returns what the agent logged about flushing s1.
func (s stream) reroute() string {
	s.t.Helper()
	before, err := os.ReadFile(s.agent.log.Name())
	must(s.t, err)
	s.accepts("s1", modify("10.0.3.3/32", forward(4)))
	s.accepts("s3", remove("10.0.3.3/32"))
	after, err := os.ReadFile(s.agent.log.Name())
	must(s.t, err)
	return string(regexp.MustCompile(`msg=flushed device=s1 .*`).Find(after[len(before):]))
}

// delivered counts the datagrams that arrive, each unchanged, until there are n or none has come for a while.
func (s stream) delivered(n int) (count int) {
	for buffer := make([]byte, 2048); count < n; count++ {
		must(s.t, s.to.SetReadDeadline(time.Now().Add(2*time.Second)))
		size, err := s.to.Read(buffer)
		if err != nil {
			break
		}
		if !bytes.Equal(buffer[:size], datagram(int(buffer[0]))) {
			s.t.Fatalf("a datagram arrived as %x", buffer[:size])
		}
	}
	return count
}

func TestFlushOutlastsASlowLink(t *testing.T) {
	for way, logged := range map[string]string{"probes": "by=markers", "timer": "by=timer"} {
		t.Run(way, func(t *testing.T) {
			s := newStream(t, "drain: 200ms\nflush: {by: "+way+"}", 1500*time.Millisecond)
			must(t, s.fabric.Do(func() error {
				const rate = 200 * streamLength / 2 // two seconds of backlog
				link, err := netlink.LinkByName("s1-p3")
				if err != nil {
					return err
				}
				root := netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT}
				return netlink.QdiscAdd(&netlink.Tbf{QdiscAttrs: root, Rate: rate, Limit: 1 << 20, Buffer: netlink.Xmittime(rate, 1600)})
			}))
			s.send(streamLength)
			event := s.reroute()
			delivered := s.delivered(streamLength)
			if !regexp.MustCompile(logged).MatchString(event) || (delivered == streamLength) != (way == "probes") {
				t.Errorf("%d of %d datagrams were delivered after %q", delivered, streamLength, event)
			}
			for port, want := range map[string]int{"s1-p1": 0, "s1-p2": 0, "s2-p1": 0, "s2-p2": 0, s.peers["h3"]: delivered} {
				if sent, err := s.end(port).Sent(); err != nil || sent != uint64(want) {
					t.Errorf("the host at %s got %d frames, want %d (%v)", port, sent, want, err)
				}
			}
		})
	}
}

func TestFlushWaitsForFramesInsideASwitch(t *testing.T) {
	const frames, frozen = 10, 700 * time.Millisecond
	s := newStream(t, "drain: 2s", 5*time.Second)
	s2 := s.switches["s2"].cmd.Process
	s.switches["s2"].freeze(t)
	s.send(frames)
	start := time.Now()
	time.AfterFunc(frozen, func() { _ = s2.Signal(syscall.SIGCONT) })
	if event := s.reroute(); time.Since(start) < frozen || !regexp.MustCompile("by=markers").MatchString(event) {
		t.Errorf("after %v: %q", time.Since(start), event)
	}
	if n := s.delivered(frames); n != frames {
		t.Errorf("%d of %d datagrams were delivered", n, frames)
	}
}

func TestFlushUsesTheTimerAfterASwitchDropsFrames(t *testing.T) {
	s := newStream(t, "drain: 2s", 5*time.Second)
	_ = s.hosts["h1"].Ping(s.hosts["h1"].address.Next().Next(), 10*time.Millisecond) // s1 has no route
	if event := s.reroute(); !regexp.MustCompile(`by=timer .*s1: frames went into the switch and did not come out`).MatchString(event) {
		t.Errorf("got %q", event)
	}
}
