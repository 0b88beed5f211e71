package junos

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

const defaultInstance = "default"

// routeSet holds one route for each prefix. Junos lists some once for each interface.
type routeSet struct {
	list  []routed.Route
	index map[netip.Prefix]int
}

func (s *routeSet) add(prefix netip.Prefix, hops []routed.Hop) {
	if s.index == nil {
		s.index = map[netip.Prefix]int{}
	}
	i, seen := s.index[prefix]
	if !seen {
		i, s.index[prefix], s.list = len(s.list), len(s.list), append(s.list, routed.Route{Prefix: prefix})
	}
	route := &s.list[i]
	// The permanent default stands only until there is another.
	route.Hops = slices.DeleteFunc(route.Hops, func(h routed.Hop) bool { return h == routed.NoRoute })
	for _, h := range hops {
		if !slices.Contains(route.Hops, h) && (h != routed.NoRoute || len(route.Hops) == 0) {
			route.Hops = append(route.Hops, h)
		}
	}
}

var (
	multicast = routed.Hop{Action: routed.Unknown("the table does not list where a multicast route sends its copies")}
	labelled  = routed.Hop{Action: routed.Unknown("the route pushes MPLS labels, which are not modelled")}
)

func (r *router) add(e *entry, instanceName, family string) error {
	// These instances serve the router's own processes and its management port.
	if strings.HasPrefix(instanceName, "__") || instanceName == "mgmt_junos" {
		return nil
	}
	if family != "inet" && family != "inet6" {
		r.addOtherFamily(e, family)
		return nil
	}
	prefix, compound, err := destination(e, family)
	if err != nil {
		return err
	}
	hops := []routed.Hop{multicast}
	if compound && !prefix.Addr().IsMulticast() {
		r.addTunnelEnd(prefix, e.destination)
		return nil
	} else if !compound {
		if hops, err = e.hops(); err != nil {
			return err
		}
	}
	r.Families[packet.FamilyOf(prefix.Addr())] = true
	attachedTo := ""
	switch first := hops[0]; {
	case e.kind == "perm" && prefix.Bits() == 0 && first == routed.Discard:
		hops[0] = routed.NoRoute
	case e.has("locl") && prefix.IsSingleIP() && e.kind != "iddn" && e.kind != "ifdn":
		r.AddAddress("", prefix.Addr())
	case e.kind == "intf" && !first.Local && first.Interface != "" && !prefix.Addr().IsMulticast():
		attachedTo = first.Interface
		r.AddSubnet(attachedTo, prefix)
	}
	if instanceName == defaultInstance {
		r.routes.add(prefix, hops)
		return nil
	}
	if e.kind == "perm" {
		return nil
	}
	if r.instances[instanceName] == nil {
		r.instances[instanceName] = &instance{}
	}
	other := r.instances[instanceName]
	if other.routes.add(prefix, hops); attachedTo != "" {
		other.interfaces = append(other.interfaces, attachedTo)
	}
	return nil
}

// addOtherFamily notes where packets are carried by something other than IP routes.
func (r *router) addOtherFamily(e *entry, family string) {
	if family == "iso" || e.kind == "perm" || e.has("recv") {
		return
	}
	r.switchesLabels = r.switchesLabels || family == "mpls"
	if first := e.destination[0] | 0x20; first >= 'a' && first <= 'z' && e.destination != "default" {
		iface := textfile.Printable(e.destination)
		r.doubts[iface] = iface + " carries a circuit or a bridge, which is not modelled"
	}
}

// addTunnelEnd takes a destination of the form LOCAL.REMOTE.PROTOCOL/72, whose packets are unwrapped and routed again.
func (r *router) addTunnelEnd(local netip.Prefix, destination string) {
	m := packet.Match{Dst: local}
	if parts := strings.Split(strings.TrimSuffix(destination, "/72"), "."); len(parts) == 9 && local.Addr().Is4() {
		remote, remoteErr := netip.ParseAddr(strings.Join(parts[4:8], "."))
		if protocol, err := strconv.ParseUint(parts[8], 10, 8); err == nil && remoteErr == nil && remote.Is4() {
			m = m.And(packet.Masked(packet.IPSrc, packet.Addr(remote), packet.Leading(32)), packet.Exact(packet.IPProto, packet.Uint(protocol)))
		}
	}
	r.tunnelEnds = append(r.tunnelEnds, m)
}

