package agent_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// holding returns a policy with on-violation: hold and more keys. Unless they give one, its deadline outlasts a test.
func holding(policy string, more ...string) string {
	if !strings.Contains(strings.Join(more, ""), "deadline") {
		more = append(more, "deadline: 1m")
	}
	return strings.TrimSuffix(policy, "}") + ", on-violation: hold, " + strings.Join(more, ", ") + "}"
}

// held sends a write, and returns once the agent has said that it holds it.
func (r *rig) held(device string, updates ...*p4v1.Update) <-chan error {
	r.t.Helper()
	before := r.log.count("update held")
	answer := r.async(device, updates...)
	eventually(r.t, "the hold", func() bool { return r.log.count("update held") > before })
	return answer
}

// wantHistory checks the routes that a switch has been given, each written as in "MODIFY 24 -> 2".
func (r *rig) wantHistory(device string, want ...string) {
	r.t.Helper()
	var got []string
	for _, u := range r.Switches[device].History() {
		e, port := u.GetEntity().GetTableEntry(), "drop"
		if params := e.GetAction().GetAction().GetParams(); len(params) == 2 {
			port = fmt.Sprint(params[1].GetValue()[0])
		}
		got = append(got, fmt.Sprint(u.GetType(), " ", e.GetMatch()[0].GetLpm().GetPrefixLen(), " -> ", port))
	}
	if strings.Join(got, "; ") != strings.Join(want, "; ") {
		r.t.Fatalf("%s was given %q, want %q", device, got, want)
	}
}

// Port 1 of each device leads to the one before it in a-b-d-e-c, and port 2 to the one after.
const ring = `version: 1
hosts: {h: {address: 10.9.0.0/24}}
devices: {a: {}, b: {}, c: {}, d: {}, e: {}}
links:
  - endpoints: [h, "a:3"]
  - endpoints: ["a:2", "b:1"]
  - endpoints: ["b:2", "d:1"]
  - endpoints: ["d:2", "e:1"]
  - endpoints: ["e:2", "c:1"]
  - endpoints: ["c:2", "a:1"]
`

func TestCaseLAMicroloopIsHeldAndReleased(t *testing.T) {
	drained := make(gatedFlusher)
	options := testbed.Options{Network: ring, Policy: policies(holding(noLoops)), Settings: "max-wait: 0s"}
	options.Agent.Flusher = drained
	r := start(t, options)
	for device, port := range map[string]int{"a": 3, "b": 1, "d": 1, "e": 2, "c": 2} {
		r.must(device, insert(route(p, port)))
	}
	check(t, r.Agent.SetUp("a:2", false))
	answer := r.held("b", modify(route(p, 2)))
	r.wantLog("update held", "no-loops", "b -> d")

	entered, install := r.stall("d")
	other := r.async("d", modify(route(p, 2)))
	<-entered
	wantWaiting(t, answer)
	install()
	check(t, <-other)
	wantWaiting(t, answer)
	r.wantHistory("b", "INSERT 24 -> 1")
	close(drained)
	check(t, <-answer)
	r.wantHistory("b", "INSERT 24 -> 1", "MODIFY 24 -> 2")
	r.wantLog("update released", `"device":"b"`)
}

func TestCaseMAHoldOutlastsASlowInstall(t *testing.T) {
	r := start(t, testbed.Options{Policy: policies(holding(noHoles)), Settings: "max-wait: 1ms"})
	r.must("s3", insert(route(p, 1)))
	r.must("s1", insert(route(p, 3)))
	entered, install := r.stall("s2")
	slow := r.async("s2", insert(route(p, 3)))
	<-entered
	answer := r.held("s1", modify(route(p, 2)))
	wantWaiting(t, answer)
	install()
	check(t, <-slow)
	check(t, <-answer)
}

func TestCaseNAFailedInsertReleasesNothing(t *testing.T) {
	info := testbed.Basic()
	info.Tables[0].Size = 4
	r := start(t, testbed.Options{Policy: policies(holding(noHoles)), Switch: memswitch.Options{P4Info: info}})
	fits, overflows := r.held("s2", insert(route("10.9.3.0/24", 2))), r.held("s2", insert(route("10.9.4.0/24", 2)))
	var batch []*p4v1.Update
	for i := range 6 {
		batch = append(batch, insert(route(fmt.Sprintf("10.9.%d.0/24", i), 1)))
	}
	wantSlots(t, r.send("s1", batch...), ok, ok, ok, ok, codes.Unknown, codes.Unknown)
	check(t, <-fits)
	wantWaiting(t, overflows)
	r.wantInstalled("s2", 1)
}

func TestHoldKeepsTheOrderOfOverlappingWrites(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops))})
	answers := []<-chan error{
		r.held("s1", insert(route(p, 2))),
		r.held("s1", modify(route(p, 1))),
		r.held("s1", insert(route("10.9.0.0/25", 3))),
	}
	r.must("s1", insert(route("10.8.0.0/16", 1)))
	r.must("s2", modify(route(p, 1)))
	for _, answer := range answers {
		check(t, <-answer)
	}
	r.wantHistory("s1", "INSERT 16 -> 1", "INSERT 24 -> 2", "MODIFY 24 -> 1", "INSERT 25 -> 3")
}

