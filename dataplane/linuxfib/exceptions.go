package linuxfib

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// The priorities of what comes before and after the routes of the main table, which have the lengths of their prefixes.
const (
	neverPriority      = 400
	veilPriority       = 300
	localPriority      = 200
	forwardingPriority = 150
	lastPriority       = -1
)

// unroutable holds the destinations that no unicast route serves.
var unroutable = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/32"), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("224.0.0.0/4"),
	netip.MustParsePrefix("255.255.255.255/32"),
	netip.MustParsePrefix("::1/128"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

func isNeverForwarded(p netip.Prefix) bool {
	return slices.ContainsFunc(unroutable, func(u netip.Prefix) bool { return u.Bits() <= p.Bits() && u.Contains(p.Addr()) })
}

func (m *Model) neverForwarded() (rules []network.Rule) {
	for _, p := range unroutable {
		rules = append(rules, network.Rule{
			Table: m.table, Priority: neverPriority, Match: packet.Match{Dst: p}, Action: drop, Label: network.Name(p.String() + " is never routed"),
		})
	}
	return rules
}

// forwardingOff discards what arrives where the kernel does not forward.
func (m *Model) forwardingOff() (rules []network.Rule) {
	for _, family := range []netip.Prefix{everyIPv4, everyIPv6} {
		rule := network.Rule{
			Table: m.table, Priority: forwardingPriority, Match: packet.Match{Dst: family}, Action: miss, Label: network.Name("forwarding is off"),
		}
		some := false
		for _, port := range m.sortedPorts() {
			switch l := m.named[m.ports[port].Interface]; {
			case l == nil:
			case family == everyIPv4 && l.forwards4, family == everyIPv6 && l.forwards6:
				some = true
			default:
				rule.In = append(rule.In, port)
			}
		}
		// A rule without ports costs less, but it also stops the machine's own packets, which do follow the routes.
		switch {
		case len(rule.In) == 0:
		case some || family == everyIPv4 || m.hasIPv6():
			rules = append(rules, rule)
		default:
			rule.In = nil
			rules = append(rules, rule)
		}
	}
	return rules
}

// hasIPv6 reports whether the machine could send an IPv6 packet beyond its links.
func (m *Model) hasIPv6() bool {
	for _, l := range m.state.links {
		if slices.ContainsFunc(l.addresses, func(p netip.Prefix) bool { return p.Addr().Is6() && p.Addr().IsGlobalUnicast() }) {
			return true
		}
	}
	return false
}

func (m *Model) veil(match packet.Match, format string, args ...any) network.Rule {
	return network.Rule{Table: m.table, Priority: veilPriority, Match: match, Action: unknown(format, args...)}
}

// distinct tells apart veils that have the same match.
func distinct(veils []network.Rule) []network.Rule {
	count := map[netip.Prefix]uint32{}
	for i := range veils {
		veils[i].Tag = count[veils[i].Match.Dst]
		count[veils[i].Match.Dst]++
	}
	return veils
}

// policiesOf returns the policy rules of a family before the lookup in the main table, and those after it.
func (m *Model) policiesOf(family netip.Prefix) (before, after []policyRule, found bool) {
	for _, p := range m.state.policies {
		switch {
		case p.vrf || p.dst.Addr().Is4() != family.Addr().Is4():
		case found:
			after = append(after, p)
		case p.plain && p.table == tableMain:
			found = true
		default:
			before = append(before, p)
		}
	}
	return before, after, found
}

func (p policyRule) looksUpLocal() bool { return p.plain && p.table == tableLocal }

func (m *Model) policyVeil(p policyRule) network.Rule {
	match := packet.Match{Dst: p.dst}
	if p.src.Bits() > 0 {
		match = match.AndPrefix(packet.IPSrc, p.src)
	}
	return m.veil(match, "the policy rule %d (see ip rule) is not modelled", p.priority)
}

func (m *Model) policyVeils() (veils []network.Rule) {
	for _, family := range []netip.Prefix{everyIPv4, everyIPv6} {
		before, _, found := m.policiesOf(family)
		if !found || !slices.ContainsFunc(before, policyRule.looksUpLocal) {
			veils = append(veils, m.veil(packet.Match{Dst: family}, "the policy rules (see ip rule) do not look up local and then main"))
			continue
		}
		for _, p := range slices.DeleteFunc(before, policyRule.looksUpLocal) {
			veils = append(veils, m.policyVeil(p))
		}
	}
	return veils
}

// lastResort covers the packets that the main table has no route for, and that another may.
func (m *Model) lastResort() (rules []network.Rule) {
	isUsed := slices.ContainsFunc(m.state.routes, func(r kernelRoute) bool { return r.table == tableDefault })
	for _, family := range []netip.Prefix{everyIPv4, everyIPv6} {
		_, after, _ := m.policiesOf(family)
		for _, p := range after {
			if isUsed || p.table != tableDefault {
				rule := m.policyVeil(p)
				rule.Priority = lastPriority
				rules = append(rules, rule)
			}
		}
	}
	return distinct(rules)
}

func (m *Model) linkVeils() (veils []network.Rule) {
	for _, port := range m.sortedPorts() {
		name := m.ports[port].Interface
		switch l := m.named[name]; {
		case !m.seen[name] && len(m.topology.Port(port).Peers) > 0:
			// More likely than a lost link, the configuration is wrong, and routes lead elsewhere than it seems.
			veils = append(veils, m.veil(packet.Match{}, "it has no interface %s for the port %s", name, m.topology.Port(port).Name))
		case l != nil && l.master != 0:
			veil := m.veil(packet.Match{}, "%s belongs to a VRF, bridge or bond, and those are not modelled", name)
			veil.In = []network.Port{port}
			veils = append(veils, veil)
		}
	}
	return veils
}

// Hidden says why the rules may not show what a route for the prefix does, or is empty if they do.
func (m *Model) Hidden(prefix netip.Prefix) string {
	for i := range m.veils {
		if v := &m.veils[i]; len(v.In) == 0 && (!v.Match.Dst.IsValid() || v.Match.Dst.Overlaps(prefix)) {
			return m.topology.Node(m.node).Name + " is not understood: " + v.Action.Reason
		}
	}
	return ""
}

// Warnings lists the settings that an operator should know of.
func (m *Model) Warnings() (warnings []string) {
	for _, port := range m.sortedPorts() {
		switch l := m.named[m.ports[port].Interface]; {
		case l == nil:
			warnings = append(warnings, fmt.Sprintf("there is no interface %s", m.ports[port].Interface))
		case !l.forwards4 && !l.forwards6:
			warnings = append(warnings, fmt.Sprintf("forwarding is off at %s", l.name))
		case l.filtersReversePath:
			warnings = append(warnings, fmt.Sprintf("rp_filter is on at %s, and its drops are not modelled", l.name))
		}
	}
	return warnings
}
