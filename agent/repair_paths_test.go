package agent_test

import (
	"testing"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// twoPaths returns a kite with a link from s4 to s2 as well, in which s1 spreads h1's packets over s2 and s3.
func twoPaths(t *testing.T) *rig {
	t.Helper()
	r := startSelector(t, testbed.Options{
		Network: kite + `  - endpoints: ["s2:5", "s4:3"]` + "\n", Settings: "repair: {deadline: 1m}",
		Policy: policies(noLoops, "{name: two, from: h1, to: h2, paths: 2, on-violation: alarm}"),
	})
	to := func(action *p4v1.Action) *p4v1.Entity { return flow(10, action, testbed.To(toH2)) }
	r.must("s2", insert(to(output(toHost))))
	r.must("s3", insert(to(output(toS2))))
	r.must("s1", insert(testbed.Member(1, toS2)), insert(testbed.Member(2, toS3)))
	r.must("s1", insert(testbed.Group(1, 1, 2)))
	r.must("s1", insert(testbed.NextHop(1, 1)), insert(to(testbed.Call(testbed.NextHopAction, 1))))
	check(t, r.WriteFile("policy.yaml", policies(noLoops, "{name: two, from: h1, to: h2, paths: 2, on-violation: repair}")))
	check(t, r.Agent.Reload())
	r.wantVerdict(verify.Holds)
	return r
}

func TestRepairRestoresASecondPath(t *testing.T) {
	r := twoPaths(t)
	check(t, r.Agent.SetUp("s3:3", false))
	r.wantLog("repaired")
	r.wantVerdict(verify.Holds)
	r.wantInstalled("s4", 1)
	check(t, r.Agent.SetUp("s3:3", true))
	eventually(t, "the withdrawal", func() bool { return len(r.tables("s3")) == 1 && len(r.tables("s4")) == 0 })
}

func TestTheRemainsOfARepairAreNotInstalledIfTheyDoNotHelp(t *testing.T) {
	r := twoPaths(t)
	check(t, r.Agent.SetUp("s1:4", false))
	r.wantLog("failure not repaired", "cannot send to several ports")
	if history := r.Switches["s4"].History(); len(history) > 0 {
		t.Errorf("s4 was sent %v", history)
	}
}
