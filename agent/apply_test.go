package agent_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// From viaS2 to viaS3, s3 must change first, then s1, and after a flush s2.
var viaS2, viaS3 = along(2), along(3)

const detour = "[s3 s1 | s2]"

// failUpdates has a switch fail every update from now on.
func (r *rig) failUpdates(device string) {
	r.Switches[device].OnUpdate(func(*p4v1.Update) error { return status.Error(codes.ResourceExhausted, "no room") })
}

// halfway returns a rig that is on its way from viaS2 to viaS3, and waits for the flush before the last round.
func halfway(ctx context.Context, t *testing.T, settings string) (r *rig, told <-chan story, flush func()) {
	t.Helper()
	drained := make(gatedFlusher)
	r = startMesh(t, viaS2, testbed.Options{Settings: settings, Agent: agent.Options{Flusher: drained}})
	told = r.applyAsync(ctx, viaS3)
	eventually(t, "the second round", func() bool { return r.routes()[1] == 3 })
	return r, told, func() { close(drained) }
}

func TestApplyConfirmsAndFlushesEachRound(t *testing.T) {
	r, told, flush := halfway(t.Context(), t, "")
	follower := r.held("s2", insert(route("10.9.0.0/25", testbed.Drop)))
	r.must("s2", insert(route(q, 1)), remove(route(q, 1)))
	if r.routes()[2] == 0 || len(r.records("plans")) != 1 {
		t.Fatalf("before the flush, the routes are %v and the records %v", r.routes(), r.records("plans"))
	}
	flush()
	(<-told).want(t, apiv1.Result_APPLIED).wantEvents(t, detour, "INSTALLED 1", "INSTALLED 2", "FLUSHED 2", "INSTALLED 3")
	check(t, <-follower)
	r.must("s2", remove(route("10.9.0.0/25", testbed.Drop)))
	if r.wantRoutes(viaS3); len(r.records("plans")) > 0 {
		t.Error("the record is still there")
	}
	r.apply(viaS3.file()).want(t, apiv1.Result_APPLIED).wantEvents(t, "[]")
}

func TestApplyDryRun(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	request := &apiv1.ApplyRequest{Network: viaS3.file(), DryRun: true}
	hear(r.operator().Apply(t.Context(), request)).want(t, apiv1.Result_PLANNED).wantEvents(t, detour)
	request.Devices = []string{"s3"}
	hear(r.operator().Apply(t.Context(), request)).want(t, apiv1.Result_PLANNED).wantEvents(t, "[s3]")
	r.wantRoutes(viaS2)
}

func TestApplyChangesNothingWithoutAPlan(t *testing.T) {
	r := startMesh(t, along(2, 3, 4), testbed.Options{Policy: policies(noLoops, "{name: guarded, from: in, to: out, via: [s3]}")})
	if s := r.apply(along(2).file()).want(t, apiv1.Result_IMPOSSIBLE, "new state"); s.GetFindings()[0].GetKind() != "bypass" {
		t.Errorf("the findings are %v", s.GetFindings())
	}
	// Whichever of the four changes first, packets loop or miss s3.
	if s := r.apply(along(4, 3, 2).file()).want(t, apiv1.Result_IMPOSSIBLE, "every order"); len(s.GetFindings()) == 0 {
		t.Error("no conflict is shown")
	}
	r.Switches["s5"].Close()
	r.wantLog("device cannot be read")
	r.apply(along(5, 3).file()).want(t, apiv1.Result_UNDECIDED, "s5", "stale")
	r.wantRoutes(along(2, 3, 4))
}

func TestApplyBreaksOnlyAlarmPoliciesAndOnlyIfItMust(t *testing.T) {
	r := startMesh(t, along(2, 3, 4), testbed.Options{Policy: policies(noLoops, inToOut, "{name: guarded, from: in, to: out, via: [s3], on-violation: alarm}")})
	r.apply(along(5, 3, 4).file()).want(t, apiv1.Result_APPLIED)
	if r.log.count("alarm") > 0 {
		t.Error("an order that keeps every policy was not taken")
	}
	r.apply(along(2).file()).want(t, apiv1.Result_APPLIED)
	r.wantLog("alarm", "guarded")
}

func TestApplyRefusesWhatNoDeviceCanHold(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	for _, c := range []struct{ old, with, want string }{
		{"version: 1", "version: [", "network:"},
		{"out: 3}", "out: [2, 3]}", "several ports"},
		{"out: 3}", "out: 3, priority: 7}", "length of the prefix"},
		{"out: 3}", "out: 77}", "77"},
		{"/24}, out: 3", "/24, ip.proto: tcp}, out: 3", "cannot match"},
		{"s4: {}", "s4: {}\n  s9: {}", "no device s9"},
		{"'s1:2', 's2:1']\n  - endpoints: ['s1:3',", "'s1:3', 's2:1']\n  - endpoints: ['s1:2',", "not linked"},
	} {
		err := r.apply(strings.Replace(viaS3.file(), c.old, c.with, 1)).err
		if status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %q: %v, want %q", c.with, err, c.want)
		}
	}
	r.wantRoutes(viaS2)
}

