package lab

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/netlab"
)

// Options say what a lab is made of.
type Options struct {
	// BMv2 makes each device a simple_switch_grpc, and not a Linux router.
	BMv2 bool
	// IPv6 turns it on even if the network file has no IPv6 address.
	IPv6 bool
}

// Lab is a running network. Its devices start with the rules of the network file, as the agent would have installed them.
type Lab struct {
	Nodes []*Node
	// LeftOut says of each rule that its device cannot have, which it is and why.
	LeftOut []string

	network network.Network
	options Options
	// links has one end of each, and outside holds the far ends of ports that have no link.
	links   []*End
	outside *Node
	// cleanups run in reverse.
	cleanups []func()
	workers  sync.WaitGroup
}

// Up builds a lab, which the caller must Close. It may add ports to the topology.
func Up(ctx context.Context, n network.Network, options Options) (*Lab, error) {
	l := &Lab{network: n, options: options, outside: &Node{}}
	if err := l.plan(); err != nil {
		return nil, err
	}
	if err := l.build(ctx); err != nil {
		l.Close()
		return nil, needsRoot(err)
	}
	return l, nil
}

func needsRoot(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("a lab needs root: %w", err)
	}
	return err
}

// Close ends the lab's processes and namespaces.
func (l *Lab) Close() {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
	l.cleanups = nil
	l.workers.Wait()
}

func (l *Lab) onClose(f func()) { l.cleanups = append(l.cleanups, f) }

// speaksIP reports whether the kernel of a node deals with packets.
func (l *Lab) speaksIP(n *Node) bool { return n != l.outside && (n.Host || !l.options.BMv2) }

func (l *Lab) build(ctx context.Context) (err error) {
	for _, n := range append(slices.Clone(l.Nodes), l.outside) {
		if n.Namespace, err = netlab.New(); err != nil {
			return err
		}
		l.onClose(n.Close)
		if err := n.Do(func() error { return l.tune(n) }); err != nil {
			return err
		}
	}
	for _, e := range l.links {
		err := netlab.Connect(netlab.Interface{In: e.Node.Namespace, Name: e.Interface}, netlab.Interface{In: e.Peer.Node.Namespace, Name: e.Peer.Interface})
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	for _, n := range l.Nodes {
		if err := n.Do(func() error { return l.configure(n) }); err != nil {
			return fmt.Errorf("setting up %s: %w", n.Name, err)
		}
	}
	rules := map[network.Node][]network.Rule{}
	for _, r := range l.network.Rules {
		device := l.network.Table(r.Table).Device
		rules[device] = append(rules[device], r)
	}
	for _, n := range l.Nodes {
		switch {
		case n.Host:
		case l.options.BMv2:
			err = l.startSwitch(ctx, n, rules[n.id])
		default:
			err = l.fillRouter(ctx, n, rules[n.id])
		}
		if err != nil {
			return fmt.Errorf("%s: %w", n.Name, err)
		}
	}
	return nil
}

// tune runs before the node has links. A namespace starts with some of this machine's settings, so none is taken on trust.
func (l *Lab) tune(n *Node) error {
	forwarding := "0"
	if !n.Host && l.speaksIP(n) {
		forwarding = "1"
	}
	var settings [][2]string
	for _, scope := range []string{"all", "default"} {
		settings = append(settings, [][2]string{
			{"ipv4/conf/" + scope + "/forwarding", forwarding}, {"ipv4/conf/" + scope + "/rp_filter", "0"},
			{"ipv4/conf/" + scope + "/send_redirects", "0"}, {"ipv4/conf/" + scope + "/ignore_routes_with_linkdown", "0"},
		}...)
	}
	if l.options.IPv6 && l.speaksIP(n) {
		settings = append(settings, [][2]string{
			{"ipv6/conf/all/forwarding", forwarding}, {"ipv6/conf/default/accept_dad", "0"}, {"ipv6/conf/default/accept_ra", "0"},
			{"ipv6/conf/default/keep_addr_on_down", "1"}, {"ipv6/conf/default/disable_ipv6", "0"},
		}...)
	}
	for _, s := range settings {
		if err := os.WriteFile("/proc/sys/net/"+s[0], []byte(s[1]), 0o600); err != nil {
			return err
		}
	}
	return nil
}

func ipNet(a netip.Addr, spare int) *net.IPNet {
	return &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(a.BitLen()-spare, a.BitLen())}
}

