package network_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

func device(t *testing.T, topology *network.Topology, name string, tables ...string) network.Node {
	t.Helper()
	n, err := topology.AddDevice(name, tables...)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func TestBadNamesAddNothing(t *testing.T) {
	topology := network.NewTopology()
	device(t, topology, "s1")
	for _, name := range []string{"", "s1", "a\nb", "\x1b[2J"} {
		_, hostErr := topology.AddHost(name)
		if _, err := topology.AddDevice(name); err == nil || hostErr == nil {
			t.Errorf("%q was accepted", name)
		}
	}
	if topology.Nodes() != 1 || topology.Tables() != 1 {
		t.Errorf("got %d nodes and %d tables", topology.Nodes(), topology.Tables())
	}
}

func TestAddingAgainChangesNothing(t *testing.T) {
	topology := network.NewTopology()
	s1, s2 := device(t, topology, "s1", "acl", "routes"), device(t, topology, "s2")
	a, b := topology.AddPort(s1, "1"), topology.AddPort(s2, "1")
	topology.Link(a, b)
	topology.Link(b, a)
	if a == b || a == network.NoPort || topology.AddPort(s1, "1") != a || topology.Ports() != 3 {
		t.Errorf("got the ports %d and %d, of %d", a, b, topology.Ports())
	}
	if info := topology.Port(a); !slices.Equal(info.Peers, []network.Port{b}) || !slices.Equal(info.Feeders, []network.Port{b}) {
		t.Errorf("got %+v", info)
	}
	if got := topology.AddTable(s1, "routes"); got != topology.Node(s1).Tables[1] || topology.Tables() != 3 {
		t.Errorf("got table %d, of %d", got, topology.Tables())
	}
	if _, ok := topology.FindTable(s2, "acl"); ok {
		t.Error("s2 has a table of s1")
	}
}

func TestOneWayLink(t *testing.T) {
	topology := network.NewTopology()
	from, to := topology.AddPort(device(t, topology, "s1"), "1"), topology.AddPort(device(t, topology, "s2"), "1")
	topology.LinkOneWay(from, to)
	if a, b := topology.Port(from), topology.Port(to); len(a.Peers) != 1 || a.Feeders != nil || b.Peers != nil || len(b.Feeders) != 1 {
		t.Errorf("got %+v and %+v", a, b)
	}
}

func TestDescribeRule(t *testing.T) {
	topology := network.NewTopology()
	s1 := device(t, topology, "s1", "acl", "routes")
	a, b := topology.AddPort(s1, "a"), topology.AddPort(s1, "b")
	route := packet.Match{Dst: netip.MustParsePrefix("10.0.2.0/24")}
	edits := append(network.SetAddress(packet.IPDst, netip.MustParseAddr("2001:db8::1")),
		network.Edit{Kind: network.Push, Field: packet.MPLS},
		network.Edit{Kind: network.Move, Field: packet.L4Dst, From: packet.L4Src},
		network.Edit{Field: packet.TCPFlags, Value: packet.Uint(2), Mask: packet.Uint(6)})
	for want, r := range map[string]network.Rule{
		"ip.dst=10.0.2.0/24 => out a":            {Match: route, Priority: 24, Action: network.Forward(a)},
		"ip.dst=10.0.2.0/24 priority 7":          {Match: route, Priority: 7},
		"any packet from port a|b => drop":       {In: []network.Port{a, b}, Action: &network.Action{}},
		"any packet => one of (out a; out b)":    {Action: network.Forward(a, b)},
		"any packet => all of (out a; out b)":    {Action: network.Copy(a, b)},
		"any packet => unknown: it is an extern": {Action: &network.Action{Verb: network.Unknown, Reason: "it is an extern"}},
		"entry 7":                                {Label: network.Name("entry 7"), Action: network.Forward(a)},
		"any packet => set ip.dst=2001:db8::1, push mpls, set l4.dst=l4.src, set tcp.flags=2&&&6, goto routes": {
			Action: &network.Action{Verb: network.Goto, Table: topology.Node(s1).Tables[1], Edits: edits},
		},
	} {
		if got := topology.DescribeRule(r); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
