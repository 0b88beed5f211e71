package iproute

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

// The tables that every kernel has.
const (
	localTable   = "local"
	mainTable    = "main"
	defaultTable = "default"
)

func tableName(w word) string {
	switch name := w.lower(); name {
	case "", "254":
		return mainTable
	case "255":
		return localTable
	case "253":
		return defaultTable
	case localTable, mainTable, defaultTable:
		return name
	}
	return string(w)
}

// route is one route of the kernel.
type route struct {
	routed.Route
	from netip.Prefix
	tos  string
	// Of routes that match the same packets, the lowest metric wins, and then the lowest preference.
	metric     uint32
	preference int
	throws     bool
	unicast    bool
}

// routeTypes gives the names of the numbers that `ip -Numeric` prints.
var routeTypes = map[string]string{
	"": "unicast", "1": "unicast", "2": "local", "3": "broadcast", "4": "anycast", "5": "multicast",
	"6": "blackhole", "7": "unreachable", "8": "prohibit", "9": "throw",
}

var preferences = map[string]int{"high": -1, "low": 1}

// readRoute returns a route without hops if the kernel passes over it.
func (r *router) readRoute(j *routeJSON) (rt route, err error) {
	if j.Dst == "" {
		return rt, j.pos.Errorf(`this route has no "dst"`).WithFix("save the output of `ip -json route` unchanged")
	}
	rt = route{metric: j.Metric, preference: preferences[j.Pref.lower()], tos: j.TOS.lower()}
	if rt.Prefix, err = destination(j); err != nil {
		return rt, err
	}
	if j.From != "" {
		if rt.from, err = routed.ParsePrefix(j.pos, string(j.From)); err != nil {
			return rt, err
		}
		if rt.from.Addr().Is4() != rt.Prefix.Addr().Is4() {
			return rt, j.pos.Errorf("the route mixes IPv4 and IPv6")
		}
		rt.Terms, rt.Rank = packet.Match{}.AndPrefix(packet.IPSrc, rt.from).Terms[1:], uint8(rt.from.Bits())
	}
	kind := cmp.Or(routeTypes[j.Type.lower()], j.Type.lower())
	switch kind {
	case "unicast":
		rt.unicast = true
		rt.Hops, err = r.readHops(j)
	case "local", "broadcast", "anycast", "multicast":
		rt.Hops = []routed.Hop{routed.Local}
	case "blackhole", "unreachable", "prohibit":
		rt.Hops = []routed.Hop{routed.Discard}
	case "throw":
		rt.Hops, rt.throws = []routed.Hop{routed.NoRoute}, true
	default:
		rt.Hops = unknownHops("the route type %q is not understood", kind)
	}
	if j.strange != "" && !j.encapsulates() {
		rt.Hops = unknownHops("the route's key %s is not understood", j.strange)
	}
	if rt.tos != "" {
		terms, exact := tosTerms(rt.tos)
		if rt.Terms, rt.Rank = append(rt.Terms, terms...), rt.Rank+1; !exact {
			rt.Hops = unknownHops("what tos %s matches depends on the kernel's version", rt.tos)
		}
	}
	return rt, err
}

func (j *routeJSON) encapsulates() bool {
	return bool(j.Encap) || slices.ContainsFunc(j.Nexthops, func(h hopJSON) bool { return bool(h.Encap) })
}

func unknownHops(format string, args ...any) []routed.Hop {
	return []routed.Hop{{Action: routed.Unknown(format, args...)}}
}

// destination works out the family of "default": only IPv6 routes have a "pref".
func destination(j *routeJSON) (netip.Prefix, error) {
	if name := j.Dst.lower(); name != "default" && name != "all" {
		return routed.ParsePrefix(j.pos, string(j.Dst))
	}
	addresses := j.Gateway + j.Prefsrc + j.From
	for _, h := range j.Nexthops {
		addresses += h.Gateway
	}
	if j.Pref != "" || j.Family.lower() == "inet6" || strings.Contains(string(addresses), ":") {
		return routed.Everything(packet.IPv6), nil
	}
	return routed.Everything(packet.IPv4), nil
}

// tosTerms returns the packets that a tos selects, and false if they are only those that it may select.
// IPv4 routing has long looked at the three lowest bits of the DSCP alone.
func tosTerms(text string) ([]packet.Term, bool) {
	tos, err := strconv.ParseUint(text, 0, 8)
	if err != nil {
		return nil, false
	}
	return []packet.Term{packet.Masked(packet.IPDSCP, packet.Uint(tos>>2), packet.Uint(7))}, tos&^0x1c == 0
}

