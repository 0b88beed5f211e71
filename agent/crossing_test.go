package agent_test

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// These tests are of what happens where holds, deferred writes, plans and repairs meet.

func TestPacketsOfABatchThatWasRolledBackMustDrain(t *testing.T) {
	flushed := make(gatedFlusher)
	r := start(t, testbed.Options{
		Switch: memswitch.Options{Atomic: true}, Agent: agent.Options{Flusher: flushed}, Settings: "max-wait: 1m",
	})
	request := r.Clients["s1"].Request(insert(route(p, 2)), modify(route(q, 1)))
	request.Atomicity = p4v1.WriteRequest_ROLLBACK_ON_ERROR
	_, err := r.Clients["s1"].Write(t.Context(), request)
	wantSlots(t, err, codes.Aborted, codes.NotFound)
	r.must("s1", insert(route(q, 1)))
	// For a moment s1 sent p to s2.
	answer := r.async("s2", insert(route(p, 2)))
	wantWaiting(t, answer)
	close(flushed)
	check(t, <-answer)
}

func TestNothingBehindAStaleSwitchIsSaidToHold(t *testing.T) {
	r := startMesh(t, viaS2, testbed.Options{})
	r.Switches["s2"].Close()
	r.wantLog("device cannot be read")
	r.refuses(switchName(meshSize), remove(route(p, toOut)), "undecided")
}

func TestADeferredWriteWaitsOutItsDeadlineBesideARepair(t *testing.T) {
	const wide = "10.0.0.0/8"
	r := startKite(t, testbed.Options{Policy: policies(holding(noLoops, "defer: true"), mendH1ToH2,
		"{name: apart, from: h2, to: h1, paths: 0}")})
	r.must("s1", modify(route(h2Route, toS3)))
	r.must("s1", insert(route(wide, toS4)))
	r.must("s2", insert(route(wide, toS3)))
	r.must("s4", insert(route(wide, toS3)))
	r.must("s3", insert(route(wide, toS1)))
	r.wantLog("update deferred")
	// The loop gives way to a fault that is rejected, and then that goes too.
	r.must("s1", modify(route(wide, toHost)))
	time.Sleep(200 * time.Millisecond)
	r.must("s1", modify(route(wide, testbed.Drop)))
	eventually(t, "the record to go", func() bool { return len(r.records("deferred/s3")) == 0 })
	r.wantView("s3", route(wide, toS1))
}

func TestAFallbackAppliesWhereARepairCoversTheEntry(t *testing.T) {
	r := startKite(t, testbed.Options{Policy: policies(mendH1ToH2,
		holding("{name: short, from: h1, to: h2, max-hops: 3}", "deadline: 30ms", "fallback: alarm"))})
	r.must("s3", insert(route(h2Route, toS2)))
	r.must("s4", insert(route(h2Route, toS3)))
	check(t, r.Agent.SetUp("s1:3", false))
	r.awaitPath("s1 s3 s2 h2")
	r.must("s1", modify(route(h2Route, toS4)))
	r.wantPath("s1 s4 s3 s2 h2")
	r.wantLog("alarm", "short")
}

func TestADeferredWriteOutlivesTwoOutagesFarApart(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops, "defer: true")), Settings: "hold: {deadline: 100ms}"})
	r.must("s2", insert(route(q, 2)))
	r.must("s1", insert(route(p, 2)), insert(route(q, 2)))
	var calls atomic.Int32
	r.Switches["s1"].OnWrite(func(_ context.Context, _ *p4v1.WriteRequest, apply func() error) error {
		if calls.Add(1)%2 == 1 {
			return status.Error(codes.Unavailable, "not now")
		}
		return apply()
	})
	r.must("s2", modify(route(p, 1)))
	r.wantLog("update released")
	r.must("s2", modify(route(q, 1)))
	eventually(t, "the record to go", func() bool { return len(r.records("deferred/s1")) == 0 })
	r.wantInstalled("s1", 2)
}

func TestADeferredWriteWhoseTurnComesWhileItsSwitchIsAwayWaitsForIt(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops, "defer: true", "deadline: 500ms")), Settings: "hold: {deadline: 1m}"})
	r.must("s1", insert(route(p, 2)))
	r.must("s1", insert(route("10.9.0.0/25", 1)))
	r.Switches["s1"].Close()
	r.wantLog("alarm", "never installed", p)
	time.Sleep(100 * time.Millisecond)
	check(t, r.Switches["s1"].Restart(memswitch.KeepState))
	eventually(t, "the records to go", func() bool { return len(r.records("deferred/s1")) == 0 })
	r.wantInstalled("s1", 1)
}

func TestANewPipelineWipesADeferredWriteThatIsBeingRepaired(t *testing.T) {
	r := startKite(t, testbed.Options{Policy: policies(holding(noLoops, "defer: true", "deadline: 30ms", "fallback: repair"))})
	r.must("s3", insert(route(p, toS1)), insert(route(q, toS1)))
	entered, open := make(chan struct{}, 100), make(chan struct{})
	release := sync.OnceFunc(func() { close(open) })
	defer release()
	r.Switches["s3"].OnWrite(func(_ context.Context, request *p4v1.WriteRequest, apply func() error) error {
		if slices.ContainsFunc(request.GetUpdates(), func(u *p4v1.Update) bool { return prefixOf(u.GetEntity()) == netip.MustParsePrefix(q) }) {
			entered <- struct{}{}
			<-open
		}
		return apply()
	})
	r.must("s1", insert(route(p, toS3)), insert(route(q, toS3)))
	<-entered
	r.setPipeline("s1", p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT, testbed.Basic(), nil)
	release()
	r.wantLog("repair withdrawn")
	r.Agent.Close()
	if records := r.records("deferred/s1"); len(records) > 0 {
		t.Errorf("the next agent would install %v", records)
	}
}

func TestTheWayBackLooksBeneathARepair(t *testing.T) {
	flushed := make(gatedFlusher)
	r := startMesh(t, viaS2, testbed.Options{
		Policy: policies(noLoops, "{name: in-out, from: in, to: out, on-violation: repair}"),
		Agent:  agent.Options{Flusher: flushed}, Settings: "max-wait: 1m\nrepair: {deadline: 1m}",
	})
	r.failUpdates("s2")
	told := r.applyAsync(t.Context(), viaS3)
	eventually(t, "the second round", func() bool { return r.routes()[1] == 3 })
	check(t, r.Agent.SetUp("s1:3", false))
	r.wantLog("repaired")
	close(flushed)
	(<-told).want(t, apiv1.Result_ROLLED_BACK)
	r.wantView("s1", route(p, 2))
}

func TestARepairRestoresTheEntryThatWasReadAndNotOneThatNeverLanded(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.Switches["s1"].OnWrite(func(context.Context, *p4v1.WriteRequest, func() error) error {
		return status.Error(codes.Unavailable, "not now")
	})
	lost := route(h2Route, toS2)
	lost.GetTableEntry().Metadata = []byte("never")
	wantCode(t, r.send("s1", modify(lost)), codes.Unavailable)
	r.Switches["s1"].OnWrite(nil)
	check(t, r.Agent.SetUp("s1:3", false))
	r.awaitPath("s1 s3 s2 h2")
	r.wantView("s1", route(h2Route, toS2))
}
