package agent_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const (
	verifyOnly = p4v1.SetForwardingPipelineConfigRequest_VERIFY
	save       = p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE
	load       = p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT
	commit     = p4v1.SetForwardingPipelineConfigRequest_COMMIT
	reconcile  = p4v1.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT
)

func TestPoint07EveryUpdateKeepsItsSlot(t *testing.T) {
	r := baited(t, testbed.Options{})
	err := r.send("s1", insert(route(q, 1)), insert(route(p, 2)), remove(route(toH2, 2)), insert(route("10.7.0.1/24", 1)), insert(route("10.6.0.0/24", 1)))
	slots := wantSlots(t, err, ok, refused, codes.NotFound, codes.InvalidArgument, ok)
	if slots[1].GetSpace() != "interlock" || slots[2].GetSpace() == "interlock" {
		t.Errorf("the slots do not tell the agent's answers from the switch's: %v", slots)
	}
	r.wantInstalled("s1", 2)
}

func TestPoint08AVerdictMasksNoErrorOfTheCall(t *testing.T) {
	r := baited(t, testbed.Options{})
	backup := r.dial(r.Agent.Address("s1"))
	backup.Election = &p4v1.Uint128{Low: 9}
	wantCode(t, backup.Send(t.Context(), insert(route(p, 2))), codes.PermissionDenied)
	wantCode(t, backup.Send(t.Context(), insert(route("10.7.0.1/24", 2))), codes.PermissionDenied)

	// Stratum accepts an empty Write from anyone.
	r.Switches["s1"].OnWrite(func(_ context.Context, request *p4v1.WriteRequest, apply func() error) error {
		if len(request.GetUpdates()) == 0 {
			return nil
		}
		return apply()
	})
	wantCode(t, backup.Send(t.Context(), insert(route(p, 2))), codes.PermissionDenied)
	r.refuses("s1", insert(route(p, 2)), "no-loops")

	wantCode(t, start(t, testbed.Options{NoPipeline: true}).send("s1", insert(route(p, 2))), codes.FailedPrecondition)
}

// covered returns a batch for s1 of a baited rig that is safe as a whole, and loops with only its first update.
func covered() []*p4v1.Update {
	return []*p4v1.Update{insert(route("10.9.0.0/16", 2)), insert(route(p, 1))}
}

func TestPoint09EveryPartOfABatchIsSafe(t *testing.T) {
	r := baited(t, testbed.Options{})
	r.Switches["s1"].OnUpdate(func(u *p4v1.Update) error {
		if u.GetEntity().GetTableEntry().GetMatch()[0].GetLpm().GetPrefixLen() == 24 {
			return status.Error(codes.ResourceExhausted, "full")
		}
		return nil
	})
	wantSlots(t, r.send("s1", covered()...), refused, codes.ResourceExhausted)
	r.wantInstalled("s1", 0)

	atomically := func(r *rig, atomicity p4v1.WriteRequest_Atomicity, updates ...*p4v1.Update) error {
		request := r.Clients["s1"].Request(updates...)
		request.Atomicity = atomicity
		_, err := r.Clients["s1"].Write(t.Context(), request)
		return err
	}
	wantCode(t, atomically(r, p4v1.WriteRequest_ROLLBACK_ON_ERROR, covered()...), codes.Unimplemented)

	r = baited(t, testbed.Options{Switch: memswitch.Options{Atomic: true}, Settings: "max-wait: 100ms"})
	wantSlots(t, atomically(r, p4v1.WriteRequest_ROLLBACK_ON_ERROR, covered()...), refused, codes.Aborted)
	wantSlots(t, atomically(r, p4v1.WriteRequest_DATAPLANE_ATOMIC, insert(route(q, 1)), insert(route(p, 2))), codes.Aborted, refused)
	wantSlots(t, atomically(r, p4v1.WriteRequest_DATAPLANE_ATOMIC, insert(route(q, 1)), remove(route(q, 1))), codes.Aborted, codes.InvalidArgument)
	r.wantInstalled("s1", 0)
	requests := r.record("s1")
	check(t, atomically(r, p4v1.WriteRequest_DATAPLANE_ATOMIC, covered()...))
	if len(requests()) != 1 {
		t.Errorf("an atomic batch went as %v", requests())
	}
}

func TestPoint10OnlyAFinishedCallOrdersUpdates(t *testing.T) {
	r := baited(t, testbed.Options{})
	requests := r.record("s1")
	r.must("s1", covered()...)
	var order []int32
	for _, request := range requests() {
		order = append(order, request.GetUpdates()[0].GetEntity().GetTableEntry().GetMatch()[0].GetLpm().GetPrefixLen())
	}
	if !slices.Equal(order, []int32{24, 16}) {
		t.Errorf("the switch got %v", requests())
	}
	if r.must("s1", insert(route(q, 1)), insert(route(toH2, 2))); len(requests()) != 3 {
		t.Error("a batch that is safe in every part was split")
	}
}