func TestApplyKeepsAndBorrowsAddresses(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	r.must("s1", insert(route(q, 3)))
	file := strings.Replace(viaS3.file(), "out: 3}", "out: 3}, {match: {ip.dst: "+q+"}, out: 3}", 1)
	r.apply(file).want(t, apiv1.Result_APPLIED).wantEvents(t, detour, "INSTALLED 1", "INSTALLED 2", "FLUSHED 2", "INSTALLED 3")
	if got := r.Switches["s1"].Installed(); !proto.Equal(got[0], route(p, 3)) {
		t.Errorf("s1 holds %v", got)
	}
}

func TestApplyToATernaryTable(t *testing.T) {
	r := startSelector(t, testbed.Options{Settings: "api: 0"})
	r.must("s1", insert(flow(1, output(3), testbed.To(q))), insert(testbed.Member(1, 2)))
	file := strings.Replace(triangle, "s1: {}", "s1: {rules: [{match: {ip.dst: "+p+"}, out: 2}, {match: {ip.dst: "+p+", in_port: 3}, priority: 30, drop: true}]}", 1)
	r.apply(file).want(t, apiv1.Result_APPLIED)
	r.wantInstalled("s1", 3)
	r.wantRead(r.Clients["s1"], flow(24, nil, testbed.To(p)), flow(24, output(2), testbed.To(p)))
	r.apply(file).want(t, apiv1.Result_APPLIED).wantEvents(t, "[]")
}

func TestApplyLeavesAloneWhatItDoesNotGuard(t *testing.T) {
	r := start(t, testbed.Options{})
	network := strings.Replace(triangle, "s2: {}", "s2: {rules: [{match: {ip.dst: "+p+"}, out: 1}]}", 1)
	config := "version: 1\nnetwork: n.yaml\napi: 0\ndevices: {s1: {listen: 0, target: '" + r.Switches["s1"].Addr() + "', profile: basic}}"
	a, err := guard(t, config, map[string]string{"n.yaml": network})
	check(t, err)
	apply := func(file string) story {
		return hear(apiv1.NewAgentClient(r.dial(a.APIAddress()).Conn).Apply(t.Context(), &apiv1.ApplyRequest{Network: file, DryRun: true}))
	}
	apply(strings.Replace(network, "s1: {}", "s1: {rules: [{match: {ip.dst: "+p+"}, out: 2}]}", 1)).want(t, apiv1.Result_PLANNED).wantEvents(t, "[s1]")
	if err := apply(triangle).err; status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), "s2: it is not guarded") {
		t.Errorf("got %v", err)
	}
}

func TestApplyYieldsToAHeldWrite(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{Policy: policies(holding(inToOut))})
	answer := r.held("s1", modify(route(p, 3)))
	if err := r.apply(viaS3.file()).err; status.Code(err) != codes.Aborted {
		t.Errorf("got %v", err)
	}
	hear(r.operator().Apply(t.Context(), &apiv1.ApplyRequest{Network: viaS3.file(), Devices: []string{"s3"}})).want(t, apiv1.Result_APPLIED)
	check(t, <-answer)
}

func TestApplyGoesBackWhenADeviceRefuses(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	before := r.Switches["s1"].Installed()[0]
	r.failUpdates("s2")
	r.apply(viaS3.file()).want(t, apiv1.Result_ROLLED_BACK, "round 3", "s2", "no room").
		wantEvents(t, detour, "INSTALLED 1", "INSTALLED 2", "FLUSHED 2", "[s1 | s3]", "INSTALLED 1", "FLUSHED 1", "INSTALLED 2")
	if r.wantRoutes(viaS2); !proto.Equal(r.Switches["s1"].Installed()[0], before) || len(r.records("plans")) > 0 {
		t.Errorf("s1 holds %v, and the records are %v", r.Switches["s1"].Installed(), r.records("plans"))
	}
}

func TestApplyGoesBackAfterALostAnswer(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	r.Switches["s1"].OnWrite(func(ctx context.Context, request *p4v1.WriteRequest, apply func() error) error {
		r.Switches["s1"].OnWrite(nil)
		return memswitch.LoseAnswer()(ctx, request, apply)
	})
	r.apply(viaS3.file()).want(t, apiv1.Result_ROLLED_BACK, "round 2", "s1")
	r.wantRoutes(viaS2)
}

func TestTheWayBackMayRestoreAnOldFault(t *testing.T) {
	broken := routes{1: 2, 4: 1, meshSize: toOut}
	r, next := startMesh(t, broken, testbed.Options{}), routes{1: 3, 3: meshSize, meshSize: toOut}
	r.failUpdates("s4")
	r.apply(next.file()).want(t, apiv1.Result_ROLLED_BACK)
	r.wantRoutes(broken)
}

func TestApplyStopsIfTheOldPathHasFailed(t *testing.T) {
	r, told, flush := halfway(t.Context(), t, "")
	check(t, r.Agent.SetUp("s1:2", false))
	r.failUpdates("s2")
	flush()
	if s := (<-told).want(t, apiv1.Result_STOPPED, "no room", "old state would now break"); len(s.GetInstalled()) != 2 || len(s.GetUnconfirmed()) > 0 {
		t.Errorf("got %v", s.Result)
	}
	r.wantRoutes(routes{1: 3, 2: meshSize, 3: meshSize, meshSize: toOut})
}

