package randnet_test

import (
	"testing"

	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

func TestOneSeedGivesOneNetwork(t *testing.T) {
	describe := func(seed uint64) string {
		g := randnet.New(seed, randnet.Mix(seed, randnet.All))
		return randnet.DescribeNetwork(g.Network) + randnet.DescribePolicy(g.Topology, g.Policies(1)[0]) +
			randnet.DescribeChange(g.Topology, g.Changes(g.Rules, 1)[0])
	}
	for seed := range uint64(100) {
		if first := describe(seed); first != describe(seed) || first == describe(seed+1) {
			t.Fatalf("seed %d does not fix the network:\n%s", seed, first)
		}
	}
}

// Random tests prove little unless the changes break each kind of policy, and often break nothing.
func TestChangesBreakEveryAspect(t *testing.T) {
	const seeds = 200
	broken, harmless := map[twin.Aspect]int{}, 0
	var used randnet.Features
	for seed := range uint64(seeds) {
		g := randnet.New(seed, randnet.Mix(seed, randnet.All))
		used |= g.Features
		before := twin.New(g.Network)
		after, err := before.Apply(g.Changes(g.Rules, 5)...)
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		worse := twin.Judge(before, after, g.Policies(4), g.Packets)
		for _, f := range worse.With(twin.Violated) {
			broken[f.Aspect]++
		}
		if len(worse) == 0 {
			harmless++
		}
	}
	if len(broken) != 12 || harmless < seeds/10 || used != randnet.All {
		t.Errorf("broken: %v; harmless: %d of %d; never used: %v", broken, harmless, seeds, randnet.All&^used)
	}
}
