package linuxfib

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Messages are made and read here, because the netlink libraries send one request at a time, and hide the attributes
// that they do not know, which are just those that a model must not overlook.

var native = binary.NativeEndian

const (
	headerSize  = unix.SizeofNlMsghdr
	receiveSize = 64 << 10
	// answerTimeout, in seconds, is a last resort: the kernel answers before a send returns.
	answerTimeout = 10
)

type message struct {
	kind, flags    uint16
	sequence, port uint32
	body           []byte
}

func aligned(n int) int { return (n + 3) &^ 3 }

func messages(data []byte) iter.Seq[message] {
	return func(yield func(message) bool) {
		for len(data) >= headerSize {
			size := int(native.Uint32(data))
			if size < headerSize || size > len(data) {
				return
			}
			m := message{native.Uint16(data[4:]), native.Uint16(data[6:]), native.Uint32(data[8:]), native.Uint32(data[12:]), data[headerSize:size]}
			if data = data[min(aligned(size), len(data)):]; !yield(m) {
				return
			}
		}
	}
}

// attributes yields the attributes that follow a fixed part of the given size.
func attributes(body []byte, fixed int) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for data := body[min(fixed, len(body)):]; len(data) >= unix.SizeofRtAttr; {
			size := int(native.Uint16(data))
			if size < unix.SizeofRtAttr || size > len(data) {
				return
			}
			if !yield(native.Uint16(data[2:])&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), data[unix.SizeofRtAttr:size]) {
				return
			}
			data = data[min(aligned(size), len(data)):]
		}
	}
}

// number reads 32 bits, or gives zero if there are fewer.
func number(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return native.Uint32(value)
}

func text(value []byte) string { return strings.TrimRight(string(value), "\x00") }

// request is messages that are being made.
type request []byte

// begin starts a message and returns where. End gives it its length.
func (r *request) begin(kind, flags uint16, sequence uint32) (start int) {
	start = len(*r)
	*r = native.AppendUint16(native.AppendUint16(native.AppendUint32(*r, 0), kind), flags|unix.NLM_F_REQUEST)
	*r = native.AppendUint32(native.AppendUint32(*r, sequence), 0)
	return start
}

func (r *request) end(start int) { native.PutUint32((*r)[start:], uint32(len(*r)-start)) }

// open starts an attribute and returns where. Shut gives it its length and its padding.
func (r *request) open(kind uint16) (start int) {
	*r = native.AppendUint16(native.AppendUint16(*r, 0), kind)
	return len(*r) - unix.SizeofRtAttr
}

func (r *request) shut(start int) {
	native.PutUint16((*r)[start:], uint16(len(*r)-start))
	*r = append(*r, make([]byte, aligned(len(*r))-len(*r))...)
}

func (r *request) number(kind uint16, n uint32) {
	start := r.open(kind)
	*r = native.AppendUint32(*r, n)
	r.shut(start)
}

// kernelError returns the error in the last message of an answer, with the kernel's own words if it has any.
func kernelError(m message) error {
	code := -int32(number(m.body))
	if code <= 0 {
		return nil
	}
	if m.kind == unix.NLMSG_ERROR && m.flags&unix.NLM_F_ACK_TLVS != 0 {
		for kind, value := range attributes(m.body, unix.SizeofNlMsgerr) {
			if kind == unix.NLMSGERR_ATTR_MSG {
				return fmt.Errorf("%s: %w", text(value), unix.Errno(code))
			}
		}
	}
	return unix.Errno(code)
}

// dial opens a routing socket in the namespace of the calling thread.
func dial(flags int) (fd int, port uint32, err error) {
	fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|flags, unix.NETLINK_ROUTE)
	if err != nil {
		return -1, 0, os.NewSyscallError("socket", err)
	}
	err = errors.Join(
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_EXT_ACK, 1),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: answerTimeout}),
	)
	name, nameErr := unix.Getsockname(fd)
	if own, ok := name.(*unix.SockaddrNetlink); ok && err == nil {
		return fd, own.Pid, nil
	}
	return -1, 0, errors.Join(err, nameErr, unix.Close(fd))
}

// uninterrupted repeats a read or a write that a signal cut short.
func uninterrupted(call func(int, []byte) (int, error), fd int, data []byte) (int, error) {
	for {
		if n, err := call(fd, data); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}

// socket carries requests and their answers.
type socket struct {
	fd       int
	port     uint32
	sequence uint32
	buffer   []byte
}

// exchange sends messages numbered from first to s.sequence, and passes on the answers up to the end of the last.
func (s *socket) exchange(r request, first uint32, take func(message)) error {
	if _, err := uninterrupted(unix.Write, s.fd, r); err != nil {
		return os.NewSyscallError("netlink send", err)
	}
	for {
		n, err := uninterrupted(unix.Read, s.fd, s.buffer)
		if err != nil {
			return os.NewSyscallError("netlink receive", err)
		}
		for m := range messages(s.buffer[:n]) {
			if m.sequence-first > s.sequence-first {
				continue // left over from an exchange that broke off
			}
			if take(m); m.sequence == s.sequence && (m.kind == unix.NLMSG_ERROR || m.kind == unix.NLMSG_DONE) {
				return nil
			}
		}
	}
}

var errInterrupted = errors.New("it kept changing while it was being read")

// dump passes on the body of each object of a kind. Fixed is the size of the part before their attributes.
func (s *socket) dump(kind uint16, family uint8, fixed int, take func(body []byte)) (failure error) {
	s.sequence++
	var r request
	start := r.begin(kind, unix.NLM_F_DUMP, s.sequence)
	r = append(append(r, family), make([]byte, fixed-1)...)
	r.end(start)
	err := s.exchange(r, s.sequence, func(m message) {
		switch {
		case m.flags&unix.NLM_F_DUMP_INTR != 0:
			failure = errInterrupted
		case m.kind == unix.NLMSG_ERROR || m.kind == unix.NLMSG_DONE:
			failure = errors.Join(failure, kernelError(m))
		case len(m.body) >= fixed:
			take(m.body)
		}
	})
	return errors.Join(err, failure)
}