func TestApplyStopsWhenADeviceDies(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{Settings: "max-wait: 100ms"})
	r.Switches["s1"].OnWrite(func(ctx context.Context, _ *p4v1.WriteRequest, _ func() error) error {
		go r.Switches["s1"].Close()
		<-ctx.Done()
		return ctx.Err()
	})
	s := r.apply(viaS3.file()).want(t, apiv1.Result_STOPPED, "round 2", "what s1 holds is not known")
	if len(s.GetInstalled()) != 1 || s.GetInstalled()[0].GetDevice() != "s3" || len(s.GetUnconfirmed()) != 1 || s.GetUnconfirmed()[0].GetDevice() != "s1" {
		t.Errorf("got %v", s.Result)
	}
	// Whichever route s1 has, its packets arrive.
	r.wantRoutes(routes{1: 2, 2: meshSize, 3: meshSize, meshSize: toOut})
	r.wantLog("plan ended", "stopped")
}

func TestARoundIsJudgedAgainWhenItsTimeComes(t *testing.T) {
	r, told, flush := halfway(t.Context(), t, "")
	check(t, r.WriteFile("policy.yaml", policies(noLoops, inToOut, "{name: branch, from: s2, to: out}")))
	check(t, r.Agent.Reload())
	flush()
	(<-told).want(t, apiv1.Result_ROLLED_BACK, "round 3", "branch")
	r.wantRoutes(viaS2)
}

func TestACancelledApplyIsTakenBack(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	r, told, flush := halfway(ctx, t, "")
	cancel()
	wantCode(t, (<-told).err, codes.Canceled)
	r.wantLog("plan failed", "cancelled")
	flush()
	r.wantLog("plan ended", "rolled-back")
	r.wantRoutes(viaS2)
}

func TestAPlanOutlivesTheAgent(t *testing.T) {
	r, told, _ := halfway(t.Context(), t, "")
	drained := make(gatedFlusher)
	r.restart(agent.Options{Flusher: drained})
	wantCode(t, (<-told).err, codes.Unavailable)
	follower := r.held("s2", insert(route(p, 3)))
	if wantWaiting(t, follower); r.routes()[2] != meshSize {
		t.Fatal("the flush was lost with the agent")
	}
	close(drained)
	check(t, <-follower)
	r.wantLog("plan ended", "applied")
	r.wantHistory("s2", "INSERT 24 -> 6", "DELETE 24 -> 6", "INSERT 24 -> 3")
}

func TestAWayBackOutlivesTheAgent(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	r, told, _ := halfway(ctx, t, "")
	cancel()
	<-told
	r.wantLog("plan failed")
	r.restart(agent.Options{})
	r.wantLog("plan ended", "rolled-back")
	r.wantRoutes(viaS2)
}

func TestTheAPIServesTLSAndReflection(t *testing.T) {
	cert, key := selfSigned(t, "agent.test")
	r := start(t, testbed.Options{Settings: "api: {listen: 0, listen-tls: {cert: c.pem, key: k.pem}}", Files: map[string]string{"c.pem": cert, "k.pem": key}})
	wantCode(t, r.apply(triangle).err, codes.Unavailable)

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(cert))
	conn := r.dial(r.Agent.APIAddress(), grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{RootCAs: roots, ServerName: "agent.test"}))).Conn
	stream, err := reflection.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	check(t, err)
	check(t, stream.Send(&reflection.ServerReflectionRequest{
		MessageRequest: &reflection.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: "interlock.v1.Agent"},
	}))
	if answer, err := stream.Recv(); len(answer.GetFileDescriptorResponse().GetFileDescriptorProto()) == 0 {
		t.Errorf("got %v, %v", answer, err)
	}
}

func TestHoldsAndPlansBesideRepairs(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{
		Policy: policies(noLoops, holding(inToOut, "deadline: 20ms", "fallback: repair", "defer: true")), Settings: "repair: {solver: none, deadline: 1m}",
	})
	r.must("s1", modify(route(p, 3)))
	r.wantLog("update released")
	repaired := r.routes()
	if repaired[1] != 3 || repaired[3] == 0 {
		t.Fatalf("the routes are %v", repaired)
	}
	// The repair's entry on s3 is not the controller's, so a file without it does not delete it.
	written := routes{1: 3, 2: meshSize, meshSize: toOut}
	r.apply(written.file()).want(t, apiv1.Result_APPLIED).wantEvents(t, "[]")
	if err := r.apply(viaS3.file()).err; status.Code(err) != codes.Aborted || !strings.Contains(err.Error(), "a repair covers it") {
		t.Errorf("got %v", err)
	}
	r.wantRoutes(repaired)
	r.apply(viaS2.file()).want(t, apiv1.Result_APPLIED)
	eventually(t, "the repair to go", func() bool { return r.routes()[3] == 0 })
}
