package agent_test

import (
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func proposing(device string, u *p4v1.Update) *apiv1.ProposedChange {
	return &apiv1.ProposedChange{Device: device, Change: &apiv1.ProposedChange_Update{Update: u}}
}

func routing(device, prefix string, ports ...string) *apiv1.ProposedChange {
	return &apiv1.ProposedChange{Device: device, Change: &apiv1.ProposedChange_Route{Route: &apiv1.Route{Prefix: prefix, Ports: ports}}}
}

func (r *rig) ask(changes ...*apiv1.ProposedChange) (*apiv1.CheckResponse, error) {
	return apiv1.NewAgentClient(r.dial(r.Agent.APIAddress()).Conn).Check(r.t.Context(), &apiv1.CheckRequest{Changes: changes})
}

func (r *rig) wantAdvice(want apiv1.CheckResponse_Verdict, changes ...*apiv1.ProposedChange) *apiv1.CheckResponse {
	r.t.Helper()
	response, err := r.ask(changes...)
	if err != nil || response.GetVerdict() != want {
		r.t.Fatalf("got %v %v, want %v", response, err, want)
	}
	return response
}

func TestCheckGivesARepairThatTheControllerCanWrite(t *testing.T) {
	for _, change := range []*apiv1.ProposedChange{proposing("s1", modify(route(h2Route, toS4))), routing("s1", h2Route, "5")} {
		r := startKite(t, testbed.Options{Policy: policies(noLoops, h1ToH2), Settings: "api: 0"})
		answer := r.wantAdvice(apiv1.CheckResponse_VIOLATED, change)
		found := answer.GetRepair()
		var edges []string
		for _, e := range found.GetEdges() {
			edges = append(edges, e.GetFrom()+":"+e.GetPort()+">"+e.GetTo())
		}
		if slices.Sort(edges); answer.GetFindings()[0].GetPolicy() != "h1-h2" || found.GetOutcome() != apiv1.Repair_POSSIBLE ||
			!found.GetMinimal() || !slices.Equal(edges, []string{"s3:3>s2", "s4:4>s3"}) {
			t.Fatalf("got %v", answer)
		}
		r.wantPath("s1 s2 h2")
		r.wantInstalled("s3", 0)

		// The policy rejects, so the agent would refuse any write that came too early.
		for i, w := range found.GetWrites() {
			if r.must(w.GetDevice(), w.GetUpdate()); w.GetProposed() != (i == 2) || w.GetRoute().GetPrefix() != h2Route {
				t.Errorf("write %d is %v", i, w)
			}
		}
		r.wantPath("s1 s4 s3 s2 h2")
	}
}

func TestCheckVerdicts(t *testing.T) {
	r := startKite(t, testbed.Options{Settings: "api: 0"})
	if answer := r.wantAdvice(apiv1.CheckResponse_HOLDS, routing("s1", h2Route, "4"), routing("s3", toH2, "3")); answer.GetRepair() != nil {
		t.Errorf("changes that are safe together got %v", answer)
	}
	found := r.wantAdvice(apiv1.CheckResponse_VIOLATED, proposing("s2", remove(route(h2Route, toHost)))).GetRepair()
	if found.GetOutcome() != apiv1.Repair_IMPOSSIBLE || !found.GetOnlyUndo() || !slices.Equal(found.GetConflict(), []string{"h1-h2"}) {
		t.Errorf("got %v", found)
	}
	r.Switches["s3"].Close()
	r.wantLog("device cannot be read")
	r.wantAdvice(apiv1.CheckResponse_UNDECIDED, routing("s1", h2Route, "4"))
	r.wantAdvice(apiv1.CheckResponse_UNDECIDED, routing("s3", p, "3"))
}

func TestCheckSpeaksOfTheControllersOwnEntries(t *testing.T) {
	r := startKite(t, testbed.Options{Settings: "api: 0"})
	r.must("s1", modify(route(h2Route, toS3)))
	r.wantAdvice(apiv1.CheckResponse_HOLDS, proposing("s3", insert(route(h2Route, toS2))))
	_, err := r.ask(proposing("s3", modify(route(h2Route, toS2))))
	wantCode(t, err, codes.NotFound)
}

func TestCheckRefusesBadChanges(t *testing.T) {
	r := startKite(t, testbed.Options{Settings: "api: 0"})
	for want, changes := range map[string][]*apiv1.ProposedChange{
		"1 to 10000 changes":              nil,
		`change 0: no device named "h1"`:  {routing("h1", p)},
		`no P4Runtime switch named "s9"`:  {proposing("s9", insert(route(p, toS2)))},
		"neither a route nor an update":   {{Device: "s1"}},
		`"10.9.0.1/24" is not a prefix`:   {routing("s1", "10.9.0.1/24")},
		`s1 has no port "9"`:              {routing("s1", p, "9")},
		"cannot send to several ports":    {routing("s1", p, "3", "4")},
		"did you mean 10.9.0.0/24":        {proposing("s1", insert(route("10.9.0.1/24", toS2)))},
		"change 1: an earlier change is ": {routing("s1", p), routing("s1", p, "3")},
	} {
		if _, err := r.ask(changes...); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	_, err := r.ask(proposing("s1", insert(route(h2Route, toS2))))
	wantCode(t, err, codes.AlreadyExists)
}

func TestReflectionDescribesCheckInFull(t *testing.T) {
	r := start(t, testbed.Options{Settings: "api: 0"})
	stream, err := reflection.NewServerReflectionClient(r.dial(r.Agent.APIAddress()).Conn).ServerReflectionInfo(t.Context())
	check(t, err)
	check(t, stream.Send(&reflection.ServerReflectionRequest{
		MessageRequest: &reflection.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: "interlock.v1.Agent.Check"},
	}))
	response, err := stream.Recv()
	check(t, err)
	set := new(descriptorpb.FileDescriptorSet)
	for _, encoded := range response.GetFileDescriptorResponse().GetFileDescriptorProto() {
		set.File = append(set.File, new(descriptorpb.FileDescriptorProto))
		check(t, proto.Unmarshal(encoded, set.GetFile()[len(set.GetFile())-1]))
	}
	files, err := protodesc.NewFiles(set)
	check(t, err)
	_, err = files.FindDescriptorByName("p4.v1.Update")
	check(t, err)
}
