// Package probe is the kernel's side of the flush oracle. It attaches the eBPF programs to a device's interfaces,
// carries markers, and waits at each place in a device where a packet can be.
package probe

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -tags linux -no-global-types -go-package probe probes probes.c -- -mcpu=v3 -Wall -Werror

import "errors"

// header starts every marker. No bridge forwards its destination, the group address of the nearest bridge.
var header = []byte{0x01, 0x80, 0xc2, 0, 0, 0x0e, 0x02, 'I', 'L', 'K', 'F', 0, 0x88, 0xb5, 'I', 'L', 'K', 'F'}

const (
	headerSize = 18
	maxFrame   = 1280
	// MaxPayload is the most that a marker carries.
	MaxPayload = maxFrame - headerSize
)

// ErrDown is the failure to send on an interface that is down, gone or without carrier.
var ErrDown = errors.New("the link is down")

// Unproved is the error of a wait that ended by the clock. It says why.
type Unproved string

func (u Unproved) Error() string { return string(u) }

// Spec says where the probes of one device go.
type Spec struct {
	// Namespace is the path of a network namespace, or empty for that of this process.
	Namespace string
	// Userspace is set for a switch that reads and writes its ports through packet sockets.
	Userspace bool
	Ports     []Port
	// Clsact attaches as on a kernel without TCX.
	Clsact bool
}

// Port is an interface of a device. The methods of [Device] name it by its position in the Spec.
type Port struct {
	Interface string
	// Trunk is set if markers are to be received here. Elsewhere they are dropped unseen.
	Trunk bool
}
