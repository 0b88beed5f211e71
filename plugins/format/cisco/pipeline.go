package cisco

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

// With a configuration, a packet goes through ingress, an inbound list, the reverse-path check, the routes and an outbound list.
const (
	ingressTable = "ingress"
	checkTable   = "reverse-path"
	routeTable   = network.DefaultTable
)

// pipeline adds the tables of one router.
type pipeline struct {
	*router
	b *routed.Builder
}

func addRules(b *routed.Builder, routers []*router) {
	var pipelines []pipeline
	var unfiltered, short []string
	for _, r := range routers {
		if r.Missing != "" {
			continue
		}
		p := pipeline{r, b}
		if b.Leave = nil; r.config == nil {
			unfiltered = append(unfiltered, r.Name)
		} else {
			b.Leave, pipelines = p.leave, append(pipelines, p)
		}
		b.AddRoutes(&r.Router, p.table(routeTable), r.routes)
		if _, complete := r.listed[netip.MustParsePrefix("255.255.255.255/32")]; !complete && r.Families[packet.IPv4] {
			short = append(short, r.Name)
		}
	}
	// Only now does every port exist.
	for _, p := range pipelines {
		p.addIngress()
	}
	if len(unfiltered) > 0 {
		b.Notes = append(b.Notes, "There is no configuration for "+sniff.List(unfiltered)+", so no access list is applied there.")
	}
	if len(short) > 0 {
		b.Notes = append(b.Notes, "The table of "+sniff.List(short)+" lacks its usual last line, 255.255.255.255/32: it may be cut short.")
	}
	b.Notes = append(b.Notes, "Only routed packets are modelled, and not those switched within a VLAN.")
}

func (p pipeline) table(name string) network.Table { return p.b.TableOf(&p.Router, name) }

func (p pipeline) jump(name string) *network.Action {
	return &network.Action{Verb: network.Goto, Table: p.table(name)}
}

func (p pipeline) doubt(f *iface) string {
	if isKind(f.name, "vlan") {
		return cmp.Or(f.doubt, p.config.vlanDoubt)
	}
	return f.doubt
}

func (p pipeline) leave(at routed.End, output *network.Action) *network.Action {
	f := p.config.find(at.Interface)
	switch {
	case f == nil:
		return routed.Unknown("%s is not in the configuration", at.Interface)
	case p.doubt(f) != "":
		return routed.Unknown("%q, on %s, is not modelled", p.doubt(f), f.name)
	case f.listOut == "":
		return output
	}
	return p.filter(f.listOut, "acl-"+f.listOut+"-out-"+p.b.Port(output.Port).Name, output)
}

// filter returns the action that does permitted if an access list permits the packet.
func (p pipeline) filter(list, tableName string, permitted *network.Action) *network.Action {
	lines := p.config.lists[list]
	if lines == nil {
		return routed.Unknown("the access list %s is not in the configuration", list)
	}
	before := p.b.Tables()
	jump := p.jump(textfile.Printable(tableName))
	if p.b.Tables() == before {
		return jump
	}
	add := func(priority int, m packet.Match, a *network.Action, label string) {
		p.b.Rules = append(p.b.Rules, network.Rule{Table: jump.Table, Priority: int32(priority), Match: m, Action: a, Label: network.Name(textfile.Printable(label))})
	}
	priority := 1
	add(0, packet.Match{}, permitted, "not IPv4")
	add(1, packet.Match{Dst: routed.Everything(packet.IPv4)}, routed.Discard.Action, "the implicit deny of access list "+list)
	for _, line := range slices.Backward(lines) {
		matches, understood := parseACLLine(line)
		a := permitted
		if !understood {
			a = routed.Unknown("%q, in access list %s, is not understood", strings.Join(line.words, " "), list)
		} else if line.words[0] == "deny" {
			a = routed.Discard.Action
		}
		for _, m := range matches {
			priority++
			add(priority, m, a, fmt.Sprintf("access list %s: %s", list, strings.Join(line.words, " ")))
		}
	}
	return jump
}

