package p4tutorial

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

const (
	maxPort       = 1<<9 - 1
	tunnelEthType = 0x1212
)

var tunnelID = packet.Spec{Name: "tunnel.dst_id", Width: 16}

// tableKeys holds the tables of the tutorials' programs, with their keys.
var tableKeys = map[string][]string{
	"ipv4_lpm": {"ipv4.dstaddr"}, "ipv6_lpm": {"ipv6.dstaddr"}, "ecmp_group": {"ipv4.dstaddr"}, "ecmp_nhop": {"ecmpselect"},
	"mytunnel_exact": {"dstid"}, "mac_lookup": {"ethernet.dstaddr"}, "check_ports": {"ingressport", "egressspec"},
	"send_frame": {"egressport"}, "swtrace": {}, "swid": {},
}

// bystanders are the actions that only record or relabel, by their table.
var bystanders = map[string][]string{
	"send_frame": {"rewrite_mac", "noaction"}, "swtrace": {"add_swtrace", "noaction"}, "swid": {"set_swid", "noaction"},
}

// program turns the entries of one switch into rules, as the tutorials' solutions treat them.
type program struct {
	*exercise
	*device
	table   network.Table
	entries []entry
	rules   []network.Rule
	// rewritesMAC is set only where some switch looks at MAC addresses.
	rewritesMAC bool
	// guarded holds, for each port, the ports from which TCP goes there only in a known connection.
	guarded map[network.Port][]network.Port
}

func (e *exercise) addRules() error {
	programs := make([]*program, len(e.switches))
	switchesByMAC := false
	var empty []string
	for i, d := range e.switches {
		p := &program{exercise: e, device: d, table: e.Node(d.node).Tables[0], guarded: map[network.Port][]network.Port{}}
		programs[i] = p
		if d.runtime == nil {
			if d.doubt == "" {
				empty = append(empty, e.Node(d.node).Name)
			}
			continue
		}
		var err error
		if p.entries, err = readEntries(d.runtime); err != nil {
			return err
		}
		switchesByMAC = switchesByMAC || p.uses("mac_lookup")
	}
	for _, p := range programs {
		p.rewritesMAC = switchesByMAC
		if p.doubt = cmp.Or(p.doubt, p.whyNotUnderstood()); p.doubt != "" {
			e.Rules = append(e.Rules, network.Rule{Table: p.table, Priority: math.MaxInt32, Action: routed.Unknown("%s", p.doubt)})
			continue
		}
		if err := p.translate(); err != nil {
			return err
		}
		e.Rules = append(e.Rules, p.rules...)
	}
	if len(empty) > 0 {
		e.Notes = append(e.Notes, "The topology names no runtime entries for "+sniff.List(empty)+": their tables are empty.")
	}
	return nil
}

func (p *program) uses(tables ...string) bool {
	return slices.ContainsFunc(p.entries, func(e entry) bool { return slices.Contains(tables, e.table) })
}

// whyNotUnderstood is empty if the entries fit one of the tutorials' programs.
func (p *program) whyNotUnderstood() string {
	name, _, _ := strings.Cut(strings.ToLower(path.Base(scalar(p.runtime.Get("bmv2_json")))), ".")
	switch {
	case name == "source_routing" || name == "calc" || name == "link_monitor":
		return "the program " + name + " forwards by headers of its own, which are not modelled"
	case p.runtime.Get("clone_session_entries").OneOrMore() != nil:
		return "its clone sessions are not modelled"
	case p.uses("mac_lookup") && p.uses("ipv4_lpm", "ipv6_lpm", "ecmp_group", "mytunnel_exact"), p.uses("ipv4_lpm") && p.uses("ecmp_group"),
		p.uses("check_ports") && p.uses("ecmp_group", "mac_lookup", "mytunnel_exact"):
		return "no tutorial program has these tables together, so their order is not known"
	case p.runtime.Get("multicast_group_entries").OneOrMore() != nil && p.uses("ipv4_lpm", "ipv6_lpm", "ecmp_group"):
		return "what uses its multicast groups is not known"
	}
	for _, e := range p.entries {
		keys, known := tableKeys[e.table]
		switch {
		case !known:
			return fmt.Sprintf("the table %s is not one of the tutorials'", scalar(e.Get("table")))
		case !e.hasKeys(keys...) && (len(e.match) > 0 || !strings.HasSuffix(e.table, "_lpm")):
			return fmt.Sprintf("the table %s has other keys than in the tutorials", scalar(e.Get("table")))
		case bystanders[e.table] != nil && !slices.Contains(bystanders[e.table], e.action),
			e.table == "check_ports" && e.action != "noaction" && (e.action != "set_direction" || e.isDefault):
			return fmt.Sprintf("the action %s is not understood in %s", scalar(e.Get("action_name")), e.table)
		}
	}
	return ""
}

