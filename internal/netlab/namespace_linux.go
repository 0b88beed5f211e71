package netlab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
)

// ErrClosed is returned by the methods of a namespace that has been closed.
var ErrClosed = errors.New("the network namespace is closed")

// Namespace is a network namespace whose loopback interface is up.
type Namespace struct {
	thread int
	jobs   chan func()
	closed <-chan struct{}
	close  context.CancelFunc
}

// New makes a namespace, which the caller must Close. Without CAP_SYS_ADMIN the error is fs.ErrPermission.
func New() (*Namespace, error) {
	ctx, cancel := context.WithCancel(context.Background())
	n := &Namespace{jobs: make(chan func()), closed: ctx.Done(), close: cancel}
	ready := make(chan error)
	go n.serve(ready)
	if err := <-ready; err != nil {
		cancel()
		return nil, fmt.Errorf("making a network namespace: %w", err)
	}
	return n, nil
}

func (n *Namespace) serve(ready chan<- error) {
	runtime.LockOSThread()
	if syscall.Gettid() == syscall.Getpid() {
		// The main thread stands for the whole process in /proc and never ends, so it is kept out of the way.
		defer runtime.UnlockOSThread()
		relay := make(chan error)
		go n.serve(relay)
		ready <- <-relay
		return
	}
	// The thread stays locked, so it ends with this goroutine and no other goroutine ever runs in the namespace.
	n.thread = syscall.Gettid()
	err := syscall.Unshare(syscall.CLONE_NEWNET)
	if err == nil {
		silenceIPv6()
		err = withLink("lo", netlink.LinkSetUp)
	}
	ready <- err
	for {
		select {
		case job := <-n.jobs:
			job()
		case <-n.closed:
			return
		}
	}
}

// silenceIPv6 keeps new interfaces from soliciting routers and neighbours, which would show in counts of frames.
// A kernel without IPv6 has no such file.
func silenceIPv6() {
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0o600)
}

// Close kills the processes that Start started, and lets the namespace and its interfaces go.
func (n *Namespace) Close() { n.close() }

// do runs f in the namespace. Sockets that it opens stay there.
func (n *Namespace) do(f func() error) error {
	select {
	case <-n.closed:
		return ErrClosed
	default:
	}
	done := make(chan error, 1)
	select {
	case n.jobs <- func() { done <- f() }:
		return <-done
	case <-n.closed:
		return ErrClosed
	}
}

// Start starts a command in the namespace. The caller waits for it.
func (n *Namespace) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return n.do(cmd.Start)
}

// Dial opens a TCP connection from within the namespace. The address must be numeric.
func (n *Namespace) Dial(ctx context.Context, address string) (conn net.Conn, err error) {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	err = n.do(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "tcp", to.String())
		return err
	})
	return conn, err
}

// Do runs f in the namespace, where the sockets that it opens stay. F must not call the namespace's methods.
func (n *Namespace) Do(f func() error) error { return n.do(f) }

// Path returns a file by which other code and other processes can enter the namespace while it is open.
func (n *Namespace) Path() string {
	return fmt.Sprintf("/proc/%d/task/%d/ns/net", os.Getpid(), n.thread)
}
