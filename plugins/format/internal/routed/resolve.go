package routed

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

type hopKey struct {
	at      End
	gateway netip.Addr
}

// hop returns what a next hop does with packets for dst.
func (b *Builder) hop(r *Router, dst netip.Prefix, h Hop) *network.Action {
	at := End{r, h.Interface}
	_, ownGateway := r.addresses[h.Gateway]
	switch {
	case h.Action != nil:
		return h.Action
	case h.Local:
		return network.Forward(b.port(End{r, localPort}))
	case h.Down:
		return network.Forward(b.AddPort(r.node, h.Interface+"@down"))
	case dst.Addr().IsLinkLocalUnicast() && dst.Addr().Is6():
		// Routers never forward to an IPv6 link-local address.
		return Discard.Action
	case !h.Gateway.IsValid(), ownGateway && !h.Gateway.IsLinkLocalUnicast():
		return b.attached(at, dst)
	}
	key := hopKey{at, h.Gateway}
	if b.hops[key] == nil {
		b.hops[key] = b.gateway(at, h.Gateway)
	}
	return b.hops[key]
}

// plain sends along the interface's cable, or out of the network if it has none.
func (b *Builder) plain(at End) *network.Action { return b.output(at, b.port(at)) }

func (b *Builder) gateway(at End, gateway netip.Addr) *network.Action {
	if far, cabled := b.cables[at]; cabled {
		_, has := far.Router.addresses[gateway]
		_, onSubnet := far.Router.interfaceWhere(func(s netip.Prefix) bool { return s.Contains(gateway) && far.Router.hasAddress(s.Contains) })
		if !has && onSubnet {
			return Unknown("the next hop %s is not a known address of %s, at the other end of %s", gateway, far.Router.Name, at.Interface)
		}
		return b.plain(at)
	}
	if a := b.toOwner(at, gateway); a != nil {
		return a
	}
	for _, other := range b.routers {
		if other != at.Router && mayOwn(other, gateway) && (len(b.cables) == 0 || !gateway.IsLinkLocalUnicast()) {
			return Unknown("the next hop %s may be %s, whose addresses are not all given", gateway, other.Name)
		}
	}
	return b.plain(at)
}

// mayOwn reports whether a could be an address of r that the input does not show.
func mayOwn(r *Router, a netip.Addr) bool {
	sameFamily := func(other netip.Addr) bool { return other.Is4() == a.Is4() }
	switch {
	case r.Host || r.Missing != "":
		return false
	case a.IsLinkLocalUnicast():
		return !r.hasAddress(func(own netip.Addr) bool { return sameFamily(own) && own.IsLinkLocalUnicast() })
	}
	if _, ok := r.interfaceWhere(func(s netip.Prefix) bool { return s.Contains(a) && !r.hasAddress(s.Contains) }); ok {
		return true
	}
	_, hasSubnets := r.interfaceWhere(func(s netip.Prefix) bool { return sameFamily(s.Addr()) })
	return r.Families[packet.FamilyOf(a)] && !hasSubnets
}

// toOwner sends to the other router that has an address. It returns nil if none does.
func (b *Builder) toOwner(at End, a netip.Addr) *network.Action {
	var all, adjacent []End
	for _, owner := range b.owners[a] {
		if owner == at.Router {
			continue
		}
		far, shares := facing(at, owner, a)
		if _, cabled := b.cables[far]; cabled && far.Interface != loopback {
			continue
		}
		if all = append(all, far); shares {
			adjacent = append(adjacent, far)
		}
	}
	if len(adjacent) > 0 {
		all = adjacent
	}
	switch len(all) {
	case 0:
		return nil
	case 1:
		return b.output(at, b.link(at, all[0]))
	}
	return Unknown("both %s and %s have the address %s", all[0].Router.Name, all[1].Router.Name, a)
}

// loopback stands for the interface of an address that is on no subnet.
const loopback = "lo"

// facing returns the interface on which owner has the address a, and whether it shares a subnet with at.
func facing(at End, owner *Router, a netip.Addr) (End, bool) {
	shared := func(s netip.Prefix) bool {
		return (a.IsLinkLocalUnicast() || s.Contains(a)) && slices.ContainsFunc(at.Router.subnets[at.Interface], s.Overlaps)
	}
	named := owner.addresses[a]
	for _, iface := range named {
		if slices.ContainsFunc(owner.subnets[iface], shared) {
			return End{owner, iface}, true
		}
	}
	if len(named) > 0 {
		return End{owner, named[0]}, false
	}
	if iface, ok := owner.interfaceWhere(shared); ok {
		return End{owner, iface}, true
	}
	if iface, ok := owner.interfaceWhere(func(s netip.Prefix) bool { return s.Contains(a) }); ok {
		return End{owner, iface}, false
	}
	return End{owner, loopback}, false
}

// attached returns what a route without a gateway does. Other routers' addresses come here one by one.
func (b *Builder) attached(at End, dst netip.Prefix) *network.Action {
	onLink := at.Router.onLink(at.Interface, dst)
	if far, cabled := b.cables[at]; cabled {
		return b.attachedToCable(at, far, dst, onLink)
	}
	if onLink {
		if dst.IsSingleIP() {
			if a := b.toOwner(at, dst.Addr()); a != nil {
				return a
			}
		}
		return b.plain(at)
	}
	// Beyond the interface's subnets, the packet goes to whoever answers for it, or down a point-to-point link.
	for _, subnet := range at.Router.subnets[at.Interface] {
		others := b.othersAddresses(at.Router, subnet)
		if len(others) == 0 {
			continue
		}
		if subnet.Addr().BitLen()-subnet.Bits() <= 2 && len(others) == 1 {
			if a := b.toOwner(at, others[0]); a != nil {
				return a
			}
		}
		return Unknown("the route names no next hop, and other routers are on %s", at.Interface)
	}
	return b.plain(at)
}

func (b *Builder) attachedToCable(at, far End, dst netip.Prefix, onLink bool) *network.Action {
	_, forFar := far.Router.addresses[dst.Addr()]
	switch {
	case !onLink || far.Router.Host || far.Router.Missing != "" || (forFar && dst.IsSingleIP()):
		return b.plain(at)
	case far.Router.onLink(far.Interface, dst) && !far.Router.hasAddress(dst.Contains) && !dst.IsSingleIP():
		// Any of these may be the far router's address. It does not send the others back.
		once := *b.plain(at)
		once.SkipArrival = true
		return &once
	}
	// Nothing on the cable answers for the address.
	return Discard.Action
}
