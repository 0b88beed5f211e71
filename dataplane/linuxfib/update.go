package linuxfib

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
)

// Put returns the update that makes r our route for its prefix. It leaves out next hops whose interface is down or gone,
// and those whose gateway is on no connected network. If that is all of them, the error is [ErrUnusable].
func (m *Model) Put(r Route) (dataplane.Update, error) {
	hops, err := m.resolve(r, make([]hop, 0, 4))
	if err != nil {
		return dataplane.Update{}, err
	}
	change := network.Change{Op: network.Put, Rule: m.rule(r.Prefix, m.forward(hops, false))}
	return dataplane.Update{Changes: []network.Change{change}, Wire: encode(verbPut, r, hops)}, nil
}

// Delete returns the update that removes our route for a prefix. That may uncover the route of another owner.
func (m *Model) Delete(prefix netip.Prefix) (dataplane.Update, error) {
	if err := checkPrefix(prefix); err != nil {
		return dataplane.Update{}, err
	}
	change := network.Change{Op: network.Put, Rule: m.rule(prefix, nil)}
	if change.Rule.Action == nil {
		change.Op = network.Delete
	}
	return dataplane.Update{Changes: []network.Change{change}, Wire: encode(verbDelete, Route{Prefix: prefix}, nil)}, nil
}

// Holds reports whether the kernel, when it was read, held what [Model.Put] would give it for r.
func (m *Model) Holds(r Route) bool {
	held := m.ours[r.Prefix]
	hops, err := m.resolve(r, make([]hop, 0, 4))
	if held == nil || err != nil || held.dead() || held.opaque != "" || held.kind > discarding || len(hops) != len(held.hops) {
		return false
	}
	return !slices.ContainsFunc(hops, func(h hop) bool { return !slices.Contains(held.hops, h) })
}

// Certain reports whether the kernel is sure to use each next hop of r that [Model.Put] keeps.
// Its settings decide that for a link without a carrier.
func (m *Model) Certain(r Route) bool {
	hops, _ := m.resolve(r, make([]hop, 0, 4))
	return !slices.ContainsFunc(hops, func(h hop) bool { return !m.state.links[h.link].carrier })
}

func (m *Model) resolve(r Route, hops []hop) ([]hop, error) {
	if err := r.check(); err != nil {
		return nil, err
	}
	if isNeverForwarded(r.Prefix) {
		return nil, fmt.Errorf("%v is never routed", r.Prefix)
	}
	var unusable error
	for _, asked := range r.NextHops {
		h, err := m.resolveHop(asked, r.Prefix.Addr().Is4())
		switch {
		case errors.Is(err, ErrUnusable):
			unusable = cmp.Or(unusable, err)
		case err != nil:
			return nil, err
		case slices.ContainsFunc(hops, func(o hop) bool { return o.link == h.link && o.gateway == h.gateway }):
			return nil, fmt.Errorf("%v has the next hop %v twice", r.Prefix, asked)
		case !h.gateway.IsValid() && r.Prefix.Addr().Is6() && len(r.NextHops) > 1:
			return nil, fmt.Errorf("%v has several next hops, so in IPv6 the one at %s needs a gateway", r.Prefix, asked.Interface)
		default:
			hops = append(hops, h)
		}
	}
	if len(hops) == 1 {
		hops[0].weight = 1
	}
	if len(hops) == 0 {
		return nil, unusable
	}
	return hops, nil
}

