// Package routed builds a network from the forwarding tables of IP routers.
//
// Such tables name next hops and not links. A link comes from a cable, where one is given, and otherwise
// from finding the router that has the next hop's address.
package routed

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
)

// Router is what is known of one node.
type Router struct {
	Name string
	Pos  textfile.Pos
	// Tables names its tables. Without any it has the default one.
	Tables []string
	// Host marks a node at which packets end, and HostAddresses are its addresses.
	Host          bool
	HostAddresses []netip.Prefix
	// Missing, if set, says why nothing is known of how it forwards.
	Missing string
	// Families says whether it has routes for IPv4 and for IPv6.
	Families [2]bool

	addresses map[netip.Addr][]string
	subnets   map[string][]netip.Prefix
	node      network.Node
}

// AddAddress records one of the router's own addresses. The interface may be unknown.
func (r *Router) AddAddress(iface string, a netip.Addr) {
	if !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast() {
		return
	}
	if r.addresses == nil {
		r.addresses = map[netip.Addr][]string{}
	}
	known := r.addresses[a]
	if iface != "" && !slices.Contains(known, iface) {
		known = append(known, iface)
	}
	r.addresses[a] = known
}

// AddSubnet records a subnet to which an interface is attached.
func (r *Router) AddSubnet(iface string, p netip.Prefix) {
	if r.subnets == nil {
		r.subnets = map[string][]netip.Prefix{}
	}
	if p = p.Masked(); !p.Addr().IsLinkLocalUnicast() && !slices.Contains(r.subnets[iface], p) {
		r.subnets[iface] = append(r.subnets[iface], p)
	}
}

// Addresses returns the router's own addresses, sorted.
func (r *Router) Addresses() []netip.Addr {
	var all []netip.Addr
	for a := range r.addresses {
		all = append(all, a)
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}

// onLink reports whether all of p lies in a subnet of the interface.
func (r *Router) onLink(iface string, p netip.Prefix) bool {
	return slices.ContainsFunc(r.subnets[iface], func(s netip.Prefix) bool { return s.Bits() <= p.Bits() && s.Contains(p.Addr()) })
}

func (r *Router) hasAddress(such func(netip.Addr) bool) bool {
	for a := range r.addresses {
		if such(a) {
			return true
		}
	}
	return false
}

// interfaceWhere returns the first interface by name that has such a subnet.
func (r *Router) interfaceWhere(such func(netip.Prefix) bool) (string, bool) {
	first, found := "", false
	for iface, subnets := range r.subnets {
		if (!found || iface < first) && slices.ContainsFunc(subnets, such) {
			first, found = iface, true
		}
	}
	return first, found
}

// Hop is one of a route's next hops.
type Hop struct {
	// Gateway is not valid if the destination is attached to Interface.
	Gateway   netip.Addr
	Interface string
	Weight    uint32
	// Down loses the packet at the interface.
	Down bool
	// Local delivers it to the router itself.
	Local bool
	// Action, if set, is done in place of all that.
	Action *network.Action
}

// The hops that go nowhere.
var (
	Local   = Hop{Local: true}
	Discard = Hop{Action: &network.Action{Verb: network.Drop}}
	NoRoute = Hop{Action: &network.Action{Verb: network.Miss}}
)

// Unknown returns the action that may do anything.
func Unknown(format string, args ...any) *network.Action {
	return &network.Action{Verb: network.Unknown, Reason: textfile.Printable(fmt.Sprintf(format, args...))}
}

// Route sends packets to any one of its hops. The longest prefix wins, and then the highest Rank.
type Route struct {
	Prefix netip.Prefix
	Terms  []packet.Term
	Rank   uint8
	Hops   []Hop
}

// Single returns the prefix that holds a alone.
func Single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// Everything returns the prefix that holds every address of a family.
func Everything(f packet.Family) netip.Prefix { return netip.PrefixFrom(packet.Value{}.Addr(f), 0) }

// ParsePrefix reads a prefix without host bits, or a single address.
func ParsePrefix(at textfile.Pos, text string) (netip.Prefix, error) {
	if !strings.Contains(text, "/") {
		if a, err := netip.ParseAddr(text); err == nil && a.Zone() == "" {
			return Single(a), nil
		}
	}
	p, err := netip.ParsePrefix(text)
	if err != nil {
		return p, at.Errorf("%q is not an address or a prefix", text)
	}
	if p != p.Masked() {
		return p, at.Errorf("%s has host bits set", text).WithFix("did you mean %s?", p.Masked())
	}
	return p, nil
}
