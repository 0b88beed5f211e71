package agent_test

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// raw makes a call with any bytes as its request.
func (r *rig) raw(device, method string, request []byte) error {
	var message emptypb.Empty
	message.ProtoReflect().SetUnknown(request)
	return r.Clients[device].Conn.Invoke(r.t.Context(), method, &message, &emptypb.Empty{})
}

func TestMessagesThatCannotBeDecoded(t *testing.T) {
	r := baited(t, testbed.Options{})
	requests := r.record("s1")
	for _, method := range []string{p4v1.P4Runtime_Write_FullMethodName, p4v1.P4Runtime_SetForwardingPipelineConfig_FullMethodName} {
		wantCode(t, r.raw("s1", method, []byte("\x22\x7fshort")), codes.InvalidArgument)
	}
	if len(requests()) > 0 {
		t.Errorf("the switch got %v", requests())
	}
	r.refuses("s1", insert(route(p, 2)), "no-loops")
}

// No Write may crash the agent, put a loop on a switch, or leave the agent with a false picture of it.
func FuzzWrite(f *testing.F) {
	member, group := testbed.Member, testbed.Group
	for _, updates := range [][]*p4v1.Update{
		{insert(flow(1, output(2), to(p)))},
		{insert(flow(2, output(1), to(p))), insert(flow(1, output(2))), remove(flow(2, nil, to(p)))},
		{insert(member(1, 2)), insert(group(1, 1)), insert(testbed.NextHop(7, 1)), insert(flow(1, testbed.Call(testbed.NextHopAction, 7)))},
		{modify(flow(1, output(300), testbed.Ternary(testbed.InPortField, []byte{1}, []byte{1}))), {}},
	} {
		request, err := proto.Marshal(&p4v1.WriteRequest{DeviceId: testbed.DeviceID, ElectionId: &p4v1.Uint128{Low: 1}, Updates: updates})
		check(f, err)
		f.Add(request)
	}
	shared := startSelector(f, testbed.Options{Settings: "drain: 0s\nmax-wait: 50ms"})
	shared.must("s2", insert(flow(1, output(2), to(p))))
	f.Fuzz(func(t *testing.T, request []byte) {
		r := &rig{shared.Bed, t, shared.log}
		defer r.setPipeline("s1", load, testbed.Selector(), nil)
		if err := r.raw("s1", p4v1.P4Runtime_Write_FullMethodName, request); status.Code(err) == codes.Internal {
			t.Fatal(err)
		}
		drifts := func() int { return r.log.count("device read", "its pipeline", `"drift":0`) }
		r.log.clear()
		r.readBack("s1")
		if report, err := r.Agent.Audit(); err != nil || report.Verdict() != verify.Holds || drifts() != 1 {
			t.Fatalf("%+v, %v\n%s", report, err, r.log.text())
		}
	})
}

func TestAStartThatFailsSaysWhyAndLeavesNothingRunning(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { check(t, taken.Close()) }()
	target := start(t, testbed.Options{}).Switches["s1"].Addr()
	files := map[string]string{
		"n.yaml": triangle, "bad.yaml": policies("{name: x, from: h9, to: h1}"),
		"named.yaml": `{version: 1, devices: {s1: {}, s2: {}}, links: [{endpoints: ["s1:eth1", "s2:1"]}]}`,
	}
	for _, c := range []struct{ top, name, listen, want string }{
		{"network: n.yaml", "s11", "0", `agent.yaml:3: unknown device "s11": did you mean "s1"?`},
		{"network: n.yaml", "h1", "0", `unknown device "h1"`},
		{"network: none.yaml", "s1", "0", "none.yaml"},
		{"network: named.yaml", "s1", "0", "agent.yaml:3: port s1:eth1 is not named by its P4 port number"},
		{"network: n.yaml\npolicy: bad.yaml", "s1", "0", "bad.yaml:2"},
		{"network: n.yaml\nfailures: n.yaml", "s1", "0", "n.yaml:2"},
		{"network: n.yaml", "s1", taken.Addr().String(), "agent.yaml:3: listen"},
	} {
		config := fmt.Sprintf("version: 1\n%s\ndevices: {%s: {listen: %q, target: %q, profile: basic}}", c.top, c.name, c.listen, target)
		if _, err := guard(t, config, files); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestAWrongDeviceIDInTheConfigurationGuardsRatherThanPasses(t *testing.T) {
	r := start(t, testbed.Options{})
	config := fmt.Sprintf("version: 1\nnetwork: n.yaml\ndevices: {s1: {listen: 0, target: %q, device-id: 2, profile: basic}}", r.Switches["s1"].Addr())
	a, err := guard(t, config, map[string]string{"n.yaml": triangle})
	check(t, err)
	_, err = r.dial(a.Address("s1")).Write(t.Context(), r.Clients["s1"].Request(insert(route(p, 1))))
	if message := wantSlots(t, err, refused)[0].GetMessage(); !strings.Contains(message, "device id 1") {
		t.Error(message)
	}
}

func TestUnguardedDevicesKeepTheirRulesAndPortsCanBeNumbered(t *testing.T) {
	const network = `{version: 1, links: [{endpoints: ["s1:eth1", "s2:x"]}], devices: {
  s1: {rules: [{match: {ip.dst: 10.9.0.0/24}, priority: 99, drop: true}]}, s2: {rules: [{match: {ip.dst: 10.9.0.0/24}, out: x}]}}}`
	r := start(t, testbed.Options{})
	config := fmt.Sprintf("version: 1\nnetwork: n.yaml\ndevices: {s1: {listen: 0, target: %q, ports: {eth1: 7}, profile: basic}}", r.Switches["s1"].Addr())
	a, err := guard(t, config, map[string]string{"n.yaml": network})
	check(t, err)
	_, err = r.dial(a.Address("s1")).Write(t.Context(), r.Clients["s1"].Request(insert(route(p, 7)), insert(route(q, 7))))
	wantSlots(t, err, refused, ok)
}
