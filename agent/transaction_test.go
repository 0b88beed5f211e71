package agent_test

import (
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

type bracket struct {
	*rig
	id string
}

func (r *rig) begin() bracket {
	r.t.Helper()
	begun, err := r.operator().Begin(r.t.Context(), &apiv1.BeginRequest{})
	check(r.t, err)
	return bracket{r, begun.GetTransaction()}
}

func (b bracket) add(device string, updates ...*p4v1.Update) error {
	return b.Clients[device].Send(metadata.AppendToOutgoingContext(b.t.Context(), "interlock-transaction", b.id), updates...)
}

func (b bracket) commit(dryRun bool) story {
	return hear(b.operator().Commit(b.t.Context(), &apiv1.CommitRequest{Transaction: b.id, DryRun: dryRun}))
}

func TestATransactionIsPlannedAsAWhole(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	b := r.begin()
	check(t, b.add("s2", remove(route(p, meshSize))))
	check(t, b.add("s1", remove(route(p, 2)), insert(route(q, 1))))
	check(t, b.add("s1", insert(route(p, 3)), remove(route(q, 1))))
	check(t, b.add("s3", insert(route(p, meshSize))))
	b.commit(true).want(t, apiv1.Result_PLANNED).wantEvents(t, detour)
	r.wantRoutes(viaS2)
	b.commit(false).want(t, apiv1.Result_APPLIED)
	r.wantRoutes(viaS3)
	r.wantHistory("s1", "INSERT 24 -> 2", "MODIFY 24 -> 3")
	wantCode(t, b.commit(false).err, codes.NotFound)
}

func TestATransactionFailsWhole(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	b := r.begin()
	wantSlots(t, b.add("s3", insert(route(q, 1)), insert(route("10.0.1.1/24", 1))), codes.Aborted, codes.InvalidArgument)
	b.commit(true).want(t, apiv1.Result_PLANNED).wantEvents(t, "[]")
	check(t, b.add("s3", insert(route(p, meshSize))))
	check(t, b.add("s1", modify(route(p, 4))))
	b.commit(true).want(t, apiv1.Result_IMPOSSIBLE)
	check(t, b.add("s2", insert(route(p, 3))))
	wantCode(t, b.commit(false).err, codes.AlreadyExists)

	b = r.begin()
	check(t, b.add("s3", insert(route(p, meshSize))))
	r.bid(t.Context(), "s3", testbed.Bid(2))
	wantCode(t, b.add("s3", insert(route(q, 1))), codes.PermissionDenied)
	wantCode(t, b.commit(true).err, codes.PermissionDenied)
	_, err := r.operator().Abort(t.Context(), &apiv1.AbortRequest{Transaction: b.id})
	check(t, err)
	wantCode(t, b.add("s4", insert(route(p, meshSize))), codes.NotFound)
	r.wantRoutes(viaS2)
}

func TestATransactionOfMembersAndGroups(t *testing.T) {
	r := startSelector(t, testbed.Options{Settings: "api: 0"})
	r.must("s1", insert(testbed.Member(1, 2)), insert(testbed.Group(1, 1)), insert(testbed.NextHop(1, 1)),
		insert(flow(1, testbed.Call(testbed.NextHopAction, 1), testbed.To(p))))
	before := r.Switches["s1"].Installed()
	swap := func() story {
		b := r.begin()
		check(t, b.add("s1", remove(testbed.Member(1, 2)), remove(testbed.Group(1, 1)), modify(testbed.NextHop(1, 2)),
			insert(testbed.Group(2, 2)), insert(testbed.Member(2, 3))))
		check(t, b.add("s2", insert(flow(1, output(2), testbed.To(p)))))
		return b.commit(false)
	}
	r.failUpdates("s2")
	swap().want(t, apiv1.Result_ROLLED_BACK, "s2")
	r.wantRead(r.Clients["s1"], entry.Group(&p4v1.ActionProfileGroup{ActionProfileId: testbed.NextHopsSelector}), testbed.Group(1, 1))
	if after := r.Switches["s1"].Installed(); len(after) != len(before) || !proto.Equal(after[2], before[2]) {
		t.Errorf("s1 holds %v, want %v", after, before)
	}
	r.Switches["s2"].OnUpdate(nil)
	if s := swap().want(t, apiv1.Result_APPLIED); s.events[0] != "[s1 s1 s1 | s2 | s1 | s1]" {
		t.Errorf("the plan is %s", s.events[0])
	}
	r.wantRead(r.Clients["s1"], entry.Member(&p4v1.ActionProfileMember{ActionProfileId: testbed.NextHopsSelector}), testbed.Member(2, 3))
}
