package agent_test

import (
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

var flow, to = testbed.Flow, testbed.To

func output(port uint64) *p4v1.Action { return testbed.Call(testbed.OutputAction, port) }

func TestPoint13ValuesAreNumbers(t *testing.T) {
	r := start(t, testbed.Options{})
	padded := route("0.9.0.0/24", 2)
	padded.GetTableEntry().GetAction().GetAction().GetParams()[1].Value = []byte{0, 0, 2}
	r.must("s1", insert(padded))
	if got := r.Switches["s1"].History()[0].GetEntity(); !proto.Equal(got, padded) {
		t.Errorf("the switch got %v", got)
	}
	short := route("0.9.0.0/24", 2)
	short.GetTableEntry().GetMatch()[0].GetLpm().Value = []byte{9, 0, 0}
	r.refuses("s2", insert(short), "0.9.0.")
	r.must("s1", remove(short))
	r.must("s2", insert(short))
	wantSlots(t, r.send("s1", insert(route(q, 512))), codes.InvalidArgument)
}

func TestPoint14TheKeyIsMatchAndPriority(t *testing.T) {
	r := startSelector(t, testbed.Options{})
	web := testbed.Ternary(testbed.L4DstField, []byte{80}, []byte{255, 255})
	r.must("s2", insert(flow(5, output(2), to(p), web)))
	r.must("s1", insert(flow(5, output(1), to(p), web)))
	r.must("s1", insert(flow(4, output(2), to(p), web)))         // hidden
	r.refuses("s1", insert(flow(6, output(2), to(p))), "l4.dst") // wins
	r.refuses("s1", insert(flow(5, output(2), to(p))), "l4.dst") // may win
	r.refuses("s1", remove(flow(5, output(3), web, to(p))), "no-loops")
	r.must("s1", remove(flow(4, output(3), web, to(p))), remove(flow(5, nil, web, to(p))))
	r.wantInstalled("s1", 0)
}

func TestPoint15DontCareIsAnOmittedField(t *testing.T) {
	r := baited(t, testbed.Options{})
	zeroLength := route(p, 1)
	zeroLength.GetTableEntry().GetMatch()[0].GetLpm().PrefixLen = 0
	wantSlots(t, r.send("s1", insert(zeroLength), insert(route("10.9.0.1/24", 1))), codes.InvalidArgument, codes.InvalidArgument)
	r.refuses("s1", insert(route("0.0.0.0/0", 2)), "no-loops")
	r.must("s1", insert(route("0.0.0.0/0", 1)))
	r.must("s1", modify(defaultRoute(2))) // another entry, which the catch-all hides
	r.refuses("s1", remove(route("0.0.0.0/0", 1)), "no-loops")
}

func TestPoint16ModifyIsPassedOnAsItIs(t *testing.T) {
	r := baited(t, testbed.Options{})
	r.must("s1", insert(route(p, 1)))
	requests := r.record("s1")
	bare := route(p, 1)
	bare.GetTableEntry().Action = nil
	wantSlots(t, r.send("s1", modify(bare)), codes.InvalidArgument) // bmv2's answer
	r.must("s1", modify(route(p, 3)))
	got := requests()
	if len(got) != 2 || !proto.Equal(got[0].GetUpdates()[0], modify(bare)) || !proto.Equal(got[1].GetUpdates()[0], modify(route(p, 3))) {
		t.Errorf("the switch got %v", got)
	}
	r.refuses("s3", insert(route(p, 2)), "no-loops")
	r.refuses("s1", modify(route(p, 2)), "no-loops")
}

func defaultRoute(port int) *p4v1.Entity {
	e := route("0.0.0.0/0", port)
	e.GetTableEntry().IsDefaultAction = true
	return e
}

func TestPoint17DefaultEntries(t *testing.T) {
	r := start(t, testbed.Options{Prepare: func(name string, sw *memswitch.Switch) error {
		if name != "s2" {
			return nil
		}
		return sw.Apply(modify(defaultRoute(2)))
	}})
	r.refuses("s1", insert(route(p, 2)), "no-loops")
	r.refuses("s1", modify(defaultRoute(2)), "no-loops")
	r.wantLog("update refused", "s2: ipv4_lpm default")
	wantSlots(t, r.send("s1", insert(defaultRoute(1)), remove(defaultRoute(1))), codes.InvalidArgument, codes.InvalidArgument)
	r.must("s2", modify(entry.Table(&p4v1.TableEntry{TableId: testbed.RouteTable, IsDefaultAction: true})))
	r.must("s1", modify(defaultRoute(2)))
}

func TestPoint18EntriesThatNobodyWrote(t *testing.T) {
	info := testbed.Basic()
	info.Tables[0].IdleTimeoutBehavior = configv1.Table_NOTIFY_CONTROL
	r := start(t, testbed.Options{Network: pair, Switch: memswitch.Options{P4Info: info, Initial: []*p4v1.TableEntry{route(p, 2).GetTableEntry()}}})
	r.wantVerdict(verify.Violated)
	r.wantLog("finding", "no-loops", p)

	idle := route(q, 2)
	idle.GetTableEntry().IdleTimeoutNs = 1
	r.must("s2", insert(idle))
	check(t, r.Switches["s2"].Expire())
	if got, err := r.Clients["s2"].Stream.Recv(); got.GetIdleTimeoutNotification() == nil {
		t.Fatalf("got %v, %v", got, err)
	}
	r.refuses("s1", insert(route(q, 2)), "no-loops") // a timeout deletes nothing
}

func TestPoint19Indirection(t *testing.T) {
	member, group := testbed.Member, testbed.Group
	steer := insert(flow(1, testbed.Call(testbed.NextHopAction, 7), to(p)))
	t.Run("members and groups", func(t *testing.T) {
		r := startSelector(t, testbed.Options{})
		r.must("s2", insert(flow(1, output(2), to(p))))
		r.must("s1", insert(member(1, 1)), insert(member(2, 2)), insert(group(1, 1)), insert(testbed.NextHop(7, 1)), steer)
		for range 2 {
			r.refuses("s1", modify(member(1, 2)), "no-loops")
			r.refuses("s1", modify(group(1, 1, 2)), "no-loops")
			r.readBack("s1") // the same again, after a read-back
		}
		r.wantLog("update refused", "s1: group 1", "s1: member 2")
		r.must("s1", remove(testbed.NextHop(7, 1)), remove(group(1)), remove(member(1, 1)))
	})
	t.Run("a watched port", func(t *testing.T) {
		r := startSelector(t, testbed.Options{Policy: policies(noHoles)})
		watching := group(1, 1, 2)
		watching.GetActionProfileGroup().GetMembers()[1].WatchKind = &p4v1.ActionProfileGroup_Member_WatchPort{WatchPort: []byte{0, 2}}
		r.must("s2", insert(flow(1, output(1), to(p))))
		r.must("s1", steer, insert(member(1, 1)), insert(member(2, 2)), insert(watching), insert(testbed.NextHop(7, 1)))
		check(t, r.Agent.SetUp("s1:2", false))
		r.wantVerdict(verify.Holds)
		r.refuses("s1", modify(group(1, 1, 2)), "no-holes")
	})
	t.Run("one-shots", func(t *testing.T) {
		r := startSelector(t, testbed.Options{})
		oneShot := func(ports ...uint64) *p4v1.Entity {
			e, set := testbed.NextHop(7, 0), new(p4v1.ActionProfileActionSet)
			for _, port := range ports {
				set.ActionProfileActions = append(set.ActionProfileActions, &p4v1.ActionProfileAction{Action: testbed.Call(testbed.MemberAction, port), Weight: 1})
			}
			e.GetTableEntry().Action.Type = &p4v1.TableAction_ActionProfileActionSet{ActionProfileActionSet: set}
			return e
		}
		r.must("s2", insert(flow(1, output(2), to(p))))
		r.must("s1", insert(oneShot(1, 3)), steer)
		r.readBack("s1") // bmv2 now fails a read of members
		r.wantVerdict(verify.Holds)
		r.refuses("s1", modify(oneShot(1, 2)), "no-loops")
		r.refuses("s3", insert(flow(1, output(2), to(p))), "no-loops")
	})
}

func TestPoint20ValuesThatAreStrings(t *testing.T) {
	const network = `{version: 1, hosts: {h: {}}, devices: {s1: {}, s2: {}},
  links: [{endpoints: ["s1:Ethernet0", "s2:Ethernet4"]}, {endpoints: ["s1:Ethernet8", h]}]}`
	const profile = `{version: 1, ports: {named: true}, metadata: {hop: 64}, ignore: [ipv4_lpm], tables: [
  {name: routes, match: {dst: ip.dst}, actions: {via: {set: {hop: $id}, goto: hops}, NoAction: miss}},
  {name: hops, match: {id: hop}, actions: {leave: {out: $port}, NoAction: miss}}]}`
	info := extended(t, `
tables {preamble {id: 21 name: "routes"} size: 9 match_fields {id: 1 name: "dst" bitwidth: 32 match_type: LPM} action_refs {id: 31}}
tables {preamble {id: 22 name: "hops"} size: 9 match_fields {id: 1 name: "id" match_type: EXACT type_name {name: "text"}} action_refs {id: 32}}
actions {preamble {id: 31 name: "via"} params {id: 1 name: "id" type_name {name: "text"}}}
actions {preamble {id: 32 name: "leave"} params {id: 1 name: "port" type_name {name: "text"}}}
type_info {new_types {key: "text" value {translated_type {sdn_string {}}}}}`)
	r := start(t, testbed.Options{Network: network, Profile: "p.yaml", Files: map[string]string{"p.yaml": profile}, Switch: memswitch.Options{P4Info: info}})
	call := func(action uint32, text string) *p4v1.TableAction {
		return testbed.Direct(&p4v1.Action{ActionId: action, Params: []*p4v1.Action_Param{{ParamId: 1, Value: []byte(text)}}})
	}
	via := func(id string) *p4v1.Entity {
		return entry.Table(&p4v1.TableEntry{TableId: 21, Match: route(p, 1).GetTableEntry().GetMatch(), Action: call(31, id)})
	}
	hop := func(id, port string) *p4v1.Update {
		return insert(entry.Table(&p4v1.TableEntry{TableId: 22, Match: []*p4v1.FieldMatch{testbed.Exact(1, []byte(id))}, Action: call(32, port)}))
	}
	r.must("s2", hop("west", "Ethernet4"), insert(via("west")))
	r.must("s1", hop("east", "Ethernet0"), hop("\x00east", "Ethernet8"), insert(via("\x00east"))) // no padding in a string
	r.refuses("s1", modify(via("east")), "no-loops")
}
