package linuxfib

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// monitor hears what the kernel announces. The kernel removes and revives routes without a word when links and
// addresses change, and drops announcements when they pile up, so none is taken as more than a reason to read again.
type monitor struct {
	options Options
	file    *os.File
	raw     syscall.RawConn
	done    chan struct{}

	mu     sync.Mutex
	buffer []byte
	links  map[int32]linkStatus
	// contested holds the prefixes for which another owner may have a route of our metric.
	// While blind is set, any may be one.
	contested map[netip.Prefix]bool
	blind     bool
}

func newMonitor(options Options, ownPort uint32) (*monitor, error) {
	fd, _, err := dial(unix.SOCK_NONBLOCK)
	if err != nil {
		return nil, err
	}
	m := &monitor{
		options: options, file: os.NewFile(uintptr(fd), "netlink"), done: make(chan struct{}), buffer: make([]byte, receiveSize),
		links: map[int32]linkStatus{}, contested: map[netip.Prefix]bool{}, blind: true,
	}
	m.raw, err = m.file.SyscallConn()
	err = errors.Join(err, ignorePort(fd, ownPort))
	for _, group := range []int{
		unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE,
		unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF, unix.RTNLGRP_NEXTHOP,
	} {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err != nil {
		return nil, errors.Join(err, m.file.Close())
	}
	return m, nil
}

// ignorePort has the kernel drop the announcements of our own changes, which would overflow the socket.
func ignorePort(fd int, port uint32) error {
	const portOffset = 12
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: portOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, Jf: 1, K: binary.BigEndian.Uint32(native.AppendUint32(nil, port))},
		{Code: unix.BPF_RET | unix.BPF_K},
		{Code: unix.BPF_RET | unix.BPF_K, K: receiveSize},
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

func (m *monitor) run() {
	defer close(m.done)
	for {
		_ = m.raw.Read(func(fd uintptr) bool {
			m.drain(fd)
			return false
		})
		// An overflow can also show as a fault of the wait. Only a socket that is closed fails Control.
		if m.raw.Control(m.drain) != nil {
			return
		}
		time.Sleep(time.Millisecond)
	}
}

func (m *monitor) close() {
	_ = m.file.Close() // it was only read
	<-m.done
}

func (m *monitor) sync() { _ = m.raw.Control(m.drain) } // it fails only once there is nothing to hear

func (m *monitor) drain(fd uintptr) {
	m.mu.Lock()
	defer m.mu.Unlock()
	told := false
	tell := func(why string) {
		if why != "" && !told {
			told = true
			m.options.Changed(why)
		}
	}
	// One call is enough, because a read waits for the drain to end before it begins and before it ends.
	for {
		n, err := uninterrupted(unix.Read, int(fd), m.buffer)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return
		case err != nil:
			m.blind = true
			if tell("announcements of the kernel were lost"); !errors.Is(err, unix.ENOBUFS) {
				return
			}
		default:
			for announcement := range messages(m.buffer[:n]) {
				tell(m.hear(announcement))
			}
		}
	}
}

// hear says what an announcement changed, or nothing if it has no bearing on forwarding.
func (m *monitor) hear(a message) string {
	switch a.kind {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if len(a.body) < unix.SizeofIfInfomsg || a.body[0] != unix.AF_UNSPEC {
			return ""
		}
		l := parseLink(a.body)
		if a.kind == unix.RTM_NEWLINK && m.links[l.index] == l.linkStatus {
			return ""
		}
		m.links[l.index] = l.linkStatus
		return "the interface " + l.name + " changed"
	case unix.RTM_NEWADDR:
		return "" // its routes are announced
	case unix.RTM_DELADDR:
		return "an address was removed"
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		r, relevant := parseRoute(a.body, m.options)
		if !relevant {
			return ""
		}
		if a.kind == unix.RTM_NEWROUTE && r.table == tableMain && r.metric == m.options.Metric {
			m.contested[r.prefix] = true
		}
		return "the route " + r.prefix.String() + " was changed by someone else"
	}
	return "the kernel's routing settings changed"
}

// beginRead forgets what was heard, for the read that follows will see it.
func (m *monitor) beginRead() {
	m.sync()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.contested, m.blind = map[netip.Prefix]bool{}, false
}

func (m *monitor) endRead(s *State) {
	m.mu.Lock()
	clear(m.links)
	for index, l := range s.links {
		m.links[index] = l.linkStatus
	}
	for i := range s.routes {
		if r := &s.routes[i]; !r.ours && r.table == tableMain && r.metric == s.metric {
			m.contested[r.prefix] = true
		}
	}
	m.mu.Unlock()
	m.sync()
}

func (m *monitor) setBlind() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.blind = true
}

func (m *monitor) isBlind() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.blind
}

func (m *monitor) isContested(p netip.Prefix) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.contested[p]
}