func (r *router) readHops(j *routeJSON) ([]routed.Hop, error) {
	listed := j.Nexthops
	if len(listed) == 0 && (j.Dev != "" || j.NHID == 0) {
		listed = []hopJSON{j.hopJSON}
	}
	if len(listed) == 0 {
		object := cmp.Or(r.objects[j.NHID], j.Info)
		if object != nil && object.Blackhole {
			return []routed.Hop{routed.Discard}, nil
		}
		if listed = r.members(object); listed == nil {
			return unknownHops("nexthop %d is not given: add the output of `ip -json nexthop`", j.NHID), nil
		}
	}
	var hops []routed.Hop
	for _, h := range listed {
		if has(h.Flags, "dead") {
			continue
		}
		hop := routed.Hop{Interface: string(h.Dev), Weight: h.Weight, Down: has(h.Flags, "linkdown") || h.Dev == "lo"}
		if gateway := cmp.Or(h.Gateway, h.Via.Host); gateway != "" {
			a, err := netip.ParseAddr(string(gateway))
			if err != nil {
				return nil, j.pos.Errorf("the gateway %q is not an address", gateway)
			}
			hop.Gateway = a.WithZone("")
		}
		switch {
		case bool(h.Encap || j.Encap):
			hop.Action = routed.Unknown("the route encapsulates the packet")
		case h.Dev == "":
			return nil, j.pos.Errorf(`the route to %s has no "dev"`, j.Dst).WithFix("list the routes without choosing a device")
		case r.vrfDevices[hop.Interface]:
			hop.Action = routed.Unknown("the route leads into the VRF %s", h.Dev)
		}
		hops = append(hops, hop)
	}
	return hops, nil
}

// members returns the hops of a nexthop object or group, and nil if one of them is not known.
func (r *router) members(object *nexthopJSON) []hopJSON {
	if object == nil {
		return nil
	}
	if len(object.Group) == 0 {
		return []hopJSON{object.hopJSON}
	}
	var hops []hopJSON
	for _, member := range object.Group {
		single := r.objects[member.ID]
		if single == nil || single.Dev == "" {
			return nil
		}
		hop := single.hopJSON
		hop.Weight = member.Weight
		hops = append(hops, hop)
	}
	return hops
}

func has(flags []word, flag string) bool {
	return slices.ContainsFunc(flags, func(w word) bool { return w.lower() == flag })
}

// chosen keeps, of the routes that match the same packets, the one that the kernel uses.
func chosen(routes []route) []route {
	type key struct {
		dst, from netip.Prefix
		tos       string
	}
	index := make(map[key]int, len(routes))
	bySource := map[netip.Prefix]bool{}
	kept := make([]route, 0, len(routes))
	for _, rt := range routes {
		k := key{rt.Prefix, rt.from, rt.tos}
		if rt.tos != "" && len(rt.Hops) == 1 && rt.Hops[0].Action != nil && !rt.throws && rt.Hops[0] != routed.Discard {
			// Doubtful routes may overlap, so one that covers them all stands for them, above the others.
			k.tos, rt.Terms, rt.Rank = "?", nil, 255
		}
		if rt.from.IsValid() {
			bySource[rt.Prefix] = true
		}
		i, seen := index[k]
		if !seen {
			index[k] = len(kept)
			kept = append(kept, rt)
			continue
		}
		best := &kept[i]
		order := cmp.Or(cmp.Compare(rt.metric, best.metric), cmp.Compare(rt.preference, best.preference))
		if order < 0 {
			*best = rt
		} else if order == 0 && rt.Prefix.Addr().Is6() && rt.Hops[0].Gateway.IsValid() && best.Hops[0].Gateway.IsValid() {
			// IPv6 chooses among equal routers by whether they answer.
			for _, h := range rt.Hops {
				if !slices.Contains(best.Hops, h) {
					best.Hops = append(slices.Clip(best.Hops), h)
				}
			}
		}
	}
	for i, rt := range kept {
		if bySource[rt.Prefix] && !rt.from.IsValid() && rt.Prefix.Bits() > 0 {
			kept[i].Hops = unknownHops("%s has routes both with and without a source, which kernels treat differently", rt.Prefix)
		}
	}
	return kept
}
