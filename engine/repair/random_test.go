package repair_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

const settledFeatures = randnet.All &^ (randnet.Unknown | randnet.Former)

func randomPolicies(g *randnet.Generator, seed uint64) []policy.Policy {
	if seed%3 == 0 {
		return g.Policies(2)
	}
	kinds := []policy.Kind{policy.LoopFree, policy.Reach, policy.BlackHoleFree, policy.Isolate, policy.Reach}
	return []policy.Policy{g.Plain(kinds[seed%5]), g.Plain(kinds[seed/5%5])}
}

// ways returns the paths of a packet as text.
func ways(s *twin.State, from network.Node, p packet.Packet) []string {
	paths, _ := s.Paths(from, network.NoPort, p)
	var texts []string
	for _, path := range paths {
		text := string(path.End)
		for _, hop := range path.Hops {
			text += fmt.Sprint(hop.Node, hop.Out, hop.Header)
		}
		texts = append(texts, text)
	}
	slices.Sort(texts)
	return slices.Compact(texts)
}

// untouched fails if a packet goes another way although none of its forms is among those that the edges name.
func untouched(g *randnet.Generator, before, after *twin.State, edges []repair.Edge) error {
	named := func(hop twin.Hop) bool {
		return slices.ContainsFunc(edges, func(e repair.Edge) bool {
			return slices.ContainsFunc(e.Packets, func(m packet.Match) bool { return twin.Matches(m, hop.Header) })
		})
	}
	for i := 0; i < len(g.Packets); i += 1 + len(g.Packets)/40 {
		for _, from := range g.Devices {
			paths, complete := before.Paths(from, network.NoPort, g.Packets[i])
			if complete && !slices.ContainsFunc(paths, func(p twin.Path) bool { return slices.ContainsFunc(p.Hops, named) }) &&
				!slices.Equal(ways(before, from, g.Packets[i]), ways(after, from, g.Packets[i])) {
				return fmt.Errorf("%s from %s goes another way", g.Fields.FormatPacket(g.Packets[i]), g.Node(from).Name)
			}
		}
	}
	return nil
}

// Networks with every feature are repaired, as a whole and after a change, and the twin judges the result.
func TestRepairsHoldForTheTwin(t *testing.T) {
	for name, staged := range map[string]bool{"all": false, "staged": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			first, end := seeds(100)
			counts := map[string]int{}
			for seed := first; seed < end; seed++ {
				counts[repairAtRandom(t, seed, staged)]++
			}
			if t.Log(counts); counts["repaired"] < 2*counts["undecided"] || counts["repaired"] == 0 {
				t.Error("too few networks were repaired")
			}
		})
	}
}

func repairAtRandom(t *testing.T, seed uint64, staged bool) string {
	t.Helper()
	g := randnet.New(seed, randnet.Mix(seed, settledFeatures))
	policies := randomPolicies(g, seed)
	v, old := verifier(t, g.Network, policies), twin.New(g.Network)
	changes := g.Changes(old.Rules(), 2)
	broken, err := old.Apply(changes...)
	if err != nil || v.Apply(changes...) != nil {
		t.Fatalf("seed %d: the changes do not apply", seed)
	}
	if !staged {
		v.Commit()
	}
	repairer, rules := repair.New(v, repair.Options{}).With(impatient), v.Stats().Rules
	run := repairer.All
	if staged {
		run = repairer.Staged
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	r := run(ctx)
	fail := func(cause any) {
		t.Helper()
		t.Fatalf("seed %d (%v): %v\n%s", seed, g.Features, cause, describe(network.Network{Topology: g.Topology, Rules: broken.Rules()}, policies, r))
	}
	if v.Stats().Rules != rules || !staged && v.Check().Verdict() == verify.Violated {
		fail("the verifier was not left as it was")
	}
	if r.Verdict == repair.Undecided && testing.Verbose() {
		t.Logf("seed %d (%v): %s", seed, g.Features, r.Reason)
	}
	if r.Verdict != repair.Possible {
		return r.Verdict.String()
	}
	mended, err := broken.Apply(r.Changes...)
	if err != nil {
		fail(err)
	}
	left := twin.Judge(old, mended, policies, g.Packets)
	if !staged {
		left = twin.Audit(mended, policies, g.Packets)
	}
	if left = left.With(twin.Violated); len(left) > 0 {
		fail(left[0].Describe(g.Topology, g.Packets))
	}
	if len(r.Changes) == 0 {
		return "held"
	}
	if !slices.ContainsFunc(policies, func(p policy.Policy) bool { return p.Kind == policy.Balance }) {
		if err := untouched(g, broken, mended, r.Edges); err != nil {
			fail(err)
		}
	}
	return "repaired"
}
