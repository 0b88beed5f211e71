package p4tutorial

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strconv"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

const maxECMP = 256

func (p *program) port(number uint64) network.Port {
	port := p.AddPort(p.node, strconv.FormatUint(number, 10))
	if p.topology == "" {
		p.MarkExternal(port)
	}
	return port
}

func (p *program) action(e entry) (*network.Action, error) {
	switch e.table + " " + e.action {
	case "ipv4_lpm ipv4_forward", "ipv6_lpm ipv6_forward":
		a, err := p.output(e, "dstAddr")
		if err == nil && p.rewritesMAC {
			a.Edits = slices.Insert(a.Edits, 0, network.Edit{Kind: network.Move, Field: packet.EthSrc, From: packet.EthDst})
		}
		return a, err
	case "mytunnel_exact mytunnel_forward", "mac_lookup mac_forward":
		return p.output(e, "")
	case "ipv4_lpm mytunnel_ingress":
		id, err := e.number("dst_id", math.MaxUint16)
		return &network.Action{Verb: network.Goto, Table: p.table, Edits: p.tunnelEdits(packet.Uint(tunnelEthType), id)}, err
	case "mytunnel_exact mytunnel_egress":
		a, err := p.output(e, "dstAddr")
		if err == nil {
			a.Edits = append(a.Edits, p.tunnelEdits(packet.IPv4.EthType(), 0)...)
		}
		return a, err
	case "mac_lookup multicast":
		flood, err := p.flood()
		return cmp.Or(flood, routed.NoRoute.Action), err
	case "ecmp_group set_ecmp_select":
		return p.balance(e)
	case "ecmp_nhop set_nhop":
		return p.nextHop(e)
	}
	switch {
	case e.action == "noaction", e.action == "drop" && e.isDefault:
		return routed.NoRoute.Action, nil
	case e.action == "drop":
		return routed.Discard.Action, nil
	}
	return routed.Unknown("the action %s is not understood in %s", scalar(e.Get("action_name")), e.table), nil
}

func (p *program) tunnelEdits(ethType packet.Value, id uint64) []network.Edit {
	return []network.Edit{network.SetField(packet.EthType, ethType), network.SetField(p.tunnelField(), packet.Uint(id))}
}

// output sends to the entry's port, with the destination MAC address of the named parameter.
func (p *program) output(e entry, macParameter string) (*network.Action, error) {
	number, err := e.number("port", maxPort)
	if err != nil {
		return nil, err
	}
	if number == maxPort {
		// This is how bmv2 is told to drop.
		return &network.Action{Verb: network.Drop}, nil
	}
	a := network.Forward(p.port(number))
	// The multicast program sends nothing back to where it came from.
	a.SkipArrival = e.table == "mac_lookup"
	if macParameter == "" || !p.rewritesMAC {
		return a, nil
	}
	parameter, err := e.parameter(macParameter)
	if err != nil {
		return nil, err
	}
	mac, err := p.value(e, parameter, packet.EthDst)
	a.Edits = []network.Edit{network.SetField(packet.EthDst, mac)}
	return a, err
}

// flood copies to multicast group 1, as the multicast program does by default. It is nil without that group.
func (p *program) flood() (*network.Action, error) {
	groups, err := p.runtime.Get("multicast_group_entries").Items()
	if err != nil {
		return nil, err
	}
	for _, group := range groups {
		id, idErr := group.Require("multicast_group_id")
		replicas, err := group.Get("replicas").Items()
		if err = cmp.Or(idErr, err); err != nil {
			return nil, err
		}
		if scalar(id) != "1" {
			continue
		}
		flood := &network.Action{Verb: network.All}
		for _, replica := range replicas {
			port, err := replica.Require("egress_port")
			if err != nil {
				return nil, err
			}
			number, err := port.Uint(maxPort)
			if err != nil {
				return nil, err
			}
			flood.Branches = append(flood.Branches, &network.Action{Verb: network.Output, Port: p.port(number), SkipArrival: true})
		}
		return flood, nil
	}
	return nil, nil
}

// balance chooses among the entries of ecmp_nhop that the hash can select.
func (p *program) balance(e entry) (*network.Action, error) {
	base, baseErr := e.number("ecmp_base", math.MaxUint16)
	count, err := e.number("ecmp_count", maxECMP)
	if err = cmp.Or(baseErr, err); err != nil {
		return nil, err
	}
	members, fallback := map[uint64]*network.Action{}, routed.NoRoute.Action
	for _, member := range p.entries {
		if member.table != "ecmp_nhop" {
			continue
		}
		a, err := p.action(member)
		if err != nil {
			return nil, err
		}
		if member.isDefault {
			fallback = a
			continue
		}
		selector, err := member.exact("ecmpselect", math.MaxUint16)
		if err != nil {
			return nil, err
		}
		if members[selector] != nil {
			return nil, member.Errorf("an earlier entry has the same key").WithFix("keep one of them")
		}
		members[selector] = a
	}
	choice := &network.Action{Verb: network.Any}
	for i := range max(count, 1) {
		choice.Branches = append(choice.Branches, cmp.Or(members[base+i], fallback))
	}
	if len(choice.Branches) == 1 {
		return choice.Branches[0], nil
	}
	return choice, nil
}

func (p *program) nextHop(e entry) (*network.Action, error) {
	a, outputErr := p.output(e, "nhop_dmac")
	parameter, err := e.parameter("nhop_ipv4")
	if err = cmp.Or(outputErr, err); err != nil {
		return nil, err
	}
	address, err := netip.ParseAddr(scalar(parameter))
	if err != nil || !address.Is4() {
		return nil, parameter.Errorf("%q is not an IPv4 address", scalar(parameter))
	}
	a.Edits = append(a.Edits, network.SetAddress(packet.IPDst, address)...)
	return a, nil
}

// guard records an entry of the firewall's check_ports. Direction 0 is outwards, and is never stopped.
func (p *program) guard(e entry) error {
	if e.action == "noaction" {
		return nil
	}
	from, fromErr := e.exact("ingressport", maxPort)
	to, toErr := e.exact("egressspec", maxPort)
	direction, err := e.number("dir", 1)
	if err = cmp.Or(fromErr, toErr, err); err != nil || direction == 0 {
		return err
	}
	if in, out := p.port(from), p.port(to); !slices.Contains(p.guarded[out], in) {
		p.guarded[out] = append(p.guarded[out], in)
		slices.Sort(p.guarded[out])
	}
	return nil
}

// applyFirewall lets inward TCP either pass or be dropped: which one depends on the connections that the switch has seen.
func (p *program) applyFirewall() {
	if len(p.guarded) == 0 {
		return
	}
	const tcp = 6
	for i := range p.rules {
		p.rules[i].Priority *= 2
		rule := p.rules[i]
		family, _ := rule.Match.Family()
		if rule.In = p.guarded[rule.Action.Port]; rule.In != nil && family == packet.IPv4 {
			rule.Priority++
			rule.Match = rule.Match.And(packet.Exact(packet.IPProto, packet.Uint(tcp)))
			rule.Action = &network.Action{Verb: network.Any, Branches: []*network.Action{rule.Action, routed.Discard.Action}}
			rule.Label = network.Name("the stateful firewall, for TCP to " + rule.Match.Dst.String())
			p.rules = append(p.rules, rule)
		}
	}
}
