package testbed

import (
	"net/netip"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The ids in [Basic].
const (
	RouteTable    = 0x02000001
	ForwardAction = 0x01000001
	DropAction    = 0x01000002
	NoAction      = 0x01000003
)

// Basic returns the P4Info of an IPv4 router that the shipped profile "basic" describes.
func Basic() *configv1.P4Info {
	return &configv1.P4Info{
		Tables: []*configv1.Table{{
			Preamble: &configv1.Preamble{Id: RouteTable, Name: "MyIngress.ipv4_lpm", Alias: "ipv4_lpm"},
			MatchFields: []*configv1.MatchField{{
				Id: 1, Name: "hdr.ipv4.dstAddr", Bitwidth: 32,
				Match: &configv1.MatchField_MatchType_{MatchType: configv1.MatchField_LPM},
			}},
			ActionRefs:           []*configv1.ActionRef{{Id: ForwardAction}, {Id: DropAction}, {Id: NoAction}},
			InitialDefaultAction: &configv1.TableActionCall{ActionId: DropAction},
			Size:                 1 << 20,
		}},
		Actions: []*configv1.Action{
			{
				Preamble: &configv1.Preamble{Id: ForwardAction, Name: "MyIngress.ipv4_forward", Alias: "ipv4_forward"},
				Params:   []*configv1.Action_Param{{Id: 1, Name: "dstAddr", Bitwidth: 48}, {Id: 2, Name: "port", Bitwidth: 9}},
			},
			{Preamble: &configv1.Preamble{Id: DropAction, Name: "MyIngress.drop", Alias: "drop"}},
			{Preamble: &configv1.Preamble{Id: NoAction, Name: "NoAction", Alias: "NoAction"}},
		},
	}
}

// Drop stands in place of a port for a route that drops its packets.
const Drop = -1

// Call returns an action with its arguments, whose ids count from 1.
func Call(action uint32, arguments ...uint64) *p4v1.Action {
	a := &p4v1.Action{ActionId: action}
	for i, value := range arguments {
		a.Params = append(a.Params, &p4v1.Action_Param{ParamId: uint32(i + 1), Value: entry.Uint(value)})
	}
	return a
}

// Direct returns an action as a table entry holds it.
func Direct(a *p4v1.Action) *p4v1.TableAction {
	return &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: a}}
}

// Route returns an entry of [Basic]. It panics if the prefix cannot be parsed, and leaves its host bits as they are.
func Route(prefix string, port int) *p4v1.Entity {
	const nextHop = 0x02_00_00_00_00_00
	e := &p4v1.TableEntry{TableId: RouteTable, Action: Direct(Call(DropAction))}
	if port != Drop {
		e.Action = Direct(Call(ForwardAction, nextHop+uint64(port), uint64(port)))
	}
	if p := netip.MustParsePrefix(prefix); p.Bits() > 0 {
		lpm := &p4v1.FieldMatch_LPM{Value: p.Addr().AsSlice(), PrefixLen: int32(p.Bits())}
		e.Match = []*p4v1.FieldMatch{{FieldId: 1, FieldMatchType: &p4v1.FieldMatch_Lpm{Lpm: lpm}}}
	}
	return entry.Table(e)
}

// Insert returns the update that inserts e.
func Insert(e *p4v1.Entity) *p4v1.Update { return &p4v1.Update{Type: p4v1.Update_INSERT, Entity: e} }

// Modify returns the update that modifies e.
func Modify(e *p4v1.Entity) *p4v1.Update { return &p4v1.Update{Type: p4v1.Update_MODIFY, Entity: e} }

// Delete returns the update that deletes e.
func Delete(e *p4v1.Entity) *p4v1.Update { return &p4v1.Update{Type: p4v1.Update_DELETE, Entity: e} }
