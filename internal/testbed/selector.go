package testbed

import (
	"net"
	"net/netip"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The ids in [Selector]. It also has [DropAction] and [NoAction].
const (
	TernaryTable     = 0x02000011
	NextHopTable     = 0x02000012
	OutputAction     = 0x01000011
	NextHopAction    = 0x01000012
	MemberAction     = 0x01000013
	NextHopsSelector = 0x11000001
)

// The match fields of [TernaryTable].
const (
	InPortField = iota + 1
	DstField
	L4DstField
)

// Selector returns a P4Info with a part of what the shipped profile "onos-basic" describes:
// a ternary table, and next hops behind an action selector.
func Selector() *configv1.P4Info {
	field := func(id uint32, name string, width int32, kind configv1.MatchField_MatchType) *configv1.MatchField {
		return &configv1.MatchField{Id: id, Name: name, Bitwidth: width, Match: &configv1.MatchField_MatchType_{MatchType: kind}}
	}
	action := func(id uint32, name, parameter string, width int32) *configv1.Action {
		a := &configv1.Action{Preamble: &configv1.Preamble{Id: id, Name: name}}
		if parameter != "" {
			a.Params = []*configv1.Action_Param{{Id: 1, Name: parameter, Bitwidth: width}}
		}
		return a
	}
	return &configv1.P4Info{
		Tables: []*configv1.Table{{
			Preamble: &configv1.Preamble{Id: TernaryTable, Name: "ingress.table0_control.table0", Alias: "table0"},
			MatchFields: []*configv1.MatchField{
				field(InPortField, "standard_metadata.ingress_port", 9, configv1.MatchField_TERNARY),
				field(DstField, "hdr.ipv4.dst_addr", 32, configv1.MatchField_TERNARY),
				field(L4DstField, "local_metadata.l4_dst_port", 16, configv1.MatchField_TERNARY),
			},
			ActionRefs:           []*configv1.ActionRef{{Id: OutputAction}, {Id: NextHopAction}, {Id: DropAction}},
			ConstDefaultActionId: DropAction, Size: 1024,
		}, {
			Preamble:         &configv1.Preamble{Id: NextHopTable, Name: "ingress.wcmp_control.wcmp_table", Alias: "wcmp_table"},
			MatchFields:      []*configv1.MatchField{field(1, "local_metadata.next_hop_id", 16, configv1.MatchField_EXACT)},
			ActionRefs:       []*configv1.ActionRef{{Id: MemberAction}, {Id: NoAction, Scope: configv1.ActionRef_DEFAULT_ONLY}},
			ImplementationId: NextHopsSelector, Size: 1024,
		}},
		Actions: []*configv1.Action{
			action(OutputAction, "ingress.table0_control.set_egress_port", "port", 9),
			action(NextHopAction, "ingress.table0_control.set_next_hop_id", "next_hop_id", 16),
			action(DropAction, "ingress.table0_control.drop", "", 0),
			action(MemberAction, "ingress.wcmp_control.set_egress_port", "port", 9),
			action(NoAction, "NoAction", "", 0),
		},
		ActionProfiles: []*configv1.ActionProfile{{
			Preamble: &configv1.Preamble{Id: NextHopsSelector, Name: "ingress.wcmp_control.wcmp_selector"},
			TableIds: []uint32{NextHopTable}, WithSelector: true, Size: 64,
		}},
	}
}

// Ternary returns a match on one field.
func Ternary(field uint32, value, mask []byte) *p4v1.FieldMatch {
	return &p4v1.FieldMatch{FieldId: field, FieldMatchType: &p4v1.FieldMatch_Ternary_{Ternary: &p4v1.FieldMatch_Ternary{Value: value, Mask: mask}}}
}

// Exact returns a match on one field.
func Exact(field uint32, value []byte) *p4v1.FieldMatch {
	return &p4v1.FieldMatch{FieldId: field, FieldMatchType: &p4v1.FieldMatch_Exact_{Exact: &p4v1.FieldMatch_Exact{Value: value}}}
}

// To returns the match of [TernaryTable] on an IPv4 prefix.
func To(prefix string) *p4v1.FieldMatch {
	p := netip.MustParsePrefix(prefix)
	return Ternary(DstField, p.Addr().AsSlice(), net.CIDRMask(p.Bits(), 32))
}

// Flow returns an entry of [TernaryTable].
func Flow(priority int32, action *p4v1.Action, match ...*p4v1.FieldMatch) *p4v1.Entity {
	return entry.Table(&p4v1.TableEntry{TableId: TernaryTable, Priority: priority, Match: match, Action: Direct(action)})
}

// NextHop returns an entry of [NextHopTable] that names a group.
func NextHop(id uint64, group uint32) *p4v1.Entity {
	return entry.Table(&p4v1.TableEntry{
		TableId: NextHopTable, Match: []*p4v1.FieldMatch{Exact(1, entry.Uint(id))},
		Action: &p4v1.TableAction{Type: &p4v1.TableAction_ActionProfileGroupId{ActionProfileGroupId: group}},
	})
}

// Member returns a member that sends packets to a port.
func Member(id uint32, port uint64) *p4v1.Entity {
	return entry.Member(&p4v1.ActionProfileMember{ActionProfileId: NextHopsSelector, MemberId: id, Action: Call(MemberAction, port)})
}

// Group returns a group of members of equal weight.
func Group(id uint32, members ...uint32) *p4v1.Entity {
	g := &p4v1.ActionProfileGroup{ActionProfileId: NextHopsSelector, GroupId: id}
	for _, m := range members {
		g.Members = append(g.Members, &p4v1.ActionProfileGroup_Member{MemberId: m, Weight: 1})
	}
	return entry.Group(g)
}