// destination reads a prefix. Multicast routes and the ends of tunnels have a compound one,
// with the source after the destination: it gives the destination alone.
func destination(e *entry, family string) (prefix netip.Prefix, compound bool, err error) {
	want := packet.IPv4
	if family == "inet6" {
		want = packet.IPv6
	}
	if strings.EqualFold(e.destination, "default") {
		return routed.Everything(want), false, nil
	}
	prefix, err = routed.ParsePrefix(e.pos, e.destination)
	if err != nil {
		if first, ok := firstAddress(e.destination, want); ok {
			return routed.Single(first), true, nil
		}
	} else if packet.FamilyOf(prefix.Addr()) != want {
		err = e.pos.Errorf("%s is of the wrong family for this table", prefix)
	}
	return prefix, false, err
}

func firstAddress(destination string, family packet.Family) (netip.Addr, bool) {
	address, length, _ := strings.Cut(destination, "/")
	separator, parts := ".", 4
	if family == packet.IPv6 {
		separator, parts = ":", 8
	}
	if group, _, ok := strings.Cut(address, ","); ok {
		address = group
	} else if all := strings.Split(address, separator); len(all) > parts && len(length) > 1 && isNumber(length) {
		address = strings.Join(all[:parts], separator)
	} else {
		return netip.Addr{}, false
	}
	first, err := netip.ParseAddr(address)
	return first.WithZone(""), err == nil && packet.FamilyOf(first) == family
}

func (e *entry) has(word string) bool {
	return slices.ContainsFunc(e.lines, func(words []string) bool {
		return slices.ContainsFunc(words, func(have string) bool { return strings.EqualFold(have, word) })
	})
}

// hops reads lines of the form [NEXT-HOP] TYPE INDEX REFERENCES [INTERFACE].
func (e *entry) hops() ([]routed.Hop, error) {
	if e.has("push") || e.has("swap") || e.has("pop") {
		return []routed.Hop{labelled}, nil
	}
	var hops []routed.Hop
	for _, words := range e.lines {
		var hop routed.Hop
		if n := len(words); n > 0 && !isNumber(words[n-1]) {
			hop.Interface, words = textfile.Printable(words[n-1]), words[:n-1]
		}
		if len(words) < 3 {
			hops = nil
			break
		}
		// A neighbour that is attached has a link-layer address here.
		if gateway, err := netip.ParseAddr(words[0]); err == nil && e.kind != "dest" && e.kind != "intf" {
			hop.Gateway = gateway.WithZone("")
		}
		switch kind := strings.ToLower(words[len(words)-3]); {
		case kind == "indr" || kind == "ulst" || kind == "idxd":
			continue
		case kind == "rjct" || kind == "dscd" || kind == "mdsc" || kind == "deny":
			hop = routed.Discard
		case kind == "locl" || kind == "recv" || kind == "bcst" || kind == "mcst" || kind == "mgrp", kind == "rslv" && hop.Interface == "":
			hop = routed.Local
		case kind == "mcrt":
			hop = multicast
		case (kind != "ucst" && kind != "rslv" && kind != "hold") || hop.Interface == "":
			hop = routed.Hop{Action: routed.Unknown("the next hop %q is not understood", kind)}
		case isTunnel(hop.Interface):
			hop.Action = routed.Unknown("%s is a tunnel", hop.Interface)
		default:
			hop.Down = e.kind == "ifdn" || e.kind == "iddn"
		}
		hops = append(hops, hop)
	}
	if len(hops) == 0 {
		return nil, e.pos.Errorf("the route to %s has no whole next hop", e.destination).WithFix("the file may be cut short")
	}
	return hops, nil
}

func isTunnel(iface string) bool {
	return slices.ContainsFunc([]string{"gr-", "gre.", "ip-", "ipip.", "st0.", "lt-", "vt-", "fti", "mt-", "vtep.", "ms-", "sp-", "vms-"},
		func(kind string) bool { return strings.HasPrefix(strings.ToLower(iface), kind) })
}
