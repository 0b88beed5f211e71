package probe

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// Sweeper waits for the packets that the kernel is working on.
//
// The kernel forwards a packet without sleeping, but a received one may first wait in the backlog of any CPU.
// A sweeper has a thread on each CPU, which sends itself a datagram over the loopback interface. That the thread runs
// shows that the CPU is not in the middle of a packet, and the datagram goes to the back of the CPU's backlog.
type Sweeper struct {
	requests []chan chan<- error
	threads  sync.WaitGroup
}

// maxBatch is how many sweeps may wait for one CPU, and be served by one datagram.
const maxBatch = 256

// NewSweeper fails unless this process may run on every CPU.
func NewSweeper() (*Sweeper, error) {
	list, err := os.ReadFile("/sys/devices/system/cpu/online")
	if err != nil {
		return nil, err
	}
	cpus, err := parseCPUs(string(list))
	if err != nil {
		return nil, err
	}
	s, ready := new(Sweeper), make(chan error)
	for _, cpu := range cpus {
		requests := make(chan chan<- error, maxBatch)
		s.requests = append(s.requests, requests)
		s.threads.Go(func() { sweepOn(cpu, ready, requests) })
		if err := <-ready; err != nil {
			s.Close()
			return nil, fmt.Errorf("watching CPU %d: %w", cpu, err)
		}
	}
	return s, nil
}

// parseCPUs reads a list such as "0-3,8".
func parseCPUs(list string) (cpus []int, _ error) {
	for part := range strings.SplitSeq(strings.TrimSpace(list), ",") {
		from, to, isRange := strings.Cut(part, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.Atoi(from)
		last, lastErr := strconv.Atoi(to)
		if firstErr != nil || lastErr != nil || last < first {
			return nil, fmt.Errorf("%q is not a list of CPUs", list)
		}
		for cpu := first; cpu <= last; cpu++ {
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}

// Sweep returns once every packet that some CPU had in hand or in its backlog has been queued, sent on or dropped.
func (s *Sweeper) Sweep() (err error) {
	done := make(chan error, len(s.requests))
	for _, requests := range s.requests {
		requests <- done
	}
	for range s.requests {
		if failure := <-done; failure != nil {
			err = fmt.Errorf("sweeping the CPUs: %w", failure)
		}
	}
	return err
}

// Close ends the threads. No sweep may be under way.
func (s *Sweeper) Close() {
	for _, requests := range s.requests {
		close(requests)
	}
	s.threads.Wait()
}

func sweepOn(cpu int, ready chan<- error, requests <-chan chan<- error) {
	runtime.LockOSThread()
	var before, only unix.CPUSet
	only.Set(cpu)
	err := errors.Join(unix.SchedGetaffinity(0, &before), unix.SchedSetaffinity(0, &only))
	defer func() {
		if unix.SchedSetaffinity(0, &before) == nil {
			runtime.UnlockOSThread()
		}
	}()
	e := echo{cpu: cpu}
	if err == nil {
		err = e.open()
		defer func() { _ = unix.Close(e.fd) }()
	}
	if err == nil {
		err = e.bounce()
	}
	ready <- err
	var batch []chan<- error
	for first := range requests {
		for batch = append(batch[:0], first); len(requests) > 0 && len(batch) < maxBatch; {
			batch = append(batch, <-requests)
		}
		err := e.bounce()
		for _, done := range batch {
			done <- err
		}
	}
}

// echo is a socket that is connected to itself.
type echo struct {
	cpu, fd int
	serial  byte
}

func (e *echo) open() (err error) {
	if e.fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	if err := unix.Bind(e.fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}); err != nil {
		return fmt.Errorf("the loopback interface: %w", err)
	}
	self, err := unix.Getsockname(e.fd)
	if err != nil {
		return err
	}
	return errors.Join(unix.Connect(e.fd, self), unix.SetsockoptTimeval(e.fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 1}))
}

func (e *echo) bounce() error {
	e.serial++
	if _, err := unix.Write(e.fd, []byte{e.serial}); err != nil {
		return err
	}
	// The datagram of a sweep that timed out may come first.
	for got := [1]byte{^e.serial}; got[0] != e.serial; {
		if _, err := unix.Read(e.fd, got[:]); err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	cpu, err := unix.GetsockoptInt(e.fd, unix.SOL_SOCKET, unix.SO_INCOMING_CPU)
	if err == nil && cpu != e.cpu {
		return fmt.Errorf("a loopback datagram from CPU %d was received on CPU %d", e.cpu, cpu)
	}
	return err
}
