package probe

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/rlimit"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// programs are those of one kind of device. Only they are loaded, for the others may need a newer kernel.
type programs struct {
	edge, trunk, out *ebpf.Program
	sightings, tally *ebpf.Map
}

// unlimit lets kernels before 5.11 lock memory for maps. If it fails, so does loading, with a better message.
var unlimit = sync.OnceFunc(func() { _ = rlimit.RemoveMemlock() })

func (d *Device) load() (programs, error) {
	unlimit()
	spec, err := loadProbes()
	if err != nil {
		return programs{}, err
	}
	edge, trunk, out := "interlock_edge", "interlock_trunk", "interlock_out"
	if !d.spec.Userspace {
		edge, trunk, out = "interlock_stop", "interlock_take", ""
		delete(spec.Maps, "tally")
	}
	for name := range spec.Programs {
		if name != edge && name != trunk && name != out {
			delete(spec.Programs, name)
		}
	}
	c, err := ebpf.NewCollection(spec)
	if errors.Is(err, unix.EPERM) {
		return programs{}, errors.New("loading the probes needs root, or CAP_BPF and CAP_NET_ADMIN")
	} else if err != nil {
		return programs{}, fmt.Errorf("loading the probes: %w", err)
	}
	d.onClose(func() error { c.Close(); return nil })
	return programs{c.Programs[edge], c.Programs[trunk], c.Programs[out], c.Maps["sightings"], c.Maps["tally"]}, nil
}

// hook is one side of an interface.
type hook struct {
	tcx    ebpf.AttachType
	clsact uint32
}

var (
	ingress = hook{ebpf.AttachTCXIngress, netlink.HANDLE_MIN_INGRESS}
	egress  = hook{ebpf.AttachTCXEgress, netlink.HANDLE_MIN_EGRESS}
)

// attachPort must run in the device's namespace.
func (d *Device) attachPort(iface netlink.Link, trunk bool, p programs) error {
	if err := d.removeFilters(iface); err != nil {
		return err
	}
	in := p.edge
	if trunk {
		in = p.trunk
	}
	if !d.spec.Userspace {
		return d.attachTC(iface, ingress, in)
	}
	if err := d.attachTC(iface, egress, p.out); err != nil {
		return err
	}
	// Generic XDP comes before packet sockets too, and unlike a driver's leaves queues and offloads as they are.
	l, err := link.AttachXDP(link.XDPOptions{Program: in, Interface: iface.Attrs().Index, Flags: link.XDPGenericMode})
	if err != nil {
		return fmt.Errorf("attaching XDP: %w", err)
	}
	d.onClose(l.Close)
	return nil
}

// filterName marks the clsact filters as ours. Unlike links they outlive the process.
const filterName = "interlock-flush"

// attachTC goes first on the hook, where no other program's verdict can skip it.
func (d *Device) attachTC(iface netlink.Link, h hook, program *ebpf.Program) error {
	index := iface.Attrs().Index
	if !d.spec.Clsact {
		l, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: h.tcx, Anchor: link.Head()})
		if err == nil {
			d.onClose(l.Close)
			return nil
		} else if !errors.Is(err, ebpf.ErrNotSupported) {
			return fmt.Errorf("attaching TCX: %w", err)
		}
	}
	clsact := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
	if err := d.netlink.QdiscAdd(clsact); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("adding clsact: %w", err)
	}
	// The older ingress qdisc takes the same place, and would put an egress filter on the wrong side.
	qdiscs, err := d.netlink.QdiscList(iface)
	for _, q := range qdiscs {
		if q.Type() == "ingress" {
			err = errors.New("an ingress qdisc is in its place")
		}
	}
	if err != nil {
		return fmt.Errorf("adding clsact: %w", err)
	}
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: h.clsact, Priority: 1, Handle: 0x494c, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: filterName, DirectAction: true,
	}
	if err := d.netlink.FilterAdd(filter); err != nil {
		return fmt.Errorf("adding a clsact filter: %w", err)
	}
	d.onClose(func() error { return d.removeFilters(iface) })
	return nil
}

// removeFilters removes our clsact filters, whichever process added them.
func (d *Device) removeFilters(iface netlink.Link) error {
	for _, h := range []hook{ingress, egress} {
		filters, err := d.netlink.FilterList(iface, h.clsact)
		for _, f := range filters {
			if b, ok := f.(*netlink.BpfFilter); ok && strings.HasPrefix(b.Name, filterName) {
				err = errors.Join(err, d.netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: b.FilterAttrs, Fd: -1}))
			}
		}
		if err != nil {
			return fmt.Errorf("removing old filters: %w", err)
		}
	}
	return nil
}

// reordering says why a marker might overtake packets on an interface, or returns "".
func (d *Device) reordering(iface netlink.Link) string {
	a := iface.Attrs()
	if kind := iface.Type(); kind != "veth" && kind != "device" && kind != "tuntap" {
		return fmt.Sprintf("%s is a %s interface, whose queues are elsewhere", a.Name, kind)
	}
	if a.EncapType != "ether" {
		return a.Name + " is not Ethernet"
	}
	if n := d.queues(a); n > 1 {
		return fmt.Sprintf("%s has %d queues", a.Name, n)
	}
	return ""
}

// queues returns the number of queues in use in either direction, or failing that of those that could be.
func (d *Device) queues(a *netlink.LinkAttrs) int {
	channels := struct {
		command                 uint32
		_                       [4]uint32
		rx, tx, other, combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&channels)}
	copy(request.name[:], a.Name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return max(a.NumRxQueues, a.NumTxQueues)
	}
	return int(channels.combined + max(channels.rx, channels.tx))
}
