package linuxfib

import (
	"fmt"
	"net/netip"
)

// State is what a kernel held when it was read. Give it to [Model.Load].
type State struct {
	links    map[int32]*link
	routes   []kernelRoute
	policies []policyRule
	metric   uint32
}

// link is an interface.
type link struct {
	linkStatus
	index     int32
	addresses []netip.Prefix
	// direct is set if a packet needs no neighbour's address to leave, as on a tunnel.
	direct, loopback     bool
	forwards4, forwards6 bool
	filtersReversePath   bool
}

// linkStatus is what the kernel announces when it changes.
type linkStatus struct {
	name        string
	up, carrier bool
	master      int32
}

// The tables that every namespace consults.
const (
	tableDefault = 253
	tableMain    = 254
	tableLocal   = 255
)

type routeKind uint8

const (
	forwarding routeKind = iota
	discarding
	// receiving keeps the packet on this machine.
	receiving
	throwing
)

// kernelRoute is a route of any owner.
type kernelRoute struct {
	prefix netip.Prefix
	// idle holds the next hops that the kernel does not use for now, and hops the others.
	hops, idle    []hop
	table, metric uint32
	protocol      uint8
	kind          routeKind
	ours          bool
	// connected is set for the route that comes with an address.
	connected bool
	// selective says what else than the destination the route matches on, and opaque why its action is not known.
	selective, opaque string
}

// dead reports whether lookups pass over the route.
func (r *kernelRoute) dead() bool { return r.kind == forwarding && len(r.hops) == 0 && r.opaque == "" }

func (r *kernelRoute) String() string {
	if r.kind == receiving {
		return fmt.Sprintf("local %v", r.prefix)
	}
	return fmt.Sprintf("route %v proto %d metric %d", r.prefix, r.protocol, r.metric)
}

// policyRule is a rule of "ip rule".
type policyRule struct {
	priority, table uint32
	// dst and src hold all the packets that it may select.
	dst, src netip.Prefix
	// plain is set if it looks every packet up in its table, and vrf if it serves only VRFs.
	plain, vrf bool
}

var (
	everyIPv4 = netip.MustParsePrefix("0.0.0.0/0")
	everyIPv6 = netip.MustParsePrefix("::/0")
)
