// Package routerp4 is the P4Runtime pipeline of a Linux router: its P4Info, and its entries as routes.
package routerp4

import (
	_ "embed"
	"net/netip"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The ids in the P4Info.
const (
	IPv4Table = 0x02000001
	IPv6Table = 0x02000002

	forwardAction = 0x01000001
	viaIPv4Action = 0x01000002
	viaIPv6Action = 0x01000003
	dropAction    = 0x01000004
	noAction      = 0x01000005
)

//go:embed router.p4info.txtpb
var p4info []byte

// Program returns the pipeline.
var Program = sync.OnceValue(func() *entry.Program {
	program, err := entry.ParseProgram("router.p4info.txtpb", p4info)
	if err != nil {
		panic(err) // the file is part of this package
	}
	return program
})

// Hop is a next hop. Without a gateway it is the neighbour at the port.
type Hop struct {
	Port    uint32
	Gateway netip.Addr
	Weight  int32
}

// Entry returns the entry for a route. With no hops it drops packets.
func Entry(prefix netip.Prefix, hops ...Hop) *p4v1.Entity {
	set := &p4v1.ActionProfileActionSet{}
	for _, h := range hops {
		a := &p4v1.Action{ActionId: forwardAction, Params: []*p4v1.Action_Param{{ParamId: 1, Value: entry.Uint(uint64(h.Port))}}}
		if h.Gateway.IsValid() {
			if a.ActionId = viaIPv4Action; h.Gateway.Is6() {
				a.ActionId = viaIPv6Action
			}
			a.Params = append(a.Params, &p4v1.Action_Param{ParamId: 2, Value: entry.Shortest(h.Gateway.AsSlice())})
		}
		set.ActionProfileActions = append(set.ActionProfileActions, &p4v1.ActionProfileAction{Action: a, Weight: max(h.Weight, 1)})
	}
	if len(hops) == 0 {
		set.ActionProfileActions = []*p4v1.ActionProfileAction{{Action: &p4v1.Action{ActionId: dropAction}, Weight: 1}}
	}
	e := &p4v1.TableEntry{TableId: TableOf(prefix), Action: &p4v1.TableAction{Type: &p4v1.TableAction_ActionProfileActionSet{ActionProfileActionSet: set}}}
	if prefix.Bits() > 0 {
		lpm := &p4v1.FieldMatch_LPM{Value: entry.Shortest(prefix.Addr().AsSlice()), PrefixLen: int32(prefix.Bits())}
		e.Match = []*p4v1.FieldMatch{{FieldId: 1, FieldMatchType: &p4v1.FieldMatch_Lpm{Lpm: lpm}}}
	}
	return entry.Table(e)
}

// Default returns the default entry of a table, which leaves a packet to the routes of other owners.
func Default(table uint32) *p4v1.Entity {
	action := &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: &p4v1.Action{ActionId: noAction}}}
	return entry.Table(&p4v1.TableEntry{TableId: table, IsDefaultAction: true, Action: action})
}

// TableOf returns the id of the table for a prefix.
func TableOf(prefix netip.Prefix) uint32 {
	if prefix.Addr().Is4() {
		return IPv4Table
	}
	return IPv6Table
}

func address(value []byte, isIPv4 bool) netip.Addr {
	var wide [16]byte
	if copy(wide[len(wide)-len(value):], value); isIPv4 {
		return netip.AddrFrom4([4]byte(wide[12:]))
	}
	return netip.AddrFrom16(wide)
}

// Prefix returns the prefix of an entry in canonical form.
func Prefix(e *p4v1.TableEntry) netip.Prefix {
	var lpm *p4v1.FieldMatch_LPM
	if len(e.GetMatch()) > 0 {
		lpm = e.GetMatch()[0].GetLpm()
	}
	return netip.PrefixFrom(address(lpm.GetValue(), e.GetTableId() == IPv4Table), int(lpm.GetPrefixLen()))
}

// Route checks an update, and returns the route in it. A DELETE has only a prefix. Every error has a gRPC status.
func Route(u *p4v1.Update) (prefix netip.Prefix, hops []Hop, err error) {
	asked := u.GetEntity().GetTableEntry()
	if asked == nil && u.GetEntity().GetEntity() != nil {
		return prefix, nil, status.Error(codes.Unimplemented, "a Linux router has only table entries, with their next hops as a set of actions")
	}
	canonical, err := Program().Canonical(u)
	if err != nil {
		return prefix, nil, err
	}
	e := canonical.GetTableEntry()
	switch prefix = Prefix(e); {
	case e == nil || e.GetIsDefaultAction():
		return prefix, nil, status.Error(codes.InvalidArgument, "the update is not of a route")
	case u.GetType() == p4v1.Update_DELETE:
		return prefix, nil, nil
	case e.GetAction().GetActionProfileActionSet() == nil:
		return prefix, nil, status.Error(codes.Unimplemented, "a Linux router has no members or groups: give a set of actions")
	case len(asked.GetMetadata()) > 0 || asked.GetControllerMetadata() != 0 || asked.GetIdleTimeoutNs() != 0 ||
		asked.GetCounterData() != nil || asked.GetMeterConfig() != nil:
		return prefix, nil, status.Error(codes.Unimplemented, "a Linux route has no metadata, timeout, counter or meter")
	}
	hops, err = hopsOf(e.GetAction().GetActionProfileActionSet().GetActionProfileActions())
	return prefix, hops, err
}

func hopsOf(choices []*p4v1.ActionProfileAction) (hops []Hop, _ error) {
	for _, choice := range choices {
		id, params := choice.GetAction().GetActionId(), choice.GetAction().GetParams()
		switch {
		case choice.GetWatchKind() != nil:
			return nil, status.Error(codes.Unimplemented, "a Linux route has no watch port: the kernel watches each next hop's own")
		case id == dropAction && len(choices) == 1:
			return nil, nil
		case id == dropAction || id == noAction:
			return nil, status.Error(codes.InvalidArgument, "a route has next hops, or else drop alone")
		}
		h := Hop{Weight: choice.GetWeight()}
		for _, b := range params[0].GetValue() {
			h.Port = h.Port<<8 | uint32(b)
		}
		if id != forwardAction {
			h.Gateway = address(params[1].GetValue(), id == viaIPv4Action)
		}
		hops = append(hops, h)
	}
	return hops, nil
}
