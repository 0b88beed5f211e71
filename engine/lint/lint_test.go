package lint

import (
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// Rules under which the accused policies all hold would prove an accusation false.
func TestNeverAccusesPoliciesThatHold(t *testing.T) {
	var accused [3]int
	for seed := range uint64(600) {
		g := randnet.New(seed, randnet.Mix(seed, randnet.Addresses|randnet.ECMP|randnet.Copies|randnet.Arrival|
			randnet.NoHairpin|randnet.OddLinks|randnet.Tables|randnet.Rewrites))
		policies := g.Policies(12, policy.Reach, policy.Isolate, policy.Constrain, policy.Exists, policy.Balance)
		failures := twin.Audit(twin.New(g.Network), policies, g.Packets)
		for _, f := range Check(g.Topology, policies).Findings {
			accused[len(f.Policies)]++
			if !slices.ContainsFunc(failures, func(o twin.Failure) bool { return slices.Contains(f.Policies, o.Policy) }) {
				t.Fatalf("seed %d: %v hold, yet: %s\n%s", seed, f.Policies, f.Reason, randnet.DescribeNetwork(g.Network))
			}
		}
	}
	if accused[1] < 100 || accused[2] < 100 {
		t.Errorf("only %d policies and %d pairs were accused", accused[1], accused[2])
	}
}
