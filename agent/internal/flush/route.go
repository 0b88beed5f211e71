package flush

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/ebpf"
	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

const (
	// ruleBudget bounds the rules that one query reads, for writes wait meanwhile.
	ruleBudget = 1 << 14
	// maxTables is how many tables a packet may visit in one device.
	maxTables = 64
)

// everything stands for every packet, IP or not.
var everything netip.Prefix

// packets holds more than the packets in question, never fewer.
type packets struct {
	dst netip.Prefix
	// set holds the fields that the device has given a value, which is how one table tells the next what to do.
	set    map[packet.Field]packet.Value
	tables int
}

type router struct {
	state  flow.State
	device probedDevice
	budget int
	routes ebpf.Routes
}

// route returns every port by which a device's present or former actions may send packets for some destinations.
func route(state flow.State, device probedDevice, q ebpf.Query) ebpf.Routes {
	r := router{state: state, device: device, budget: ruleBudget, routes: ebpf.Routes{Ports: map[string][]netip.Prefix{}}}
	tables := state.Topology().Node(device.node).Tables
	for _, dst := range q.Destinations {
		r.table(tables[0], packets{dst: dst}, false)
		if q.First && !dst.IsValid() {
			// An agent that resumes a plan asks for this, and does not know which rules the last one replaced.
			for _, name := range device.ports {
				r.routes.Ports[name] = append(r.routes.Ports[name], everything)
			}
		} else if q.First {
			// The rule that changed may match a destination that an earlier table wrote.
			for _, later := range tables[1:] {
				r.table(later, packets{dst: dst}, true)
			}
		}
	}
	return r.routes
}

func (r *router) spend() bool {
	if r.budget--; r.budget < 0 {
		r.routes.Unknown = "the packets meet too many rules to follow"
	}
	return r.budget >= 0
}

// table follows packets through a table, or with routesOnly through its rules that name a destination.
func (r *router) table(t network.Table, p packets, routesOnly bool) {
	if p.tables++; p.tables > maxTables {
		r.routes.Unknown = "the packets may loop among its tables"
		return
	}
	if !r.spend() {
		return
	}
	var rules []network.Rule
	for rule := range r.state.Overlapping(t, packet.Match{Dst: p.dst}) {
		if !r.spend() {
			return
		}
		if p.mayMatch(rule.Match) && (!routesOnly || rule.Match.Dst.IsValid()) {
			rules = append(rules, rule)
		}
	}
	slices.SortFunc(rules, func(a, b network.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
	taken, tied := prefixSet{}, []netip.Prefix(nil)
	for i, rule := range rules {
		if i > 0 && rule.Priority < rules[i-1].Priority {
			taken.add(tied...)
			tied = tied[:0]
		}
		part := p
		if rule.Match.Dst.Bits() > p.dst.Bits() {
			part.dst = rule.Match.Dst
		}
		if taken.covers(part.dst) {
			continue
		}
		certain := len(rule.Match.Terms)+len(rule.In) == 0
		for _, a := range append([]*network.Action{rule.Action}, rule.Former...) {
			certain = certain && a.Verb != network.Absent
			r.action(a, part)
		}
		if certain {
			tied = append(tied, part.dst)
		}
	}
}

func (r *router) action(a *network.Action, p packets) {
	p = p.edited(r.state.Topology().Fields, a.Edits)
	switch a.Verb {
	case network.Output:
		if name, probed := r.device.ports[a.Port]; probed {
			r.routes.Ports[name] = append(r.routes.Ports[name], p.dst)
		}
	case network.Goto:
		r.table(a.Table, p, false)
	case network.Any, network.All:
		r.routes.Copies = r.routes.Copies || a.Verb == network.All && len(a.Branches) > 1
		for _, branch := range a.Branches {
			r.action(branch, p)
		}
	case network.Unknown:
		r.routes.Unknown = a.Reason
		if a.Reason == "" {
			r.routes.Unknown = "a rule is not understood"
		}
	case network.Drop, network.Miss, network.Absent:
	}
}

func (p packets) mayMatch(m packet.Match) bool {
	if p.dst.IsValid() && m.Dst.IsValid() && !p.dst.Overlaps(m.Dst) {
		return false
	}
	return !slices.ContainsFunc(m.Terms, func(t packet.Term) bool {
		value, known := p.set[t.Field]
		return known && !t.Holds(value)
	})
}

func (p packets) edited(fields *packet.Fields, edits []network.Edit) packets {
	if len(edits) == 0 {
		return p
	}
	set := map[packet.Field]packet.Value{}
	maps.Copy(set, p.set)
	family, readdressed := packet.NotIP, false
	if p.dst.IsValid() {
		family = packet.FamilyOf(p.dst.Addr())
	}
	for _, e := range edits {
		for _, f := range append([]packet.Field{e.Field}, fields.Stack(e.Field)...) {
			delete(set, f)
			readdressed = readdressed || f == packet.IPDst || f == packet.EthType
			if f == packet.EthType {
				family = packet.NotIP
			}
		}
		if all := packet.Ones(fields.Spec(e.Field).Width); e.Kind == network.Set && e.Mask.And(all) == all {
			set[e.Field] = e.Value.And(all)
		}
	}
	if p.set = set; !readdressed {
		return p
	}
	for _, f := range []packet.Family{packet.IPv4, packet.IPv6} {
		if ethType, known := set[packet.EthType]; known && ethType == f.EthType() {
			family = f
		}
	}
	p.dst = everything
	if dst, known := set[packet.IPDst]; known && family != packet.NotIP {
		p.dst = netip.PrefixFrom(dst.Addr(family), dst.Addr(family).BitLen())
	}
	return p
}

// prefixSet is a set of destinations in which two halves make a whole.
type prefixSet map[netip.Prefix]bool

func (s prefixSet) add(prefixes ...netip.Prefix) {
	for _, p := range prefixes {
		for p = p.Masked(); p.Bits() > 0 && s[sibling(p)]; {
			p = parent(p)
		}
		s[p] = true
	}
}

func (s prefixSet) covers(p netip.Prefix) bool {
	for p = p.Masked(); len(s) > 0 && p.Bits() > 0 && !s[p]; {
		p = parent(p)
	}
	return s[p] || s[everything]
}

func parent(p netip.Prefix) netip.Prefix { return netip.PrefixFrom(p.Addr(), p.Bits()-1).Masked() }

func sibling(p netip.Prefix) netip.Prefix {
	bytes, last := p.Addr().AsSlice(), p.Bits()-1
	bytes[last/8] ^= 0x80 >> (last % 8)
	addr, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(addr, p.Bits())
}