func (l *Lab) addressesOf(e *End) []netip.Addr {
	if l.options.IPv6 {
		return []netip.Addr{e.IPv4, e.IPv6}
	}
	return []netip.Addr{e.IPv4}
}

func (l *Lab) configure(n *Node) error {
	for i, e := range n.Ends {
		link, err := netlink.LinkByName(e.Interface)
		if err != nil {
			return err
		}
		if err := netlink.LinkSetHardwareAddr(link, e.MAC); err != nil {
			return err
		}
		if !l.speaksIP(n) {
			continue
		}
		for family, own := range l.addressesOf(e) {
			// Neighbours are fixed, because bmv2 answers no ARP and a first packet must not wait for it.
			err = errors.Join(err, netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(own, 1), Flags: unix.IFA_F_NODAD}), netlink.NeighAdd(&netlink.Neigh{
				LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: l.addressesOf(e.Peer)[family].AsSlice(), HardwareAddr: e.Peer.MAC,
			}))
		}
		if n.Host && i == 0 {
			err = errors.Join(err, l.configureHost(n, link))
		}
		if l.options.BMv2 {
			err = errors.Join(err, finishChecksums(e.Interface))
		}
		if err != nil {
			return fmt.Errorf("%s: %w", e.Interface, err)
		}
	}
	return nil
}

// configureHost makes a host answer for all of its prefixes, and send everything else by its first link.
func (l *Lab) configureHost(n *Node, first netlink.Link) (err error) {
	const loopback = 1
	for _, a := range slices.Compact(slices.SortedFunc(slices.Values(n.Addresses), netip.Addr.Compare)) {
		err = errors.Join(err, netlink.AddrAdd(first, &netlink.Addr{IPNet: ipNet(a, 0), Flags: unix.IFA_F_NODAD}))
	}
	for _, p := range l.network.Node(n.id).Addresses {
		if !p.IsSingleIP() {
			err = errors.Join(err, netlink.RouteReplace(&netlink.Route{
				LinkIndex: loopback, Dst: ipNet(p.Masked().Addr(), p.Addr().BitLen()-p.Bits()),
				Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST,
			}))
		}
	}
	for _, gateway := range l.addressesOf(n.Ends[0].Peer) {
		route := &netlink.Route{LinkIndex: first.Attrs().Index, Gw: gateway.AsSlice()}
		if i := slices.IndexFunc(n.Addresses, func(a netip.Addr) bool { return a.Is4() == gateway.Is4() }); i >= 0 {
			route.Src = n.Addresses[i].AsSlice()
		}
		err = errors.Join(err, netlink.RouteAdd(route))
	}
	return err
}

func (l *Lab) modelOf(n *Node) *linuxfib.Model {
	ports := map[network.Port]linuxfib.Port{}
	for _, e := range n.Ends {
		ports[e.id] = linuxfib.Port{Interface: e.Interface}
	}
	return linuxfib.NewModel(l.network.Topology, n.id, ports)
}

func (l *Lab) fillRouter(ctx context.Context, n *Node, rules []network.Rule) error {
	fib, err := linuxfib.Open(linuxfib.Options{Namespace: n.Path()})
	if err != nil {
		return err
	}
	defer fib.Close()
	state, err := fib.Read(ctx)
	if err != nil {
		return err
	}
	model, batch := l.modelOf(n), make(dataplane.Batch, 0, len(rules))
	model.Load(state)
	for _, rule := range rules {
		var update dataplane.Update
		route, err := model.Route(rule)
		if err == nil {
			update, err = model.Put(route)
		}
		if err != nil {
			l.LeftOut = append(l.LeftOut, n.Name+": "+err.Error())
			continue
		}
		batch = append(batch, update)
	}
	failures, err := fib.Install(ctx, batch)
	if i := slices.IndexFunc(failures, func(err error) bool { return err != nil }); i >= 0 {
		return failures[i]
	}
	return err
}
