package cisco

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

type router struct {
	routed.Router
	routes []routed.Route
	listed map[netip.Prefix]textfile.Pos
	config *config
}

func newRouter(name string, at textfile.Pos) *router {
	return &router{Router: routed.Router{Name: name, Pos: at}, listed: map[netip.Prefix]textfile.Pos{}}
}

// readCEF reads `show ip cef` or `show ipv6 cef`. A line without a prefix adds a next hop to the one above.
func (r *router) readCEF(s *section) error {
	first, started := len(r.routes), false
	for i, line := range s.lines {
		words := strings.Fields(line)
		if len(words) == 0 || words[0][0] == '!' || words[0][0] == '#' || strings.Trim(line, "- \t") == "" {
			continue
		}
		if strings.EqualFold(words[0], "prefix") {
			started = true
			continue
		}
		address, _, isPrefix := strings.Cut(words[0], "/")
		// IOS XR writes next hops as prefixes, far to the right.
		const nextHopColumn = 16
		isPrefix = isPrefix && strings.ContainsAny(address, ".:") && strings.Index(line, words[0]) < nextHopColumn
		if isPrefix && !started {
			_, err := netip.ParseAddr(address)
			isPrefix = err == nil
		}
		switch {
		case isPrefix:
			if err := r.addPrefix(s.at(i), words[0]); err != nil {
				return err
			}
			started, words = true, words[1:]
		case !started:
			// A banner, or the time.
			continue
		}
		if len(words) == 0 {
			continue
		}
		hop, known := readHop(words)
		if len(r.routes) == first || (!known && !isPrefix) {
			return s.at(i).Errorf("%q is neither a route nor a next hop", strings.TrimSpace(line)).WithFix("save the output of `show ip cef` with `terminal length 0`")
		}
		route := &r.routes[len(r.routes)-1]
		route.Hops = append(route.Hops, hop)
	}
	for _, route := range r.routes[first:] {
		if len(route.Hops) == 0 {
			return r.listed[route.Prefix].Errorf("%s has no next hop", route.Prefix).WithFix("the file may be cut short")
		}
	}
	return nil
}

func (r *router) addPrefix(at textfile.Pos, text string) error {
	prefix, err := routed.ParsePrefix(at, text)
	if err != nil {
		return err
	}
	if first, again := r.listed[prefix]; again {
		return at.Errorf("%s has %s already, at %s", r.Name, prefix, first).WithFix("give one table for each router")
	}
	r.listed[prefix], r.routes = at, append(r.routes, routed.Route{Prefix: prefix})
	r.Families[packet.FamilyOf(prefix.Addr())] = true
	return nil
}

// readHop reports false, with a hop that may do anything, if the words are not understood.
func readHop(words []string) (routed.Hop, bool) {
	unknown := routed.Hop{Action: routed.Unknown("the next hop %q is not understood", strings.Join(words, " "))}
	whole := strings.ToLower(strings.Join(words, " "))
	words = slices.DeleteFunc(slices.Clone(words), func(word string) bool {
		return slices.Contains([]string{"nexthop", "to", "for"}, strings.ToLower(word))
	})
	if len(words) == 0 {
		return unknown, false
	}
	var hop routed.Hop
	if len(words) > 1 {
		hop.Interface = textfile.Printable(words[1])
	}
	switch kind := strings.ToLower(words[0]); {
	case whole == "no route" || (strings.Contains(whole, "default") && strings.Contains(whole, "handler")):
		return routed.NoRoute, true
	case kind == "drop" || kind == "discard":
		return routed.Discard, true
	case kind == "receive" || kind == "broadcast":
		hop.Local = true
		return hop, true
	case kind == "multicast":
		return routed.Hop{Action: routed.Unknown("multicast routes are not in the table")}, true
	case kind != "attached":
		address, _, _ := strings.Cut(kind, "/")
		gateway, err := netip.ParseAddr(address)
		if err != nil {
			return unknown, false
		}
		if !gateway.IsUnspecified() {
			hop.Gateway = gateway.WithZone("")
		}
	}
	switch {
	case len(words) != 2 || hop.Interface[0] == '<':
		// There are labels, or the next hop is not resolved.
		return unknown, true
	case isKind(hop.Interface, "null") || isKind(hop.Interface, "loopback"):
		return routed.Hop{Action: routed.Discard.Action, Interface: hop.Interface}, true
	case isKind(hop.Interface, "tunnel"):
		hop.Action = routed.Unknown("%s encapsulates the packet", hop.Interface)
	}
	return hop, true
}

// splitInterface parts a name such as Gi0/1 into its kind, in lower case, and its number.
func splitInterface(name string) (kind, number string) {
	i := strings.IndexAny(name, "0123456789")
	if i < 0 {
		i = len(name)
	}
	return strings.ToLower(name[:i]), name[i:]
}

// isKind allows for abbreviated names.
func isKind(name, kind string) bool {
	have, _ := splitInterface(name)
	return len(have) >= 2 && strings.HasPrefix(kind, have)
}

// prepare finds the router's addresses and subnets, and what is missing.
func (r *router) prepare() {
	if r.config != nil {
		r.Tables = []string{ingressTable, routeTable}
		for _, iface := range r.config.interfaces {
			for _, address := range iface.addresses {
				if !iface.shutdown {
					r.AddAddress(iface.name, address.Addr())
					r.AddSubnet(iface.name, address)
				}
			}
		}
		for _, route := range r.routes {
			for i, hop := range route.Hops {
				if iface := r.config.find(hop.Interface); iface != nil {
					route.Hops[i].Interface = iface.name
				}
			}
		}
	}
	if len(r.routes) == 0 {
		r.Missing, r.Tables = "its output of `show ip cef` is not given", nil
		return
	}
	attached := map[netip.Prefix]string{}
	for _, route := range r.routes {
		if hop := route.Hops[0]; !hop.Local && !hop.Gateway.IsValid() && hop.Interface != "" && !isKind(hop.Interface, "null") {
			attached[route.Prefix] = hop.Interface
		}
	}
	for _, route := range r.routes {
		if route.Hops[0].Local && route.Prefix.IsSingleIP() {
			r.learnAddress(route.Prefix.Addr(), route.Hops[0].Interface, attached)
		}
	}
}

// learnAddress takes an address that the router receives, unless it names or broadcasts to a subnet.
func (r *router) learnAddress(a netip.Addr, iface string, attached map[netip.Prefix]string) {
	for bits := a.BitLen() - 1; bits > 0; bits-- {
		subnet := netip.PrefixFrom(a, bits).Masked()
		on, ok := attached[subnet]
		if !ok || (iface != "" && on != iface) {
			continue
		}
		if a.BitLen()-bits > 1 && (a == subnet.Addr() || (a.Is4() && !subnet.Contains(a.Next()))) {
			return
		}
		r.AddSubnet(on, subnet)
		iface = on
		break
	}
	r.AddAddress(iface, a)
}
