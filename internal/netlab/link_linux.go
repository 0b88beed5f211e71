package netlab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// Interface is one end of a link.
type Interface struct {
	In   *Namespace
	Name string
}

// Connect makes a veth pair with those two ends, and brings both up.
func Connect(a, b Interface) error {
	err := a.In.do(func() error {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.PeerNamespace = a.Name, b.Name, netlink.NsPid(b.In.thread)
		return netlink.LinkAdd(veth)
	})
	if err != nil {
		return fmt.Errorf("connecting %s and %s: %w", a.Name, b.Name, err)
	}
	return errors.Join(a.change(netlink.LinkSetUp), b.change(netlink.LinkSetUp))
}

// Host is how an end host is set up.
type Host struct {
	Address netip.Prefix
	MAC     net.HardwareAddr
	// Gateway takes all that is not local. Its MAC address is fixed, because a P4 switch may not answer ARP.
	Gateway    netip.Addr
	GatewayMAC net.HardwareAddr
}

// Configure makes the interface that of a host.
func (i Interface) Configure(h Host) error {
	return i.change(func(link netlink.Link) error {
		index, gateway := link.Attrs().Index, net.IP(h.Gateway.AsSlice())
		address := &net.IPNet{IP: h.Address.Addr().AsSlice(), Mask: net.CIDRMask(h.Address.Bits(), h.Address.Addr().BitLen())}
		return errors.Join(
			netlink.LinkSetHardwareAddr(link, h.MAC),
			netlink.AddrAdd(link, &netlink.Addr{IPNet: address}),
			netlink.NeighAdd(&netlink.Neigh{LinkIndex: index, State: netlink.NUD_PERMANENT, IP: gateway, HardwareAddr: h.GatewayMAC}),
			netlink.RouteAdd(&netlink.Route{LinkIndex: index, Gw: gateway}),
		)
	})
}

// Sent returns the number of frames that have left by the interface.
func (i Interface) Sent() (frames uint64, err error) {
	err = i.change(func(link netlink.Link) error {
		frames = link.Attrs().Statistics.TxPackets
		return nil
	})
	return frames, err
}

func (i Interface) change(f func(netlink.Link) error) error {
	return i.In.do(func() error { return withLink(i.Name, f) })
}

func withLink(name string, f func(netlink.Link) error) error {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("interface %s: %w", name, err)
	}
	return nil
}
