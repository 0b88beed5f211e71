package bgplab

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/interlock-net/interlock/internal/netlab"
)

// Network is namespaces and the links between them. The methods that build it keep their first error for Start.
type Network struct {
	// Folder takes the files, logs and sockets. Its path must be short enough for a socket.
	Folder string
	// Daemon returns the command that runs GoBGP from a configuration file, with its API at an address.
	Daemon func(file, api string) *exec.Cmd
	IPv6   bool

	nodes []*Node
	links []*Link
	err   error
}

// Node is a router or a host.
type Node struct {
	*netlab.Namespace
	Name string
	// AS is zero if the node does not run GoBGP.
	AS uint32
	// Outside makes the node a host in the network file, with Address if that is valid.
	Outside bool
	Address netip.Prefix
	// Settings is added to the configuration of GoBGP, after its global section.
	Settings string

	network *Network
	number  int
	relay   *Relay
	daemon
}

// End is one end of a link.
type End struct {
	*Node
	Interface             string
	IPv4, IPv6, LinkLocal netip.Addr
}

// Link joins two nodes. If both have an AS, they are neighbours, and the first waits for the second to call.
type Link struct {
	A, B End
	// Over is the kind of address that the session uses.
	Over Transport
	// Settings is added to the section of each end for the other.
	Settings string
}

// Transport is a kind of address.
type Transport uint8

// The transports. Over IPv4 a session carries IPv4 routes, and otherwise both families.
const (
	OverIPv4 Transport = iota
	OverIPv6
	OverLinkLocal
	// NoSession leaves the link to packets.
	NoSession
)

func (n *Network) do(node *Node, f func() error) {
	if n.err == nil {
		n.err = node.Do(f)
	}
}

func setting(name, value string) error {
	return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0o600)
}

// Adopt adds a node whose namespace has been set up by the caller.
func (n *Network) Adopt(name string, as uint32, namespace *netlab.Namespace) *Node {
	node := &Node{Namespace: namespace, Name: name, AS: as, network: n, number: len(n.nodes) + 1}
	if n.err == nil {
		n.nodes = append(n.nodes, node)
	}
	return node
}

// Peer adds a link that has been set up by the caller.
func (n *Network) Peer(a, b End) *Link {
	n.links = append(n.links, &Link{A: a, B: b})
	return n.links[len(n.links)-1]
}

// Router adds a node that forwards.
func (n *Network) Router(name string, as uint32) *Node {
	var namespace *netlab.Namespace
	if n.err == nil {
		namespace, n.err = netlab.New()
	}
	node := n.Adopt(name, as, namespace)
	n.do(node, func() error {
		err := errors.Join(setting("ipv4/ip_forward", "1"),
			setting("ipv4/conf/all/rp_filter", "0"), setting("ipv4/conf/default/rp_filter", "0"),
			setting("ipv4/conf/all/send_redirects", "0"), setting("ipv4/conf/default/send_redirects", "0"))
		if !n.IPv6 {
			return err
		}
		const noAutomaticAddress = "1"
		return errors.Join(err, setting("ipv6/conf/all/forwarding", "1"), setting("ipv6/conf/default/accept_dad", "0"),
			setting("ipv6/conf/default/addr_gen_mode", noAutomaticAddress), setting("ipv6/conf/default/disable_ipv6", "0"))
	})
	return node
}

// Host adds a node that has an address, and a default route to a router. The router has a static route to its subnet.
func (n *Network) Host(name string, address netip.Prefix, router *Node) *Node {
	host := n.Router(name, 0)
	host.Outside, host.Address = true, address.Masked()
	link := n.Link(router, host)
	n.do(host, func() error { return addAddress(link.B.Interface, netip.PrefixFrom(address.Addr(), 32)) })
	n.Static(host, netip.MustParsePrefix("0.0.0.0/0"), link.A.IPv4)
	n.Static(router, host.Address, link.B.IPv4)
	return host
}

// Static adds a static route.
func (n *Network) Static(node *Node, prefix netip.Prefix, gateway netip.Addr) {
	n.do(node, func() error { return netlink.RouteReplace(&netlink.Route{Dst: ipNet(prefix), Gw: gateway.AsSlice()}) })
}

