package agent_test

import (
	"context"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// neverLoses fails the test if any update leaves h1 without a path to h2.
func (r *rig) neverLoses() {
	for _, sw := range r.Switches {
		sw.OnWrite(func(_ context.Context, _ *p4v1.WriteRequest, apply func() error) error {
			err := apply()
			if path := r.pathToH2(); !strings.HasSuffix(path, "h2") {
				r.t.Errorf("for a moment h1's packets took %q", path)
			}
			return err
		})
	}
}

func TestRepairCompletesAWriteAndGoesWhenTheControllerHasCaughtUp(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.must("s3", insert(route(p, toS2)))
	r.neverLoses()
	r.must("s1", modify(route(h2Route, toS3)))
	r.wantPath("s1 s3 s2 h2")
	r.wantLog("repaired", `"policy":"h1-h2"`, `"cost":1`, `"minimal":true`, "s3: ipv4_lpm")
	if got, want := listed(r.tables("s3")), listed([]*p4v1.Entity{route(p, toS2), route(h2Route, toS2)}); got != want {
		t.Errorf("s3 holds %q, want %q: the next hop's address is that of its other route there", got, want)
	}

	r.wantView("s3", route(p, toS2))
	if one, err := r.Clients["s3"].Fetch(t.Context(), route(h2Route, toS2)); err != nil || len(one) > 0 {
		t.Errorf("reading the repair's key gives %v, %v", one, err)
	}
	wantSlots(t, r.send("s3", modify(route(h2Route, toS2)), remove(route(h2Route, toS2))), codes.NotFound, codes.NotFound)

	r.must("s3", insert(route(h2Route, toS2)))
	r.wantView("s3", route(p, toS2), route(h2Route, toS2))
	r.awaitNoOverlay()
}

func TestRepairIsWithdrawnWhenTheWriteIsTakenBack(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.neverLoses()
	r.must("s1", modify(route(h2Route, toS4)))
	r.wantPath("s1 s4 s3 s2 h2")
	r.must("s1", modify(route(h2Route, toS2)))
	r.awaitNoOverlay()
	r.wantInstalled("s3", 0)
	r.wantLog("repair withdrawn")
}

func TestRepairNeverUndoesTheWrite(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.refuses("s2", remove(route(h2Route, toHost)), "h1-h2", "only undoing the write")
	r.refuses("s1", modify(route(h2Route, testbed.Drop)), "h1-h2", "only undoing the write")
	r.awaitNoOverlay()
	r.wantPath("s1 s2 h2")
}

func TestPolicyThatRejectsIsNotRepaired(t *testing.T) {
	r := startKite(t, testbed.Options{Policy: policies(noHoles, mendH1ToH2)})
	r.refuses("s1", modify(route(h2Route, toS3)), "no-holes")
	r.wantInstalled("s3", 0)
}

func TestRepairBreaksALoop(t *testing.T) {
	r := startKite(t, testbed.Options{Policy: policies(mendLoops)})
	r.must("s3", insert(route(p, toS4)))
	r.must("s4", insert(route(p, toS1)))
	r.must("s1", insert(route(p, toS3)))
	if path := fly(r.tables, "s1", "10.9.0.1"); !strings.HasPrefix(path, "s1 s3") || strings.HasSuffix(path, "loop") {
		t.Fatalf("the packets take %q", path)
	}
	r.wantView("s3", route(p, toS4))
	r.wantView("s4", route(p, toS1))
	r.must("s1", remove(route(p, toS3)))
	r.awaitNoOverlay()
}

func TestLinkFailureIsRepairedOverTheControllersOwnEntry(t *testing.T) {
	r := startKite(t, testbed.Options{})
	own := route(h2Route, toS2)
	own.GetTableEntry().Metadata = []byte("mine")
	r.must("s1", modify(own))
	check(t, r.Agent.SetUp("s1:3", false))
	r.awaitPath("s1 s3 s2 h2")
	r.wantVerdict(verify.Holds)
	r.wantView("s1", own)
	r.wantView("s3")

	// The controller does not know of the failure, and nothing that it does to its entry is a surprise to it.
	wantSlots(t, r.send("s1", insert(own)), codes.AlreadyExists)
	r.must("s1", remove(own))
	r.wantView("s1")
	wantSlots(t, r.send("s1", remove(own)), codes.NotFound)
	r.must("s1", insert(route(h2Route, toS2)), modify(own))
	r.wantView("s1", own)
	r.wantPath("s1 s3 s2 h2")

	check(t, r.Agent.SetUp("s1:3", true))
	r.awaitNoOverlay()
	r.wantPath("s1 s2 h2")
}

func TestLoopThatALinkClosesByComingBackIsRepaired(t *testing.T) {
	r := startKite(t, testbed.Options{Policy: policies(mendLoops)})
	check(t, r.Agent.SetUp("s3:5", false))
	r.must("s3", insert(route(p, toS4)))
	r.must("s4", insert(route(p, toS3)))
	check(t, r.Agent.SetUp("s3:5", true))
	eventually(t, "the loop to end", func() bool { return !strings.HasSuffix(fly(r.tables, "s3", "10.9.0.1"), "loop") })
	r.wantView("s3", route(p, toS4))
	r.wantView("s4", route(p, toS3))
}

func TestRepairStaysUntilWhatReplacesItIsConfirmed(t *testing.T) {
	flushed := make(gatedFlusher)
	r := startKite(t, testbed.Options{Agent: agent.Options{Flusher: flushed}, Settings: "max-wait: 1m"})
	r.must("s3", insert(route(toH2, toS2)))
	check(t, r.Agent.SetUp("s1:3", false))
	r.awaitPath("s1 s3 s2 h2")
	r.must("s4", insert(route(h2Route, testbed.Drop)))
	r.must("s1", remove(route(h2Route, toS2)), insert(route(toH2, toS4)))

	// If this insert did not fail, the controller's own routes would do.
	entered, release := r.stall("s4")
	answer := r.async("s4", insert(route(h2Route, toS3)))
	<-entered
	for range 6 {
		wantWaiting(t, answer)
	}
	release()
	wantSlots(t, <-answer, codes.AlreadyExists)
	r.wantPath("s1 s3 s2 h2")
}

func TestDeadSwitchIsRoutedAround(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.must("s1", modify(route(h2Route, toS3)))
	r.Switches["s3"].Close()
	r.wantLog("device cannot be read")
	check(t, r.Agent.SetUp("s3", false))
	r.awaitPath("s1 s2 h2")
	r.wantView("s1", route(h2Route, toS3))
}

func TestFailureWithoutARepairIsReported(t *testing.T) {
	r := startKite(t, testbed.Options{})
	check(t, r.Agent.SetUp("s2:1", false))
	r.wantLog("failure not repaired", "h1-h2")
	r.wantPath("s1 s2 h2")
}

func TestRepairMakesWayForTheController(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.neverLoses()
	r.must("s1", modify(route(h2Route, toS4)))
	r.wantPath("s1 s4 s3 s2 h2")
	// This is a loop only with the repair's entry on s4, of which the controller knows nothing.
	r.must("s3", insert(route(h2Route, toS4)))
	r.wantVerdict(verify.Holds)
	r.wantView("s3", route(h2Route, toS4))
	r.wantView("s1", route(h2Route, toS4))
	if port := portFor(r.tables("s3"), netip.MustParseAddr("10.0.2.2")); port != toS4 {
		t.Errorf("s3 sends to port %d", port)
	}
	// This one is a loop without any repair.
	r.refuses("s4", insert(route(h2Route, toS3)), "no-loops")
}

func TestRepairSurvivesTheAgent(t *testing.T) {
	r := startKite(t, testbed.Options{Settings: "failures: down.yaml", Files: map[string]string{"down.yaml": "{version: 1, down: ['s1:3']}"}})
	r.awaitPath("s1 s3 s2 h2")
	r.wantLog("repaired")
	r.replaceAgent(func() {})
	r.wantView("s1", route(h2Route, toS2))
	r.wantView("s3")
	r.wantPath("s1 s3 s2 h2")

	r.replaceAgent(func() { check(t, r.WriteFile("down.yaml", "{version: 1, down: []}")) })
	r.awaitNoOverlay()
	r.wantPath("s1 s2 h2")
}

func TestRepairIsOnDiskBeforeItIsOnTheSwitch(t *testing.T) {
	r := startKite(t, testbed.Options{})
	record := filepath.Join(r.Folder, "agent.data", "overlays", "s3.json")
	r.Switches["s3"].OnUpdate(func(*p4v1.Update) error {
		if _, err := os.Stat(record); err != nil {
			t.Error(err)
		}
		return nil
	})
	r.must("s1", modify(route(h2Route, toS3)))

	r.Agent.Close()
	check(t, os.WriteFile(record, []byte(`{"version": 1, "record": {"patches": [{}]}}`), 0o600))
	if _, err := agent.Start(t.Context(), filepath.Join(r.Folder, "agent.yaml"), agent.Options{}); err == nil || !strings.Contains(err.Error(), "s3.json") {
		t.Errorf("a damaged record gives %v", err)
	}
}

func TestWriteIsRefusedIfItsRepairCannotBeRecorded(t *testing.T) {
	r := startKite(t, testbed.Options{})
	check(t, r.WriteFile("agent.data", "in the way"))
	r.refuses("s1", modify(route(h2Route, toS3)), "h1-h2", "cannot be recorded")
	r.wantInstalled("s3", 0)
}

func TestRepairAvoidsASwitchThatFailsItsPart(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.must("s3", insert(route(h2Route, toS2)))
	r.must("s4", insert(route(h2Route, toS3)))
	r.must("s1", modify(route(h2Route, toS3)))
	var asked atomic.Int32
	r.Switches["s1"].OnUpdate(func(*p4v1.Update) error {
		asked.Add(1)
		return status.Error(codes.ResourceExhausted, "full")
	})
	// Without s1 there is no way around s3.
	r.refuses("s3", modify(route(h2Route, testbed.Drop)), "h1-h2", "s1 did not take its part")
	if asked.Load() != 1 {
		t.Errorf("s1 was asked %d times", asked.Load())
	}
	r.wantPath("s1 s3 s2 h2")
	r.awaitNoOverlay()
}

func TestRepairWhoseAnswerIsLostStaysHidden(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.Switches["s3"].OnWrite(memswitch.LoseAnswer())
	check(t, r.Agent.SetUp("s1:3", false))
	r.awaitPath("s1 s3 s2 h2")
	r.wantView("s3")
}

func TestRepairIsPutBackAfterItsSwitchRestarts(t *testing.T) {
	r := startKite(t, testbed.Options{})
	r.must("s1", modify(route(h2Route, toS3)))
	r.setPipeline("s3", p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT, testbed.Basic(), nil)
	r.wantLog("repair lost")
	r.awaitPath("s1 s3 s2 h2")
	r.wantView("s3")
}

func TestBackupControllerCausesNoRepair(t *testing.T) {
	r := startKite(t, testbed.Options{})
	backup, _ := r.bid(t.Context(), "s1", testbed.Bid(0))
	wantCode(t, backup.Send(t.Context(), modify(route(h2Route, toS3))), codes.PermissionDenied)
	if history := r.Switches["s3"].History(); len(history) > 0 {
		t.Errorf("s3 was sent %v", history)
	}
}

func TestOtherWritesPassARepair(t *testing.T) {
	r := startKite(t, testbed.Options{})
	entered, release := r.stall("s3")
	repaired := r.async("s1", modify(route(h2Route, toS3)))
	<-entered
	r.must("s1", insert(route(p, toS2)))
	wantWaiting(t, repaired)
	release()
	check(t, <-repaired)
}

func TestAtomicBatchIsRepairedWhole(t *testing.T) {
	r := startKite(t, testbed.Options{Switch: memswitch.Options{Atomic: true}})
	writes := r.record("s1")
	request := r.Clients["s1"].Request(insert(route(p, toS2)), modify(route(h2Route, toS3)))
	request.Atomicity = p4v1.WriteRequest_ROLLBACK_ON_ERROR
	_, err := r.Clients["s1"].Write(t.Context(), request)
	check(t, err)
	r.wantPath("s1 s3 s2 h2")
	if last := writes()[len(writes())-1]; len(last.GetUpdates()) != 2 {
		t.Errorf("s1 was last sent %v", last)
	}
}

func TestRepairOnATernaryTable(t *testing.T) {
	r := startSelector(t, testbed.Options{Network: kite, Policy: policies(noLoops, mendH1ToH2)})
	flow := func(port uint64) *p4v1.Entity {
		return testbed.Flow(10, testbed.Call(testbed.OutputAction, port), testbed.To(toH2))
	}
	r.must("s2", insert(flow(toHost)))
	r.must("s1", insert(flow(toS2)))
	check(t, r.Agent.SetUp("s1:3", false))
	r.wantLog("repaired")
	r.wantVerdict(verify.Holds)
	if seen, held := len(r.view("s1"))+len(r.view("s3")), len(r.tables("s1"))+len(r.tables("s3")); seen != 1 || held != 3 {
		t.Errorf("the controller reads %d entries of %d", seen, held)
	}
	check(t, r.Agent.SetUp("s1:3", true))
	eventually(t, "the withdrawal", func() bool { return len(r.tables("s1"))+len(r.tables("s3")) == 1 })
}