func (p pipeline) addIngress() {
	ingress, afterList := p.table(ingressTable), p.jump(routeTable)
	p.b.Rules = append(p.b.Rules, network.Rule{Table: ingress, Action: afterList})
	active := slices.DeleteFunc(slices.Clone(p.config.interfaces), func(f *iface) bool { return f.shutdown || f.switched || isKind(f.name, "loopback") })
	if slices.ContainsFunc(active, func(f *iface) bool { return f.reversePath != nil }) {
		p.b.Rules = append(p.b.Rules, network.Rule{Table: p.table(checkTable), Priority: -1, Action: afterList})
		afterList = p.jump(checkTable)
	}
	hasIPv6 := false
	for _, f := range active {
		hasIPv6 = hasIPv6 || slices.ContainsFunc(f.addresses, func(a netip.Prefix) bool { return a.Addr().Is6() })
		rule := network.Rule{Table: ingress, Priority: 1, In: p.b.Ports(routed.End{Router: &p.Router, Interface: f.name}), Action: afterList}
		switch doubt := cmp.Or(p.doubt(f), f.arrivalDoubt); {
		case doubt != "":
			rule.Action = routed.Unknown("%q, on %s, is not modelled", doubt, f.name)
		case f.listIn != "":
			rule.Action = p.filter(f.listIn, "acl-"+f.listIn+"-in", afterList)
		case f.reversePath == nil:
			continue
		}
		p.b.Rules = append(p.b.Rules, rule)
		if f.reversePath != nil && rule.Action.Verb != network.Unknown {
			p.addReversePath(f, rule.In)
		}
	}
	if hasIPv6 && !p.Families[packet.IPv6] {
		p.b.Rules = append(p.b.Rules, network.Rule{
			Table: p.table(routeTable), Match: packet.Match{Dst: routed.Everything(packet.IPv6)},
			Action: routed.Unknown("its output of `show ipv6 cef` is not given"),
		})
	}
}

// addReversePath drops packets whose source has no route back. It writes a rule only where the answer
// differs from that of the enclosing prefix.
func (p pipeline) addReversePath(f *iface, ports []network.Port) {
	routes := slices.DeleteFunc(slices.Clone(p.routes), func(r routed.Route) bool { return !r.Prefix.Addr().Is4() })
	slices.SortFunc(routes, func(a, b routed.Route) int {
		return cmp.Or(a.Prefix.Addr().Compare(b.Prefix.Addr()), cmp.Compare(a.Prefix.Bits(), b.Prefix.Bits()))
	})
	leadsBack := func(h routed.Hop) bool {
		return !h.Local && h.Interface != "" && h.Action != routed.Discard.Action && (h.Interface == f.name || !f.reversePath.strict)
	}
	type scope struct {
		prefix netip.Prefix
		passes bool
	}
	all, onward := routed.Everything(packet.IPv4), p.jump(routeTable)
	add := func(priority int, s scope) {
		rule := network.Rule{Table: p.table(checkTable), Priority: int32(priority), In: ports, Match: packet.Match{Dst: all}, Action: routed.Discard.Action}
		if s.passes {
			rule.Action = onward
		}
		if s.prefix.Bits() > 0 {
			rule.Match = rule.Match.And(packet.Masked(packet.IPSrc, packet.Addr(s.prefix.Addr()), packet.Leading(s.prefix.Bits())))
		}
		p.b.Rules = append(p.b.Rules, rule)
	}
	enclosing := []scope{{all, false}}
	add(0, enclosing[0])
	for _, route := range routes {
		for !enclosing[len(enclosing)-1].prefix.Contains(route.Prefix.Addr()) {
			enclosing = enclosing[:len(enclosing)-1]
		}
		s := scope{route.Prefix, slices.ContainsFunc(route.Hops, leadsBack) && (route.Prefix.Bits() > 0 || f.reversePath.allowDefault)}
		if s.passes != enclosing[len(enclosing)-1].passes {
			add(route.Prefix.Bits()+1, s)
		}
		enclosing = append(enclosing, s)
	}
}
