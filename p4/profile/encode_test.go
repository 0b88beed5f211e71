package profile_test

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/profile"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestEncodeInvertsMeaning(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	prefix := func() string {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(random.Uint32()), byte(random.Uint32()), 0, byte(random.Uint32())}), 1+random.IntN(32)).Masked().String()
	}
	for name, c := range map[string]struct {
		info            *configv1.P4Info
		destinationOnly bool
		entity          func() *p4v1.Entity
	}{
		"basic": {testbed.Basic(), true, func() *p4v1.Entity { return testbed.Route(prefix(), []int{testbed.Drop, 1, 2, 3}[random.IntN(4)]) }},
		"onos-basic": {testbed.Selector(), false, func() *p4v1.Entity {
			match := []*p4v1.FieldMatch{
				testbed.Ternary(testbed.InPortField, entry.Uint(1+random.Uint64N(3)), entry.Uint(511)), testbed.To(prefix()),
				testbed.Ternary(testbed.L4DstField, entry.Uint(random.Uint64N(4)<<4), entry.Uint(0xf0f0)),
			}
			action := []*p4v1.Action{
				testbed.Call(testbed.OutputAction, 1+random.Uint64N(3)), testbed.Call(testbed.NextHopAction, 7), testbed.Call(testbed.DropAction),
			}[random.IntN(3)]
			return testbed.Flow(1+random.Int32N(99), action, match[random.IntN(2):2+random.IntN(2)]...)
		}},
	} {
		program, topology := bind(t, must(profile.Shipped(name))(t), c.info)
		checker := must(entry.NewProgram(c.info))(t)
		if table, destinationOnly, ok := program.Routing(); !ok || table != topology.Node(0).Tables[0] || destinationOnly != c.destinationOnly {
			t.Errorf("%s routes in table %d, by destination only: %v, %v", name, table, destinationOnly, ok)
		}
		for range 500 {
			want := must(checker.Canonical(testbed.Insert(c.entity())))(t)
			rule := program.Meaning(want, "key").Rules[0]
			got := must(checker.Canonical(testbed.Insert(must(program.Encode(rule))(t))))(t)
			if !proto.Equal(got, want) || !proto.Equal(program.Source(rule), want) {
				t.Fatalf("%s: %v came back as %v", name, want, got)
			}
		}
	}
}

func TestEncodeFillsInOrRefuses(t *testing.T) {
	program, topology := bind(t, must(profile.Shipped("basic"))(t), testbed.Basic())
	ports, dst := topology.Node(0).Ports, packet.Match{Dst: netip.MustParsePrefix("10.0.0.0/8")}
	neighbour := program.Meaning(testbed.Route("10.1.0.0/16", 2), "").Rules[0].Action
	nat := &network.Action{Verb: network.Output, Port: ports[0], Edits: network.SetAddress(packet.IPDst, netip.MustParseAddr("10.0.0.1"))}
	for _, c := range []struct {
		rule network.Rule
		like []*network.Action
		want string
	}{
		{network.Rule{Match: dst, Action: network.Forward(ports[1])}, []*network.Action{neighbour}, "dstAddr=02:00:00:00:00:02, port=2"},
		{network.Rule{Match: dst, Action: network.Forward(ports[1])}, nil, "dstAddr=ff:ff:ff:ff:ff:ff, port=2"},
		{network.Rule{Action: &network.Action{Verb: network.Drop}}, nil, "ipv4_lpm => drop()"},
		{network.Rule{Match: dst, Action: network.Forward(ports...)}, nil, "cannot send to several ports"},
		{network.Rule{Match: dst, Action: nat}, nil, "has no action"},
		{network.Rule{Match: dst, In: ports[:1], Action: neighbour}, nil, "by its port of arrival"},
		{network.Rule{Match: dst.And(packet.Exact(packet.L4Dst, packet.Uint(80))), Action: neighbour}, nil, "cannot match just"},
		{network.Rule{Match: packet.Match{Dst: netip.MustParsePrefix("2001:db8::/32")}, Action: neighbour}, nil, "cannot match just"},
		{network.Rule{Match: packet.Match{Dst: netip.MustParsePrefix("::/0")}, Action: neighbour}, nil, "cannot match just"},
	} {
		c.rule.Table = topology.Node(0).Tables[0]
		var got string
		if e, err := program.Encode(c.rule, c.like...); err != nil {
			got = err.Error()
		} else {
			got = program.Meaning(e, "").Rules[0].Label.String()
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s gives %q, want %q", topology.DescribeRule(c.rule), got, c.want)
		}
	}
}