func TestHoldKeepsAMemberUntilItsGroupHasChanged(t *testing.T) {
	r := startSelector(t, testbed.Options{Policy: policies(holding(noLoops))})
	r.must("s2", insert(flow(1, output(2), testbed.To(p))))
	r.must("s1", insert(testbed.Member(1, 1)), insert(testbed.Member(2, 2)), insert(testbed.Group(1, 1)), insert(testbed.NextHop(1, 1)),
		insert(flow(1, testbed.Call(testbed.NextHopAction, 1), testbed.To(p))))
	answers := []<-chan error{
		r.held("s1", modify(testbed.Group(1, 2))),
		r.held("s1", remove(testbed.Member(1, 1))),
		r.held("s1", insert(testbed.NextHop(2, 1))),
	}
	r.must("s1", insert(testbed.Member(3, 3)))
	r.must("s2", modify(flow(1, output(1), testbed.To(p))))
	for _, answer := range answers {
		check(t, <-answer)
	}
}

func TestHoldEndsInTheFallback(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops, "deadline: 30ms"))})
	r.refuses("s1", insert(route(p, 2)), "after a hold of 30ms", "no-loops")
	wantSlots(t, r.send("s1", insert(route(q, 1)), insert(route(p, 2)), insert(route(p, 3))), ok, refused, ok)

	r = baited(t, testbed.Options{Policy: policies("{name: no-loops, kind: loop-free, on-violation: hold, fallback: alarm}"), Settings: "hold: {deadline: 30ms}"})
	r.must("s1", insert(route(p, 2)))
	r.wantLog("update held")
	r.wantLog("alarm", "no-loops")

	// The shorter deadline lets the write through only if the longer does too.
	r = baited(t, testbed.Options{Policy: policies(holding(noLoops, "deadline: 1ms", "fallback: alarm"), holding("{name: strict, kind: loop-free}", "deadline: 60ms"))})
	r.refuses("s1", insert(route(p, 2)), "after a hold of 60ms", "strict")
}

func TestHoldDoesNotOutlastItsDeadlineForADrain(t *testing.T) {
	options := testbed.Options{Policy: policies(holding(noLoops, "deadline: 30ms")), Settings: "max-wait: 1h"}
	options.Agent.Flusher = make(gatedFlusher)
	r := baited(t, options)
	r.must("s2", modify(route(p, 1)))
	r.refuses("s1", insert(route(p, 2)), "after a hold")
}

func TestARejectingPolicyIsNotKeptWaiting(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops), "{name: strict, kind: loop-free}")})
	r.refuses("s1", insert(route(p, 2)), "strict")
}

func TestHoldIsReleasedByANewPolicy(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops))})
	answer := r.held("s1", insert(route(p, 2)))
	check(t, r.WriteFile("policy.yaml", policies(h1NotToH3)))
	check(t, r.Agent.Reload())
	check(t, <-answer)
}

func TestHoldQueueIsBounded(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops)), Settings: "hold: {limit: 2}"})
	first := r.held("s1", insert(route("10.9.0.0/26", 2)))
	second := r.held("s1", insert(route("10.9.0.64/26", 2)), insert(route("10.9.0.128/26", 2)))
	wantSlots(t, r.send("s1", insert(route("10.9.0.192/26", 2)), insert(route(q, 1)), remove(route("10.9.0.0/26", 2))),
		codes.ResourceExhausted, ok, codes.ResourceExhausted)
	r.must("s2", modify(route(p, 1)))
	check(t, <-first)
	wantSlots(t, <-second, ok, codes.ResourceExhausted)

	r.must("s2", insert(route(toH2, 2)))
	r.held("s1", insert(route(toH2, 2)))
}

func TestHoldOfAnAtomicBatch(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops)), Switch: memswitch.Options{Atomic: true}})
	request := r.Clients["s1"].Request(insert(route(q, 1)), insert(route(p, 2)))
	request.Atomicity = p4v1.WriteRequest_ROLLBACK_ON_ERROR
	answer := make(chan error, 1)
	go func() {
		_, err := r.Clients["s1"].Write(t.Context(), request)
		answer <- err
	}()
	r.wantLog("update held")
	follower := r.held("s1", modify(route(q, 3)))
	r.wantInstalled("s1", 0)
	r.must("s2", modify(route(p, 1)))
	check(t, <-answer)
	check(t, <-follower)
}

func TestACancelledHoldIsNeverInstalled(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops))})
	ctx, cancel := context.WithCancel(t.Context())
	answer := make(chan error, 1)
	go func() { answer <- r.Clients["s1"].Send(ctx, insert(route(p, 2))) }()
	r.wantLog("update held")
	follower := r.held("s1", insert(route("10.9.0.0/16", 1)))
	cancel()
	wantCode(t, <-answer, codes.Canceled)
	check(t, <-follower)
	r.must("s2", modify(route(p, 1)))
	r.must("s1", insert(route(p, 3)))
	r.wantHistory("s1", "INSERT 16 -> 1", "INSERT 24 -> 3")
}

func TestATakeoverEndsTheOldPrimarysHolds(t *testing.T) {
	r := baited(t, testbed.Options{Policy: policies(holding(noLoops))})
	answer := r.held("s1", insert(route(p, 2)))
	backup, _ := r.bid(t.Context(), "s1", testbed.Bid(0))
	wantCode(t, backup.Send(t.Context(), insert(route(p, 2))), codes.PermissionDenied)
	wantWaiting(t, answer)

	successor, _ := r.bid(t.Context(), "s1", testbed.Bid(2))
	check(t, successor.Send(t.Context(), insert(route(p, 1))))
	wantCode(t, <-answer, codes.PermissionDenied)
	r.wantHistory("s1", "INSERT 24 -> 1")
}