func (p *program) translate() error {
	type key struct{ table, match string }
	seen := map[key]int{}
	lines := map[key]int{}
	for _, e := range p.entries {
		if e.table == "check_ports" {
			if err := p.guard(e); err != nil {
				return err
			}
		}
		if e.table == "check_ports" || e.table == "ecmp_nhop" || bystanders[e.table] != nil {
			continue
		}
		rule, err := p.match(e)
		if err == nil {
			rule.Action, err = p.action(e)
		}
		if err != nil {
			return err
		}
		k := key{e.table, fmt.Sprint(e.isDefault, rule.Match)}
		i, again := seen[k]
		switch {
		case again && !e.isDefault:
			return e.Errorf("the entry on line %d has the same key", lines[k]).WithFix("keep one of them")
		case again:
			p.rules[i] = rule
		default:
			seen[k], lines[k], p.rules = len(p.rules), e.Line, append(p.rules, rule)
		}
	}
	if _, hasDefault := seen[key{"mac_lookup", fmt.Sprint(true, packet.Match{})}]; !hasDefault && !p.uses("ipv4_lpm", "ipv6_lpm", "ecmp_group", "mytunnel_exact") {
		flood, err := p.flood()
		if err != nil {
			return err
		}
		if flood != nil {
			p.rules = append(p.rules, network.Rule{Table: p.table, Priority: -1, Action: flood})
		}
	}
	p.applyFirewall()
	return nil
}

// match returns the entry's rule without its action. The tables speak of different packets, so one holds them all.
func (p *program) match(e entry) (network.Rule, error) {
	rule := network.Rule{Table: p.table, Priority: -1}
	switch e.table {
	case "mac_lookup":
		if !e.isDefault {
			mac, err := p.value(e, e.key("dstaddr"), packet.EthDst)
			rule.Priority, rule.Match = 0, rule.Match.And(packet.Exact(packet.EthDst, mac))
			return rule, err
		}
	case "mytunnel_exact":
		rule.Match = rule.Match.And(packet.Exact(packet.EthType, packet.Uint(tunnelEthType)))
		if !e.isDefault {
			id, err := e.exact("dstid", math.MaxUint16)
			rule.Priority, rule.Match = 0, rule.Match.And(packet.Exact(p.tunnelField(), packet.Uint(id)))
			return rule, err
		}
	default:
		family := packet.IPv4
		if e.table == "ipv6_lpm" {
			family = packet.IPv6
		}
		var err error
		if rule.Match.Dst = routed.Everything(family); len(e.match) > 0 {
			rule.Match.Dst, err = prefix(e, family)
		}
		if !e.isDefault {
			rule.Priority = int32(rule.Match.Dst.Bits())
		}
		return rule, err
	}
	return rule, nil
}

func prefix(e entry, family packet.Family) (netip.Prefix, error) {
	at := e.match[0]
	parts := at.Value.OneOrMore()
	if len(parts) != 2 {
		return netip.Prefix{}, at.Key.Errorf("a prefix is an address and a length").WithFix(`write ["10.0.1.0", 24]`)
	}
	address := scalar(parts[0])
	if n, err := parts[0].Uint(math.MaxUint32); err == nil && family == packet.IPv4 {
		address = packet.Uint(n).Shl(96).Addr(family).String()
	}
	dst, err := routed.ParsePrefix(at.Key.Pos, address+"/"+scalar(parts[1]))
	if err == nil && packet.FamilyOf(dst.Addr()) != family {
		err = at.Key.Errorf("%s is of the wrong family for %s", dst, e.table)
	}
	return dst, err
}

func (p *program) value(e entry, n *yamlfile.Node, field packet.Field) (packet.Value, error) {
	values := n.OneOrMore()
	if len(values) != 1 {
		return packet.Value{}, e.Errorf("an exact match has one value")
	}
	v, _, err := p.Fields.ParseValue(field, scalar(values[0]))
	return v, values[0].Wrap(err)
}

func (p *program) tunnelField() packet.Field {
	field, _ := p.Fields.Add(tunnelID) // it is the only field that is added
	return field
}
