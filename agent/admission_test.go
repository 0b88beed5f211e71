package agent_test

import (
	"context"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func TestEachKindOfViolationIsRefusedWithItsWitness(t *testing.T) {
	r := start(t, testbed.Options{Policy: policies(noLoops, noHoles, h1ToH2, h1NotToH3)})
	r.must("s3", insert(route(q, 1)))
	r.must("s2", insert(route(toH2, 1)))
	r.must("s1", insert(route(toH2, 2)), insert(route(p, 1)))
	r.must("s2", insert(route(p, 2)))
	r.refuses("s1", modify(route(p, 2)), "no-loops", "ip.dst=10.9.0.", "s1 -> s2")
	r.refuses("s1", insert(route(q, 9)), "no-holes", "ip.dst=10.8.0.", "9")
	r.refuses("s1", modify(route(toH2, testbed.Drop)), "h1-h2", "ip.dst=10.0.2.2", "h1 -> s1")
	r.refuses("s1", insert(route(q, 3)), "apart", "h1 -> s1 -> s3 -> h3")
	r.wantLog("update refused", `"policy":"apart"`, `"device":"s1"`, "s3: ipv4_lpm hdr.ipv4.dstAddr=10.8.0.0/24")
	r.wantVerdict(verify.Holds)
}

func TestAnOldFaultBlocksNothingElse(t *testing.T) {
	r := start(t, testbed.Options{Network: pair, Prepare: func(_ string, sw *memswitch.Switch) error { return sw.Apply(insert(route(p, 2))) }})
	r.wantVerdict(verify.Violated)
	r.must("s1", insert(route(q, 2)))
	r.refuses("s2", insert(route(q, 2)), "no-loops")
	r.must("s2", modify(route(p, 1)))
	r.wantLog("finding cleared", p)
}

func TestAPacketThatWasDroppedMayNotArriveAroundItsWaypoint(t *testing.T) {
	r := start(t, testbed.Options{Policy: policies("{name: scrubbed, from: h1, to: h2, via: [s3]}")})
	r.must("s2", insert(route(toH2, 1)))
	r.refuses("s1", insert(route(toH2, 2)), "scrubbed")
	r.must("s1", insert(route(toH2, 3)))
}

func TestAlarmsLetWritesThrough(t *testing.T) {
	for name, options := range map[string]testbed.Options{
		"alarm":   {Policy: policies("{name: no-loops, kind: loop-free, on-violation: alarm}")},
		"observe": {Settings: "mode: observe"},
	} {
		t.Run(name, func(t *testing.T) {
			r := baited(t, options)
			r.must("s1", insert(route(p, 2)))
			r.wantInstalled("s1", 1)
			r.wantLog("alarm", "no-loops", `"device":"s1"`)
			r.wantLog("finding", "no-loops")
		})
	}
}

func TestAnUnsafeUpdateThatTheSwitchWouldFailGetsTheSwitchsCode(t *testing.T) {
	r := baited(t, testbed.Options{})
	wantSlots(t, r.send("s1", modify(route(p, 2))), codes.NotFound)
	r.must("s1", insert(route(p, 1)))
	wantSlots(t, r.send("s1", insert(route(p, 2))), codes.AlreadyExists)
	wantSlots(t, r.send("s1", insert(route(p, 3))), codes.AlreadyExists)
	r.must("s3", insert(route(p, 2))) // a loop, had that insert stayed in the model
}

func TestOldBehaviourCountsUntilItHasDrained(t *testing.T) {
	flusher := make(gatedFlusher)
	r := baited(t, testbed.Options{Agent: agent.Options{Flusher: flusher}, Settings: "max-wait: 1m"})
	r.must("s2", modify(route(p, 1)))
	answer := r.async("s1", insert(route(p, 2)))
	wantWaiting(t, answer)
	r.must("s1", insert(route(q, 2))) // other writes to the device pass
	close(flusher)
	check(t, <-answer)
}

func TestAWaitEnds(t *testing.T) {
	r := baited(t, testbed.Options{Agent: agent.Options{Flusher: make(gatedFlusher)}, Settings: "max-wait: 30ms"})
	r.must("s2", modify(route(p, 1)))
	r.refuses("s1", insert(route(p, 2)), "no-loops")
}

func TestOnlyWhatForwardedNeedsDraining(t *testing.T) {
	r := start(t, testbed.Options{Policy: policies(noLoops, noHoles), Agent: agent.Options{Flusher: make(gatedFlusher)}, Settings: "max-wait: 30ms"})
	r.must("s1", insert(route("10.9.0.0/16", 1)))
	r.must("s2", insert(route("10.9.0.0/16", 2)))
	r.must("s2", insert(route(p, 1)))
	r.refuses("s1", insert(route(p, 2)), "no-loops") // the /16 on s2 has just been forwarding these
}

func TestASlowSwitchDelaysOnlyWhatDependsOnIt(t *testing.T) {
	r := start(t, testbed.Options{Policy: policies(noLoops, noHoles), Settings: "max-wait: 1m"})
	entered, release := r.stall("s2")
	slow := r.async("s2", insert(route(p, 1)))
	<-entered
	dependent := r.async("s1", insert(route(p, 2)))
	wantWaiting(t, dependent)
	r.must("s1", insert(route(q, 1)))
	r.must("s3", insert(route(q, 2)))
	release()
	check(t, <-slow)
	check(t, <-dependent)
}

func TestAWriteThatNeededAFailedOneIsRefused(t *testing.T) {
	r := start(t, testbed.Options{Policy: policies(noHoles), Settings: "max-wait: 1m"})
	r.Switches["s2"].OnUpdate(func(*p4v1.Update) error { return status.Error(codes.ResourceExhausted, "full") })
	entered, release := r.stall("s2")
	slow := r.async("s2", insert(route(p, 1)))
	<-entered
	dependent := r.async("s1", insert(route(p, 2)))
	wantWaiting(t, dependent)
	release()
	wantSlots(t, <-slow, codes.ResourceExhausted)
	wantSlots(t, <-dependent, refused)
}

func TestAWriteThatTimedOutMayBeAppliedLate(t *testing.T) {
	r := start(t, testbed.Options{Settings: "timeout: 700ms\nmax-wait: 0s"})
	_, release := r.stall("s1")
	wantCode(t, r.send("s1", insert(route(p, 2))), codes.DeadlineExceeded)
	r.wantLog("device read", "unclearly")
	r.refuses("s2", insert(route(p, 2)), "no-loops") // though the read-back did not show it
	release()
	r.wantLog("device read", "given up", `"drift":1`)
	r.refuses("s2", insert(route(p, 2)), "no-loops")
}

func TestAWriteIsSeenThroughWhenItsClientGivesUp(t *testing.T) {
	r := start(t, testbed.Options{})
	entered, release := r.stall("s1")
	ctx, cancel := context.WithCancel(t.Context())
	answers := make(chan error, 2)
	go func() { answers <- r.Clients["s1"].Send(ctx, insert(route(p, 2))) }()
	<-entered
	go func() { answers <- r.Clients["s1"].Send(ctx, insert(route(q, 2))) }()
	wantWaiting(t, answers)
	cancel()
	wantCode(t, <-answers, codes.Canceled)
	wantCode(t, <-answers, codes.Canceled)
	_, err := r.Clients["s1"].Capabilities(t.Context(), &p4v1.CapabilitiesRequest{}) // it follows the cancellations
	check(t, err)
	release()
	r.must("s1", insert(route(toH2, 2)))
	r.wantInstalled("s1", 2)
	r.refuses("s2", insert(route(p, 2)), "no-loops")
}

func TestASurprisingAnswerHasTheSwitchReadBack(t *testing.T) {
	r := start(t, testbed.Options{})
	check(t, r.Switches["s1"].Apply(insert(route(p, 2))))
	wantSlots(t, r.send("s1", insert(route(p, 1))), codes.AlreadyExists)
	r.refuses("s2", insert(route(p, 2)), "no-loops")
}

func TestFactsAreTakenAndReported(t *testing.T) {
	r := start(t, testbed.Options{Policy: policies(noHoles, h1ToH2)})
	r.must("s2", insert(route(toH2, 1)))
	r.must("s3", insert(route(toH2, 3)))
	r.must("s1", insert(route(toH2, 2)))
	r.wantVerdict(verify.Holds)
	check(t, r.Agent.SetUp("s2:2", false))
	r.wantLog("finding", "black-hole")
	r.must("s1", modify(route(toH2, 3)))
	r.wantLog("finding cleared", "black-hole")
	r.refuses("s1", modify(route(toH2, 2)), "s1:2 is down")
	check(t, r.Agent.SetUp("s2:2", true))
	check(t, r.Agent.SetUp("s3", false))
	r.wantVerdict(verify.Violated)
	r.must("s1", modify(route(toH2, 2)))
	if r.Agent.SetUp("s9", false) == nil {
		t.Error("an unknown device went down")
	}
}

func TestAStaleSwitchIsUndecided(t *testing.T) {
	r := baited(t, testbed.Options{})
	r.Switches["s2"].Close()
	r.wantLog("device cannot be read", "s2")
	r.wantVerdict(verify.Undecided)
	r.refuses("s1", insert(route(q, 2)), "undecided", "s2", "stale")
	wantCode(t, r.send("s2", insert(route(q, 1))), codes.Unavailable)
	r.must("s1", insert(route(toH2, 1)))
	check(t, r.Switches["s2"].Restart(memswitch.KeepState))
	r.wantVerdict(verify.Holds)
	r.must("s1", insert(route(q, 2)))
	r.refuses("s1", insert(route(p, 2)), "no-loops")
}

func TestASwitchThatCannotBeReadDoesNotStopTheStart(t *testing.T) {
	r := start(t, testbed.Options{Settings: "timeout: 300ms", Prepare: func(name string, sw *memswitch.Switch) error {
		if name == "s2" {
			sw.OnRead(func(ctx context.Context, _ *p4v1.ReadRequest) error { <-ctx.Done(); return ctx.Err() })
		}
		return nil
	}})
	r.refuses("s2", insert(route(p, 1)), "undecided", "stale")
	r.Switches["s2"].OnRead(nil)
	r.must("s2", insert(route(p, 1)))
}

func TestWhatIsNotUnderstoodIsUndecided(t *testing.T) {
	info := extended(t, `
tables {preamble {id: 21 name: "acl"} size: 9 match_fields {id: 1 name: "x" bitwidth: 8 match_type: EXACT} action_refs {id: 31}}
actions {preamble {id: 31 name: "mystery"}}
registers {preamble {id: 41 name: "state"} size: 9}`)
	info.Tables[0].ActionRefs = append(info.Tables[0].ActionRefs, &configv1.ActionRef{Id: 31})
	mystery := testbed.Direct(testbed.Call(31))
	acl := entry.Table(&p4v1.TableEntry{TableId: 21, Match: []*p4v1.FieldMatch{testbed.Exact(1, []byte{1})}, Action: mystery})
	odd := route(q, 1)
	odd.GetTableEntry().Action = mystery

	r := baited(t, testbed.Options{Switch: memswitch.Options{P4Info: info}})
	r.wantVerdict(verify.Holds)
	r.refuses("s1", insert(acl), "undecided", "acl")
	r.refuses("s1", insert(odd), "undecided", "mystery")
	r.refuses("s1", modify(&p4v1.Entity{Entity: &p4v1.Entity_RegisterEntry{RegisterEntry: &p4v1.RegisterEntry{RegisterId: 41}}}), "undecided", "state")

	r = baited(t, testbed.Options{Switch: memswitch.Options{P4Info: info}, Settings: "undecided: pass"})
	r.must("s3", insert(odd))
	r.wantLog("alarm", "mystery")
	r.refuses("s1", insert(route(p, 2)), "no-loops")
	r.must("s3", remove(odd), insert(acl))
	r.wantVerdict(verify.Undecided)
	r.must("s3", insert(route(toH2, 1)))
	r.wantLog("alarm", "s3 is not understood: it uses the table acl")
	r.must("s3", remove(acl))
	r.wantVerdict(verify.Holds)
}

func TestARouteThatHasNotDrainedIsNoExcuseForRelyingOnAnother(t *testing.T) {
	flusher := make(gatedFlusher)
	r := start(t, testbed.Options{Policy: policies(h1ToH2), Settings: "max-wait: 1m", Agent: agent.Options{Flusher: flusher}})
	r.must("s2", insert(route(toH2, 1)))
	r.must("s1", insert(route(toH2, 2)))
	r.Switches["s3"].OnUpdate(func(*p4v1.Update) error { return status.Error(codes.ResourceExhausted, "full") })
	entered, release := r.stall("s3")
	slow := r.async("s3", insert(route(toH2, 3)))
	<-entered
	dependent := r.async("s1", modify(route(toH2, 3)))
	wantWaiting(t, dependent)
	release()
	wantSlots(t, <-slow, codes.ResourceExhausted)
	wantSlots(t, <-dependent, refused)
}