func TestPoint11AnErrorDoesNotMeanThatNothingHappened(t *testing.T) {
	for _, code := range []codes.Code{codes.ResourceExhausted, codes.Unavailable, codes.Unknown, codes.Internal} {
		for _, applied := range []bool{true, false} {
			t.Run(fmt.Sprint(code, applied), func(t *testing.T) {
				r := start(t, testbed.Options{})
				r.Switches["s1"].OnWrite(func(_ context.Context, _ *p4v1.WriteRequest, apply func() error) error {
					if applied {
						_ = apply()
					}
					return status.Error(code, "who knows")
				})
				wantCode(t, r.send("s1", insert(route(p, 2))), code)
				if applied {
					r.refuses("s2", insert(route(p, 2)), "no-loops", "s1")
				} else {
					r.must("s2", insert(route(p, 2)))
				}
			})
		}
	}
	t.Run("a failed group stays behind", func(t *testing.T) {
		r := startSelector(t, testbed.Options{})
		wantSlots(t, r.send("s1", insert(testbed.Group(1, 9))), codes.NotFound)
		r.wantLog("device read", `"device":"s1"`, `"drift":1`)
	})
}

func TestPoint12LargeMessages(t *testing.T) {
	const size = 6 << 20
	r := start(t, testbed.Options{})
	r.setPipeline("s1", load, testbed.Basic(), make([]byte, size))
	c := r.dial(r.Agent.Address("s1"), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(2*size)))
	got, err := c.GetForwardingPipelineConfig(t.Context(), &p4v1.GetForwardingPipelineConfigRequest{DeviceId: testbed.DeviceID})
	if n := len(got.GetConfig().GetP4DeviceConfig()); n != size {
		t.Fatalf("got %d bytes back, %v", n, err)
	}
	large := route(p, 2)
	large.GetTableEntry().Metadata = make([]byte, size)
	r.must("s1", insert(large))
	r.readBack("s1")
	r.refuses("s2", insert(route(p, 2)), "no-loops", "s1")
}

func TestPoint21EachSetAction(t *testing.T) {
	r := baited(t, testbed.Options{Settings: "max-wait: 50ms"})
	loop := insert(route(p, 2))
	for _, action := range []p4v1.SetForwardingPipelineConfigRequest_Action{verifyOnly, reconcile} {
		r.setPipeline("s2", action, testbed.Basic(), nil)
		r.refuses("s1", loop, "no-loops")
	}
	// Packets follow the old tables until the commit, and the new ones from then on.
	r.setPipeline("s2", save, testbed.Basic(), nil)
	r.refuses("s1", loop, "no-loops")
	r.must("s2", insert(route(q, 2)))
	r.refuses("s1", insert(route(q, 2)), "no-loops")
	r.setPipeline("s2", commit, nil, nil)
	r.must("s1", loop)
	r.refuses("s1", insert(route(q, 2)), "no-loops")
	r.setPipeline("s2", load, testbed.Basic(), nil)
	r.must("s1", insert(route(q, 2)))

	fresh := start(t, testbed.Options{NoPipeline: true})
	fresh.setPipeline("s1", verifyOnly, testbed.Basic(), nil)
	check(t, fresh.Switches["s1"].Restart(memswitch.KeepState))
	fresh.wantLog("device read", "the connection")
	if fresh.Switches["s1"].Crashed() {
		t.Error("the agent read a switch that had only verified a pipeline")
	}
}

func TestAFailedReconcileLeavesPacketsOnTheOldTables(t *testing.T) {
	info := extended(t, `counters {preamble {id: 0x12000001 name: "seen"} size: 4}`)
	r := baited(t, testbed.Options{Switch: memswitch.Options{P4Info: info}, Settings: "max-wait: 50ms"})
	c := r.Clients["s2"]
	_, err := c.SetForwardingPipelineConfig(t.Context(), &p4v1.SetForwardingPipelineConfigRequest{
		DeviceId: testbed.DeviceID, ElectionId: c.Election, Action: reconcile, Config: &p4v1.ForwardingPipelineConfig{P4Info: info},
	})
	wantCode(t, err, codes.Unknown)
	r.must("s2", remove(route(p, 2)))
	r.wantInstalled("s2", 1)
	r.refuses("s1", insert(route(p, 2)), "no-loops")
	r.setPipeline("s2", commit, nil, nil)
	r.must("s1", insert(route(p, 2)))
}

func TestPoint22GetWithNoPipeline(t *testing.T) {
	r := start(t, testbed.Options{NoPipeline: true})
	_, err := r.Clients["s1"].GetForwardingPipelineConfig(t.Context(), &p4v1.GetForwardingPipelineConfigRequest{DeviceId: testbed.DeviceID})
	wantCode(t, err, codes.FailedPrecondition)
	r.wantVerdict(verify.Holds) // empty, and not stale
	r.setPipeline("s1", load, testbed.Basic(), nil)
	r.must("s1", insert(route(p, 2)))
	if got, err := r.Clients["s1"].Fetch(t.Context(), entry.Table(&p4v1.TableEntry{})); len(got) != 1 {
		t.Errorf("read %v, %v", got, err)
	}
}