func (m *Model) resolveHop(asked NextHop, isIPv4 bool) (hop, error) {
	l, gateway := m.named[asked.Interface], asked.Gateway
	if asked.Interface == "" {
		if l = m.linkTo(gateway); l == nil {
			return hop{}, fmt.Errorf("%w: %v is on no connected network", ErrUnusable, gateway)
		}
	}
	switch {
	case l == nil:
		return hop{}, fmt.Errorf("%w: there is no interface %s", ErrUnusable, asked.Interface)
	case !l.up:
		return hop{}, fmt.Errorf("%w: %s is down", ErrUnusable, l.name)
	case slices.ContainsFunc(l.addresses, func(p netip.Prefix) bool { return p.Addr() == gateway }):
		return hop{}, fmt.Errorf("the gateway %v is this machine's own address", gateway)
	case !gateway.IsValid():
		port, isPort := m.portOf[l.name]
		if gateway = neighbour(l, m.ports[port].Gateways, isIPv4); !gateway.IsValid() && isPort && !l.direct && m.facesDevices(port) {
			return hop{}, fmt.Errorf("%w: %s leads to a device, and the gateway there is not known", ErrUnusable, l.name)
		}
	}
	return hop{gateway: gateway, link: l.index, weight: max(asked.Weight, 1)}, nil
}

// linkTo returns the interface whose network holds an address most closely, or nil.
func (m *Model) linkTo(a netip.Addr) (best *link) {
	longest := -1
	for _, l := range m.state.links {
		for _, p := range l.addresses {
			if l.up && p.Contains(a) && (p.Bits() > longest || p.Bits() == longest && l.index < best.index) {
				best, longest = l, p.Bits()
			}
		}
	}
	return best
}

// neighbour returns the gateway at an interface, or the zero address. An IPv4 route makes do with an IPv6 gateway.
func neighbour(l *link, configured []netip.Addr, isIPv4 bool) netip.Addr {
	known := append(make([]netip.Addr, 0, 4), configured...)
	for _, p := range l.addresses {
		first := p.Masked().Addr()
		switch spare := p.Addr().BitLen() - p.Bits(); {
		case spare == 2 && first.Is4():
			first = first.Next()
		case spare != 1:
			continue
		}
		if first == p.Addr() {
			first = first.Next()
		}
		known = append(known, first)
	}
	if i := slices.IndexFunc(known, func(a netip.Addr) bool { return a.Is4() == isIPv4 }); i >= 0 {
		return known[i]
	}
	if isIPv4 && len(known) > 0 {
		return known[0]
	}
	return netip.Addr{}
}

// Route returns the route that does what a rule does, whose action may be nil.
// The rule must match a destination alone, and drop or send to any one of some ports.
func (m *Model) Route(rule network.Rule) (Route, error) {
	r, a := Route{Prefix: rule.Match.Dst}, rule.Action
	fail := func(why string) (Route, error) {
		if a == nil {
			rule.Action = drop
		}
		return Route{}, fmt.Errorf("%s cannot be a Linux route: %s", m.topology.DescribeRule(rule), why)
	}
	switch {
	case !r.Prefix.IsValid() || len(rule.Match.Terms)+len(rule.In) > 0:
		return fail("a route matches a prefix of ip.dst and nothing else")
	case rule.Table != m.table || rule.Priority != int32(r.Prefix.Bits()) || rule.Tag != 0:
		return fail("routes are in one table, and the longest prefix wins")
	case a == nil || a.Verb == network.Drop:
		return r, nil
	}
	branches := []*network.Action{a}
	if a.Verb == network.Any {
		branches = a.Branches
	}
	for _, b := range branches {
		p, isPort := m.ports[b.Port]
		switch {
		case b.Verb != network.Output || len(a.Edits)+len(b.Edits) > 0 || b.SkipArrival || b.Watch != network.NoPort:
			return fail("a route drops a packet, or sends it unchanged out of one of some ports")
		case !isPort:
			return fail("its port has no interface")
		case b.Weight > MaxWeight:
			return fail(fmt.Sprintf("a weight is above %d", MaxWeight))
		}
		r.NextHops = append(r.NextHops, NextHop{Interface: p.Interface, Weight: uint16(b.Weight)})
	}
	if len(branches) == 0 {
		return fail("it has no port")
	}
	return r, nil
}

// Table returns the table of the model that holds the routes.
func (m *Model) Table() network.Table { return m.table }