// Link adds a link.
func (n *Network) Link(a, b *Node) *Link {
	k := len(n.links) + 1
	end := func(node, other *Node, host int) End {
		address := func(format string) netip.Addr { return netip.MustParseAddr(fmt.Sprintf(format, k, host)) }
		return End{node, "to-" + other.Name, address("10.0.%d.%d"), address("fd00:%d::%d"), address("fe80::%d:%d")}
	}
	link := n.Peer(end(a, b, 1), end(b, a, 2))
	if n.err == nil {
		n.err = netlab.Connect(netlab.Interface{In: a.Namespace, Name: link.A.Interface}, netlab.Interface{In: b.Namespace, Name: link.B.Interface})
	}
	for _, e := range []End{link.A, link.B} {
		n.do(e.Node, func() error {
			err := addAddress(e.Interface, netip.PrefixFrom(e.IPv4, 24))
			if !n.IPv6 {
				return err
			}
			return errors.Join(err, addAddress(e.Interface, netip.PrefixFrom(e.IPv6, 64)), addAddress(e.Interface, netip.PrefixFrom(e.LinkLocal, 64)))
		})
	}
	return link
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func addAddress(name string, address netip.Prefix) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(address), Flags: unix.IFA_F_NODAD})
}

// SetUp sets the interface up or down.
func (e End) SetUp(up bool) error {
	return e.Do(func() error {
		link, err := netlink.LinkByName(e.Interface)
		if err != nil {
			return err
		} else if up {
			return netlink.LinkSetUp(link)
		}
		return netlink.LinkSetDown(link)
	})
}

// Gateways returns the gateways of the kernel's routes for exactly a prefix, in order.
func (node *Node) Gateways(prefix netip.Prefix) (gateways []netip.Addr, err error) {
	note := func(gateway net.IP, via netlink.Destination) {
		if via, ok := via.(*netlink.Via); ok {
			gateway = via.Addr
		}
		address, _ := netip.AddrFromSlice(gateway)
		gateways = append(gateways, address.Unmap())
	}
	err = node.Do(func() error {
		routes, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Dst: ipNet(prefix)}, netlink.RT_FILTER_DST)
		for _, r := range routes {
			for _, hop := range r.MultiPath {
				note(hop.Gw, hop.Via)
			}
			if len(r.MultiPath) == 0 {
				note(r.Gw, r.Via)
			}
		}
		return err
	})
	slices.SortFunc(gateways, netip.Addr.Compare)
	return gateways, err
}

// Write puts a file in the folder, and returns its path.
func (n *Network) Write(name, content string) (string, error) {
	path := filepath.Join(n.Folder, name)
	return path, os.WriteFile(path, []byte(content), 0o600)
}

// Describe returns the network file.
func (n *Network) Describe() string {
	var hosts, devices, links []string
	for _, node := range n.nodes {
		switch {
		case !node.Outside:
			devices = append(devices, node.Name+": {}")
		case node.Address.IsValid():
			hosts = append(hosts, fmt.Sprintf("%s: {address: %s}", node.Name, node.Address))
		default:
			hosts = append(hosts, node.Name+": {}")
		}
	}
	for _, l := range n.links {
		if !l.A.Outside || !l.B.Outside {
			links = append(links, fmt.Sprintf(`{endpoints: ["%s:%s", "%s:%s"]}`, l.A.Name, l.A.Interface, l.B.Name, l.B.Interface))
		}
	}
	return fmt.Sprintf("version: 1\nhosts: {%s}\ndevices: {%s}\nlinks: [%s]\n",
		strings.Join(hosts, ", "), strings.Join(devices, ", "), strings.Join(links, ", "))
}

// Configure writes the files of an agent that guards every node that is not outside, and returns the path of its
// configuration. Settings are more lines of that file, and bgp more keys for each router that runs GoBGP.
func (n *Network) Configure(policies, settings string, bgp ...string) (string, error) {
	text := "version: 1\nnetwork: network.yaml\npolicy: policy.yaml\n" + settings + "\ndevices:\n"
	for _, node := range n.nodes {
		if node.Outside {
			continue
		}
		text += fmt.Sprintf("  %s:\n    target: linux\n    netns: %s\n", node.Name, node.Path())
		if node.AS != 0 {
			text += fmt.Sprintf("    bgp: {%s}\n", strings.Join(append([]string{fmt.Sprintf("api: %q", node.AgentAPI())}, bgp...), ", "))
		}
	}
	_, networkErr := n.Write("network.yaml", n.Describe())
	_, policyErr := n.Write("policy.yaml", "version: 1\npolicies: ["+policies+"]\n")
	path, err := n.Write("agent.yaml", text)
	return path, cmp.Or(n.err, networkErr, policyErr, err)
}

// Close ends the daemons and the namespaces.
func (n *Network) Close() {
	for _, node := range n.nodes {
		if node.Stop(os.Kill); node.relay != nil {
			node.relay.close()
		}
		node.Close()
	}
}
