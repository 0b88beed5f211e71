package probe

import (
	"errors"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"
)

// readRing passes each record of a ring buffer to take, until stop is called.
// It waits in Go's poller, where the library's reader would hold a thread for each device.
func readRing(m *ebpf.Map, take func(record []byte)) (stop func() error, err error) {
	fd, err := unix.FcntlInt(uintptr(m.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	err = unix.SetNonblock(fd, true)
	file := os.NewFile(uintptr(fd), "ring buffer")
	poller, pollerErr := file.SyscallConn()
	if err = errors.Join(err, pollerErr); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	ring, err := ringbuf.NewReader(m)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	ring.SetDeadline(time.Now()) // so reading an empty ring fails at once
	done := make(chan struct{})
	go func() {
		defer close(done)
		var record ringbuf.Record
		_ = poller.Read(func(uintptr) bool { // it ends when the file is closed
			for ring.ReadInto(&record) == nil {
				take(record.RawSample)
			}
			return false
		})
	}()
	return func() error {
		err := errors.Join(ring.Close(), file.Close())
		<-done
		return err
	}, nil
}
