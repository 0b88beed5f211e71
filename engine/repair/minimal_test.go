package repair_test

import (
	"flag"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/internal/twin"
	"github.com/interlock-net/interlock/plugins/solver"
)

var (
	scale     = flag.Int("scale", 1, "multiply the number of random networks by this")
	firstSeed = flag.Uint64("seed", 0, "start the random networks at this seed")
)

// impatient keeps the few hard networks from taking most of a test's time.
var impatient = repair.Methods{Rivals: 255}

// seeds returns a range of about n seeds, or fewer under the race detector.
func seeds(n int) (first, end uint64) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		n = max(n/8, min(n, 20))
	}
	return *firstSeed, *firstSeed + uint64(n**scale)
}

func verifier(tb testing.TB, n network.Network, policies []policy.Policy) *verify.Verifier {
	tb.Helper()
	v := verify.New(n.Topology)
	if err := v.Load(n.Rules); err != nil {
		tb.Fatal(err)
	}
	if err := v.SetPolicies(policies); err != nil {
		tb.Fatal(err)
	}
	return v
}

func cbc(tb testing.TB) repair.Solver {
	tb.Helper()
	testenv.Program(tb, "cbc")
	s, err := solver.Find("cbc")
	if err != nil {
		tb.Fatal(err)
	}
	return s
}

func describe(n network.Network, policies []policy.Policy, r repair.Result) string {
	lines := []string{randnet.DescribeNetwork(n)}
	for _, p := range policies {
		lines = append(lines, randnet.DescribePolicy(n.Topology, p))
	}
	lines = append(lines, fmt.Sprintf("%v at cost %d, minimal %v: %s", r.Verdict, r.Cost(), r.Minimal, r.Reason))
	for _, c := range r.Changes {
		lines = append(lines, randnet.DescribeChange(n.Topology, c))
	}
	return strings.Join(lines, "\n")
}

// compare holds a repair against the twin and the brute force, and reports whether the two costs could be compared.
func compare(t *testing.T, seed uint64, p *puzzle, best int, r repair.Result) bool {
	t.Helper()
	fail := func(layout string, args ...any) {
		t.Helper()
		t.Fatalf("seed %d: %s\n%s", seed, fmt.Sprintf(layout, args...), describe(p.network(), p.policies, r))
	}
	if r.Verdict != repair.Possible {
		if best >= 0 {
			fail("the brute force has a repair of cost %d", best)
		}
		return false
	}
	after, err := twin.New(p.network()).Apply(r.Changes...)
	if err != nil {
		fail("%v", err)
	}
	packets := []packet.Packet{ofSubject}
	if left := twin.Audit(after, p.policies, packets).With(twin.Violated); len(left) > 0 {
		fail("%s", left[0].Describe(p.Topology, packets))
	}
	// The brute force knows nothing of ports of arrival or of copies, which are for where it has no repair or a dearer one.
	finer := slices.ContainsFunc(r.Edges, func(e repair.Edge) bool { return len(e.In) > 0 }) ||
		slices.ContainsFunc(r.Changes, func(c network.Change) bool {
			return c.Rule.Action.Verb == network.All || slices.ContainsFunc(c.Rule.In, func(in network.Port) bool {
				peers := p.Port(in).Peers
				return c.Rule.Action.Verb != network.Drop || len(peers) == 0 || !p.Node(p.Port(peers[0]).Node).Host
			})
		})
	switch {
	case r.Minimal && best >= 0 && r.Cost() > best:
		fail("the brute force has a repair of cost %d", best)
	case !finer && r.Cost() <= deepest && (best < 0 || r.Cost() < best):
		fail("the brute force has no repair that cheap, and found %d", best)
	}
	return r.Minimal && r.Cost() == best && best > 0
}

func TestCostEqualsBruteForce(t *testing.T) {
	t.Parallel()
	first, end := seeds(2000)
	equal, rough, verdicts := 0, 0, map[repair.Verdict]int{}
	for seed := first; seed < end; seed++ {
		p := newPuzzle(seed)
		r := repair.New(verifier(t, p.network(), p.policies), repair.Options{}).With(impatient).All(t.Context())
		limit := shallow
		if r.Verdict == repair.Possible {
			limit = min(r.Cost(), deepest)
		}
		if verdicts[r.Verdict]++; compare(t, seed, p, p.cheapest(limit), r) {
			equal++
		}
		if r.Verdict == repair.Possible && !r.Minimal {
			rough++
		}
	}
	t.Logf("%d networks: %v, %d not proven minimal, %d at the brute force's cost above zero", end-first, verdicts, rough, equal)
	if n := int(end - first); equal < n/3 || rough+verdicts[repair.Undecided] > n/50 {
		t.Error("too few repairs were proven")
	}
}

func TestStagedCostEqualsBruteForce(t *testing.T) {
	t.Parallel()
	first, end := seeds(2000)
	equal, refused := 0, 0
	for seed := first; seed < end; seed++ {
		p := newPuzzle(seed)
		// The write is made to a network that meets its policies, with no host filtered and no weights.
		if p.cheapest(2) < 0 || slices.ContainsFunc(p.hosts, func(h network.Node) bool { return len(p.out(p.solution, h)) == 0 }) ||
			slices.ContainsFunc(p.policies, func(q policy.Policy) bool { return q.Kind == policy.Balance }) {
			continue
		}
		for _, d := range p.devices {
			p.ruleless[d] = p.ruleless[d] && len(p.out(p.solution, d)) == 0
		}
		p.on = p.solution
		v := verifier(t, p.network(), p.policies)
		write, changed := p.write()
		if err := v.Apply(write); err != nil {
			t.Fatal(err)
		}
		if !changed {
			continue
		}
		r := repair.New(v, repair.Options{}).With(impatient).Staged(t.Context())
		if compare(t, seed, p, p.cheapest(min(max(r.Cost(), shallow), deepest)), r) {
			equal++
		}
		if r.Verdict == repair.Impossible {
			if refused++; !r.OnlyUndo {
				t.Errorf("seed %d: undoing the write would help, but the reason is that %s", seed, r.Reason)
			}
		}
	}
	if t.Logf("%d at the brute force's cost above zero, %d refused", equal, refused); equal == 0 || refused == 0 {
		t.Error("too few writes were judged")
	}
}

func TestIntegerProgramEqualsBruteForce(t *testing.T) {
	for name, methods := range map[string]repair.Methods{
		"plain":      plainProgram,
		"sliced":     {NoGraphs: true, NoCompression: true},
		"compressed": {NoGraphs: true, NoSlicing: true},
		"both":       {NoGraphs: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			solveAll(t, cbc(t), methods)
		})
	}
}

func solveAll(t *testing.T, s repair.Solver, methods repair.Methods) {
	first, end := seeds(40)
	equal, options := 0, repair.Options{Solver: s}
	for seed := first; seed < end; seed++ {
		p := newPuzzle(seed)
		best := p.cheapest(shallow)
		if best > 0 && compare(t, seed, p, best, repair.New(verifier(t, p.network(), p.policies), options).With(methods).All(t.Context())) {
			equal++
		}
	}
	if t.Logf("%d networks, %d at the brute force's cost above zero", end-first, equal); equal < int(end-first)/5 {
		t.Error("too few repairs were proven")
	}
}
