package lab

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/netlab"
)

// The limits of a lab. Each node costs a thread.
const (
	MaxNodes = 1000
	maxLinks = 1 << 14
)

// Links and the hosts that have no address take theirs from the ranges for benchmarks (RFC 2544, RFC 5180).
var (
	linkRange  = netip.MustParsePrefix("198.18.0.0/16")
	hostRange  = netip.MustParsePrefix("198.19.0.0/16")
	linkRange6 = netip.MustParsePrefix("2001:2::/112")
)

// Node is a host or a device of a lab.
type Node struct {
	*netlab.Namespace
	Name string
	Host bool
	// Addresses are those of a host: one in each of its prefixes.
	Addresses []netip.Addr
	Ends      []*End
	id        network.Node
	// target is where a bmv2 serves P4Runtime on this machine's loopback address.
	target string
}

// End is one end of a link.
type End struct {
	Node *Node
	// Port is the name in the network file, and Number the one in P4Runtime.
	Port      string
	Number    uint32
	Interface string
	MAC       net.HardwareAddr
	// IPv4 is half of a /31, and IPv6 of a /127. A bmv2 has neither.
	IPv4, IPv6 netip.Addr
	// Peer is in no node of the network if the port has no link.
	Peer *End
	id   network.Port
}

func nth(p netip.Prefix, n int) netip.Addr {
	raw := p.Addr().AsSlice()
	raw[len(raw)-2], raw[len(raw)-1] = byte(n>>8), byte(n)
	a, _ := netip.AddrFromSlice(raw)
	return a
}

// plan names and numbers everything, and makes nothing.
func (l *Lab) plan() error {
	t := l.network.Topology
	if t.Nodes() > MaxNodes || t.Ports() > maxLinks {
		return fmt.Errorf("a lab can have %d nodes and %d ports, and this network has %d and %d", MaxNodes, maxLinks, t.Nodes(), t.Ports()-1)
	}
	ends := make([]*End, t.Ports())
	for id := range network.Node(t.Nodes()) {
		info := t.Node(id)
		n := &Node{Name: info.Name, Host: info.Host, id: id}
		if err := n.takeAddresses(info.Addresses); err != nil {
			return err
		}
		for _, port := range info.Ports {
			ends[port] = &End{Node: n, Port: t.Port(port).Name, id: port}
			n.Ends = append(n.Ends, ends[port])
		}
		n.nameEnds()
		l.options.IPv6 = l.options.IPv6 || slices.ContainsFunc(n.Addresses, netip.Addr.Is6)
		l.Nodes = append(l.Nodes, n)
	}
	l.options.IPv6 = l.options.IPv6 || slices.ContainsFunc(l.network.Rules, func(r network.Rule) bool { return r.Match.Dst.Addr().Is6() })
	for _, e := range ends[1:] {
		if e.Peer != nil {
			continue
		}
		switch p := t.Port(e.id); {
		case len(p.Peers)+len(p.Feeders) == 0:
			e.Peer = &End{Node: l.outside, Interface: fmt.Sprint("out", len(l.links))}
		case len(p.Peers) == 1 && slices.Equal(p.Peers, p.Feeders) && p.Peers[0] != e.id && ends[p.Peers[0]].Peer == nil:
			e.Peer = ends[p.Peers[0]]
		default:
			return fmt.Errorf("%s cannot be a veth pair: a link must join two ports, both ways", t.PortName(e.id))
		}
		e.Peer.Peer = e
		for side, end := range []*End{e, e.Peer} {
			n := 2*len(l.links) + side
			end.IPv4, end.IPv6, end.MAC = nth(linkRange, n), nth(linkRange6, n), net.HardwareAddr{2, 0, 0, 1, byte(n >> 8), byte(n)}
		}
		l.links = append(l.links, e)
	}
	return nil
}

func (n *Node) takeAddresses(prefixes []netip.Prefix) error {
	for _, p := range prefixes {
		a := p.Masked().Addr()
		if a.BitLen()-p.Bits() > 1 {
			a = a.Next()
		}
		if linkRange.Contains(a) || hostRange.Contains(a) || linkRange6.Contains(a) || !a.IsGlobalUnicast() {
			return fmt.Errorf("%s cannot have the address %v in a lab: it must be unicast, and outside 198.18.0.0/15 and %v", n.Name, a, linkRange6)
		}
		n.Addresses = append(n.Addresses, a)
	}
	if n.Host && len(prefixes) == 0 {
		n.Addresses = []netip.Addr{nth(hostRange, int(n.id)+1)}
	}
	return nil
}

var plainName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,14}$`)

// nameEnds keeps each port's own name and number where it can, and gives the others free ones.
func (n *Node) nameEnds() {
	const highestNumber = 510 // the next drops packets in bmv2
	names, numbers := map[string]bool{"lo": true, "all": true, "default": true}, map[uint32]bool{}
	var unnumbered []*End
	for i, e := range n.Ends {
		name := e.Port
		number, err := strconv.ParseUint(strings.TrimPrefix(name, "eth"), 10, 32)
		if err == nil {
			name = fmt.Sprint("eth", number)
		}
		if n.Host {
			name = fmt.Sprint("eth", i)
		}
		if plainName.MatchString(name) && !names[name] {
			e.Interface, names[name] = name, true
		}
		if err != nil || number > highestNumber || numbers[uint32(number)] {
			unnumbered = append(unnumbered, e)
			continue
		}
		e.Number, numbers[uint32(number)] = uint32(number), true
	}
	next := uint32(1)
	for _, e := range unnumbered {
		for numbers[next] {
			next++
		}
		e.Number, numbers[next] = next, true
	}
	for _, e := range n.Ends {
		for i := e.Number; e.Interface == ""; i++ {
			if name := fmt.Sprint("eth", i); !names[name] {
				e.Interface, names[name] = name, true
			}
		}
	}
}

// Node returns the node of that name, or nil.
func (l *Lab) Node(name string) *Node {
	if id, ok := l.network.FindNode(name); ok {
		return l.Nodes[id]
	}
	return nil
}

// Toward returns the first end of the node that is linked to the named one, or nil.
func (n *Node) Toward(peer string) *End {
	for _, e := range n.Ends {
		if e.Peer.Node.Name == peer {
			return e
		}
	}
	return nil
}
