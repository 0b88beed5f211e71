package agent_test

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The TestCase tests are situations that operators have reported.

const pair = `version: 1
hosts: {h1: {address: 10.0.1.1}, h2: {address: 10.0.2.2}}
devices: {s1: {}, s2: {}}
links: [{endpoints: [h1, "s1:1"]}, {endpoints: [h2, "s2:1"]}, {endpoints: ["s1:2", "s2:2"]}]
`

func TestCaseAFlooding(t *testing.T) {
	info := extended(t, `
tables {preamble {id: 21 name: "l2"} size: 9 match_fields {id: 1 name: "dst" bitwidth: 48 match_type: EXACT} action_refs {id: 31}}
actions {preamble {id: 31 name: "flood"} params {id: 1 name: "group" bitwidth: 16}}`)
	bridges := func(network string, prune bool) *rig {
		profile := fmt.Sprintf(`{version: 1, multicast: {prune-ingress: %v}, ignore: ipv4_lpm,
  tables: [{name: l2, match: {dst: eth.dst}, actions: {flood: {multicast: $group}, NoAction: miss}}]}`, prune)
		return start(t, testbed.Options{Network: network, Profile: "p.yaml", Files: map[string]string{"p.yaml": profile}, Switch: memswitch.Options{P4Info: info}})
	}
	broadcast := insert(entry.Table(&p4v1.TableEntry{
		TableId: 21, Match: []*p4v1.FieldMatch{testbed.Exact(1, entry.Uint(1<<48-1))}, Action: testbed.Direct(testbed.Call(31, 1)),
	}))
	group := func(last uint32) *p4v1.Entity {
		g := &p4v1.MulticastGroupEntry{MulticastGroupId: 1, Replicas: []*p4v1.Replica{{PortKind: &p4v1.Replica_Port{Port: []byte{0, byte(last)}}}}}
		for port := uint32(1); port < last; port++ {
			g.Replicas = append(g.Replicas, &p4v1.Replica{PortKind: &p4v1.Replica_EgressPort{EgressPort: port}})
		}
		return entry.Multicast(g)
	}

	r := bridges(pair, false)
	r.must("s1", insert(group(2)), broadcast)
	r.must("s2", insert(group(2)))
	r.refuses("s2", broadcast, "no-loops", "s1 -> s2", "s2 -> s1", "ff:ff:ff:ff:ff:ff")
	r.must("s2", modify(group(1)), broadcast)
	check(t, r.Switches["s1"].Restart(memswitch.KeepState))
	r.wantLog("device read", "the connection", `"drift":0`)
	r.refuses("s2", modify(group(2)), "no-loops")

	r = bridges(pair, true)
	r.must("s1", insert(group(2)), broadcast)
	r.must("s2", insert(group(2)), broadcast)

	r = bridges(triangle, true)
	r.must("s1", insert(group(3)), broadcast)
	r.must("s2", insert(group(3)), broadcast)
	wantSlots(t, r.send("s3", insert(group(3)), broadcast), ok, refused)
}

func TestCaseBHostBitsAreNotMasked(t *testing.T) {
	r := start(t, testbed.Options{})
	requests := r.record("s1")
	err := r.send("s1", insert(route("10.0.1.1/24", 5)), insert(route("10.0.1.2/24", 1)))
	for _, slot := range wantSlots(t, err, codes.InvalidArgument, codes.InvalidArgument) {
		if m := slot.GetMessage(); !strings.Contains(m, "hdr.ipv4.dstAddr") || !strings.Contains(m, "10.0.1.0/24") {
			t.Errorf("%q should name the field and the prefix", m)
		}
	}
	for _, request := range requests() {
		if len(request.GetUpdates()) > 0 && request.GetUpdates()[0].GetEntity() != nil {
			t.Errorf("the switch got %v", request)
		}
	}
}

func TestCaseCPaddingIsNoDrift(t *testing.T) {
	r := startSelector(t, testbed.Options{})
	from := func(port ...byte) *p4v1.Entity {
		return flow(1, output(2), testbed.Ternary(testbed.InPortField, port, []byte{1, 255}))
	}
	r.must("s1", insert(from(0, 1)))
	r.readBack("s1")
	r.wantLog("device read", `"device":"s1"`, `"drift":0`)
	got, err := r.Clients["s1"].Fetch(t.Context(), entry.Table(&p4v1.TableEntry{}))
	if len(got) != 1 || !proto.Equal(got[0], from(1)) {
		t.Errorf("read %v, %v", got, err)
	}
	reads := r.log.count("device read")
	r.must("s1", remove(from(1)))
	r.must("s1", insert(from(1)))
	if r.log.count("device read") != reads {
		t.Error("the agent was surprised")
	}
}

func TestCaseDOneKeyThreeTimes(t *testing.T) {
	r := start(t, testbed.Options{})
	requests := r.record("s1")
	r.must("s1", insert(route(p, 1)), modify(route(p, 2)), remove(route(p, 2)))
	if len(requests()) != 3 {
		t.Errorf("the switch got %v", requests())
	}
	r.wantInstalled("s1", 0)
	r.must("s2", insert(route(p, 2)))
}

func TestCaseEARestartEmptiesASwitch(t *testing.T) {
	r := start(t, testbed.Options{Network: pair, Policy: policies(h1ToH2)})
	r.must("s2", insert(route(toH2, 1)))
	r.must("s1", insert(route(toH2, 2)))
	r.wantVerdict(verify.Holds)
	found := r.log.count("finding", "unreachable")

	check(t, r.Switches["s2"].Restart(memswitch.LoseState))
	eventually(t, "the report", func() bool { return r.log.count("finding", "unreachable") > found })
	cleared := r.log.count("finding cleared", "unreachable")
	r.reconnect("s2")
	r.must("s2", insert(route(q, 1)))
	entered, release := r.stall("s2")
	answer := r.async("s2", insert(route(toH2, 1)))
	<-entered
	if report, err := r.Agent.Audit(); err != nil || len(report.Violations) != 1 || report.Violations[0].Target != "h2" {
		t.Errorf("with the entry approved and not installed, the audit gives %+v, %v", report, err)
	}
	if r.log.count("finding cleared", "unreachable") != cleared {
		t.Error("the finding was cleared early")
	}
	release()
	check(t, <-answer)
	eventually(t, "the clearing", func() bool { return r.log.count("finding cleared", "unreachable") > cleared })
}

func TestCaseNATableFillsUp(t *testing.T) {
	info := testbed.Basic()
	info.Tables[0].Size = 4
	r := start(t, testbed.Options{Policy: policies(noHoles), Switch: memswitch.Options{P4Info: info}})
	var batch []*p4v1.Update
	for i := range 6 {
		batch = append(batch, insert(route(fmt.Sprintf("10.9.%d.0/24", i), 1)))
	}
	wantSlots(t, r.send("s1", batch...), ok, ok, ok, ok, codes.Unknown, codes.Unknown)
	r.must("s2", insert(route("10.9.3.0/24", 2)))
	r.refuses("s2", insert(route("10.9.4.0/24", 2)), "no-holes", "s1")
}
