package randnet

import (
	"fmt"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// DescribeNetwork writes the links and rules of a network, for the message of a failed test.
func DescribeNetwork(n network.Network) string {
	var b strings.Builder
	for i := range n.Nodes() {
		node := n.Node(network.Node(i))
		fmt.Fprintf(&b, "%s %v:", node.Name, node.Addresses)
		for _, p := range node.Ports {
			peers := []string{}
			for _, peer := range n.Port(p).Peers {
				peers = append(peers, n.PortName(peer))
			}
			if n.Port(p).External {
				peers = append(peers, "outside")
			}
			fmt.Fprintf(&b, " %s->%v", n.Port(p).Name, peers)
		}
		b.WriteByte('\n')
	}
	for _, r := range n.Rules {
		fmt.Fprintln(&b, describeRule(n.Topology, r))
	}
	return b.String()
}

func describeRule(t *network.Topology, r network.Rule) string {
	table := t.Table(r.Table)
	text := fmt.Sprintf("%s/%s: %s%s", t.Node(table.Device).Name, table.Name, t.DescribeRule(r), details(t, r.Action))
	if r.Tag != 0 {
		text += fmt.Sprintf(" (tag %d)", r.Tag)
	}
	for _, a := range r.Former {
		text += " | formerly " + t.DescribeAction(a) + details(t, a)
	}
	return text
}

// details lists what [network.Topology.DescribeAction] leaves out.
func details(t *network.Topology, a *network.Action) string {
	text := ""
	if a.SkipArrival {
		text += " (not back on " + t.Port(a.Port).Name + ")"
	}
	for i, b := range a.Branches {
		if b.Watch != network.NoPort {
			text += fmt.Sprintf(" (branch %d watches %s)", i+1, t.Port(b.Watch).Name)
		}
		if b.Weight > 1 {
			text += fmt.Sprintf(" (branch %d weighs %d)", i+1, b.Weight)
		}
		text += details(t, b)
	}
	return text
}

// DescribeChange writes a change on one line.
func DescribeChange(t *network.Topology, c network.Change) string {
	op := [...]string{"insert", "modify", "put", "delete", "port down", "port up", "device down", "device up"}[c.Op] + " "
	switch c.Op {
	case network.PortDown, network.PortUp:
		return op + t.Node(t.Port(c.Port).Node).Name + ":" + t.Port(c.Port).Name
	case network.DeviceDown, network.DeviceUp:
		return op + t.Node(c.Device).Name
	default:
		return op + describeRule(t, c.Rule)
	}
}

// DescribePolicy writes a policy on one line.
func DescribePolicy(t *network.Topology, p policy.Policy) string {
	names := func(nodes []network.Node) (list []string) {
		for _, n := range nodes {
			list = append(list, t.Node(n).Name)
		}
		return list
	}
	kind := [...]string{"reach", "isolate", "loop-free", "black-hole-free", "constrain", "exists", "balance", "custom"}[p.Kind]
	text := fmt.Sprintf("%s: %s {%s}", p.Name, kind, t.Fields.FormatMatch(p.Match))
	add := func(present bool, format string, args ...any) {
		if present {
			text += " " + fmt.Sprintf(format, args...)
		}
	}
	add(p.From != nil, "from %v to %v", names(p.From), names(p.To))
	add(p.AnyTarget, "(any of them)")
	for _, waypoint := range p.Via {
		add(true, "via %v", names(waypoint))
	}
	for _, s := range p.Follows {
		add(true, "%v then %v", names(s.First), names(s.Then))
	}
	add(p.MaxHops > 0, "max-hops %d", p.MaxHops)
	add(p.Shortest, "shortest")
	add(p.Disjoint > 0, "paths %d", p.Disjoint)
	add(p.Path != nil, "path {%v}", p.Path)
	add(p.Filter != nil, "filter {%v}", p.Filter)
	add(p.LTL != nil, "ltl {%v}", p.LTL)
	if p.Header != nil {
		add(true, "header {%s}", t.Fields.FormatMatch(*p.Header))
	}
	if p.Delivers != nil {
		add(true, "delivers {%s}", t.Fields.FormatMatch(*p.Delivers))
	}
	for _, s := range p.Shares {
		add(true, "share %s=%g±%g", t.Node(s.Node).Name, s.Fraction, p.Tolerance)
	}
	return text
}
