package probe

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Device is the attached probes of one device. Its methods may be called at once, but none during or after Close.
type Device struct {
	spec      Spec
	sweeper   *Sweeper
	namespace string
	netlink   *netlink.Handle
	socket    int
	ports     []port
	// tally is nil where the kernel forwards.
	tally *tally

	closers []func() error
}

type port struct {
	netlink.Link
	reordering string
}

// Attach attaches the probes, on every port or on none. From then on receive gets the payload of each marker that
// arrives on a trunk, which it must not keep. Hold is the longest that a switch in user space keeps a frame.
func Attach(spec Spec, sweeper *Sweeper, hold time.Duration, receive func(port int, payload []byte)) (*Device, error) {
	d := &Device{spec: spec, sweeper: sweeper, namespace: identity(spec.Namespace)}
	var p programs
	err := within(spec.Namespace, func() (err error) {
		if err = d.open(); err == nil {
			p, err = d.load()
		}
		for i := 0; err == nil && i < len(d.ports); i++ {
			if err = d.attachPort(d.ports[i].Link, spec.Ports[i].Trunk, p); err != nil {
				err = fmt.Errorf("interface %s: %w", spec.Ports[i].Interface, err)
			}
		}
		return err
	})
	if err == nil && spec.Userspace {
		if d.tally, err = newTally(p.tally, hold); err == nil {
			d.onClose(d.tally.close)
		}
	}
	var stop func() error
	if err == nil {
		stop, err = readRing(p.sightings, func(sighting []byte) { d.sighted(sighting, receive) })
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.onClose(stop)
	return d, nil
}

func (d *Device) open() (err error) {
	if d.netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	d.onClose(func() error { d.netlink.Close(); return nil })
	// With no protocol the socket receives nothing.
	if d.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
		return fmt.Errorf("sending markers needs root or CAP_NET_RAW: %w", err)
	}
	d.onClose(func() error { return unix.Close(d.socket) })
	// A frame that went through the qdisc would be shown to packet sockets, and bmv2 would take it for input.
	if err := unix.SetsockoptInt(d.socket, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1); err != nil {
		return err
	}
	for _, p := range d.spec.Ports {
		iface, err := d.netlink.LinkByName(p.Interface)
		if err == nil && p.Trunk && iface.Attrs().EncapType == "ether" {
			group := unix.PacketMreq{Ifindex: int32(iface.Attrs().Index), Type: unix.PACKET_MR_MULTICAST, Alen: 6}
			copy(group.Address[:], header[:6])
			err = unix.SetsockoptPacketMreq(d.socket, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &group)
		}
		if err != nil {
			return fmt.Errorf("interface %s: %w", p.Interface, err)
		}
		d.ports = append(d.ports, port{iface, d.reordering(iface)})
	}
	return nil
}

// sighted reads a struct sighting of probes.c.
func (d *Device) sighted(sighting []byte, receive func(port int, payload []byte)) {
	index, length, frame := binary.NativeEndian.Uint32(sighting), binary.NativeEndian.Uint32(sighting[4:]), sighting[8:]
	if i := slices.IndexFunc(d.ports, func(p port) bool { return p.Attrs().Index == int(index) }); i >= 0 {
		receive(i, frame[headerSize:length])
	}
}

// Reordering says why a marker proves nothing about the packets before it on a port, or returns "".
func (d *Device) Reordering(port int) string { return d.ports[port].reordering }

// Send hands a marker to the driver of a port, past its qdisc. A marker that the driver has no room for is lost.
func (d *Device) Send(port int, payload []byte) error {
	index := d.ports[port].Attrs().Index
	to := &unix.SockaddrLinklayer{Ifindex: index, Protocol: binary.NativeEndian.Uint16(header[12:])}
	err := unix.Sendto(d.socket, slices.Concat(header, payload), 0, to)
	if err == nil {
		return nil
	}
	iface, gone := d.netlink.LinkByIndex(index)
	if gone != nil || iface.Attrs().Flags&net.FlagUp == 0 || iface.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
		return ErrDown
	}
	if errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.EAGAIN) {
		return nil
	}
	return err
}

// Current reports whether the namespace and the interfaces are still what the probes were attached to.
func (d *Device) Current() bool {
	if identity(d.spec.Namespace) != d.namespace {
		return false
	}
	for i, p := range d.ports {
		iface, err := d.netlink.LinkByName(d.spec.Ports[i].Interface)
		if err != nil || iface.Attrs().Index != p.Attrs().Index || d.reordering(iface) != p.reordering {
			return false
		}
	}
	return true
}

func (d *Device) onClose(f func() error) { d.closers = append(d.closers, f) }

// Close detaches the probes.
func (d *Device) Close() (err error) {
	for _, f := range slices.Backward(d.closers) {
		err = errors.Join(err, f())
	}
	return err
}
