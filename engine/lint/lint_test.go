package lint

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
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

func TestIntersectsAgreesWithEnumeration(t *testing.T) {
	const values = 64
	random := rand.New(rand.NewPCG(1, 2))
	l := &linter{topology: network.NewTopology()}
	value := func() packet.Value { return packet.Uint(random.Uint64N(values)) }
	match := func() packet.Match {
		return packet.Match{}.And(packet.Masked(packet.IPDSCP, value(), value().And(value())), packet.Between(packet.IPDSCP, value(), value().Or(value())))
	}
	for range 20_000 {
		a, b, want := match(), match(), false
		p := make(packet.Packet, packet.IPDSCP+1)
		for v := range uint64(values) {
			p[packet.IPDSCP] = packet.Uint(v)
			want = want || a.Contains(p) && b.Contains(p)
		}
		if got := l.intersects(a, b); got != want {
			t.Fatalf("intersects(%v, %v) = %v", a, b, got)
		}
	}
}
