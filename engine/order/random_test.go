package order_test

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/flightsim"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/reroute"
	"github.com/interlock-net/interlock/internal/twin"
)

var (
	seeds     = flag.Uint64("seeds", 30, "how many random networks of each sort to try")
	firstSeed = flag.Uint64("seed", 0, "the first seed")
)

// trial is a random update, small enough to judge each of its states. A state is a set of units.
type trial struct {
	*reroute.Problem
	changes []network.Change
	units   [][]network.Change
	holds   func(state uint) bool
	// doubtful is set if the verifier may be undecided about a state, and inFlux if rules have former actions.
	doubtful, inFlux bool
}

func (tr *trial) all() uint { return 1<<len(tr.units) - 1 }

func (tr *trial) changesOf(state uint) (changes []network.Change) {
	for i, unit := range tr.units {
		if state>>i&1 == 1 {
			changes = append(changes, unit...)
		}
	}
	return changes
}

func (tr *trial) twinOf(state uint) *twin.State {
	return must(twin.New(tr.Old).Apply(tr.changesOf(state)...))
}

// randomRules changes a few rules of a network with any features. The verifier judges, since the twin would take too long.
func randomRules(seed uint64, features randnet.Features, byDevice bool) *trial {
	g := randnet.New(seed, randnet.Mix(seed, features))
	tr := &trial{Problem: &reroute.Problem{Old: g.Network, Packets: g.Packets}, inFlux: g.Features.Has(randnet.Former)}
	var events []network.Change
	for _, c := range g.Changes(g.Rules, 10) {
		if c.Op <= network.Delete && !slices.ContainsFunc(events, func(d network.Change) bool { return twin.SameRule(c.Rule, d.Rule) }) && len(tr.changes) < 7 {
			tr.changes = append(tr.changes, c)
		}
		events = append(events, c)
	}
	tr.units = flightsim.Units(g.Topology, tr.changes, byDevice)
	v := verifierOf(g.Network, nil)
	tr.holds = func(state uint) bool {
		defer v.Undo()
		check(v.Apply(tr.changesOf(state)...))
		return v.Check().Verdict() == verify.Holds
	}
	// Policies that some first or last step breaks make the order matter.
	for _, p := range g.Policies(40) {
		if v.SetPolicies([]policy.Policy{p}) != nil || len(tr.Policies) == 4 || !tr.holds(tr.all()) {
			continue
		}
		for i := range tr.units {
			if !tr.holds(1<<i) || !tr.holds(tr.all()&^(1<<i)) {
				tr.Policies, tr.doubtful = append(tr.Policies, p), tr.doubtful || p.Kind == policy.Balance
				break
			}
		}
	}
	check(v.SetPolicies(tr.Policies))
	tr.doubtful = tr.doubtful || g.Features.Has(randnet.Unknown)
	return tr
}

// randomPaths moves flows with nested prefixes onto random paths, with shortcuts by ECMP or copies. The twin judges.
func randomPaths(seed uint64, byDevice bool) *trial {
	rng, p := rand.New(rand.NewPCG(seed, 0)), reroute.NewProblem()
	inner := strings.Fields("a b c d e f")
	flows := 1 + rng.IntN(2)
	if inner = inner[:6-2*(flows-1)]; !byDevice && flows == 2 {
		inner = inner[:3]
	}
	fork := []func(...network.Port) *network.Action{network.Forward, network.Forward, network.Copy}[rng.IntN(3)]
	for flow := range flows {
		dst := netip.PrefixFrom(netip.AddrFrom4([4]byte{10}), 24-flow)
		p.Packets = append(p.Packets, packet.Packet{packet.IPv4.EthType(), packet.Addr(netip.AddrFrom4([4]byte{10, 0, byte(flow)}))})
		for _, side := range []*network.Network{&p.Old, &p.New} {
			rng.Shuffle(len(inner), func(i, j int) { inner[i], inner[j] = inner[j], inner[i] })
			hops := slices.Concat(path("s"), inner[rng.IntN(3):], path("t"))
			for i := range hops[1:] {
				rule := p.Route(dst, hops[i], hops[i+1])
				if later := hops[i+2:]; len(later) > 0 && rng.IntN(4) == 0 {
					rule.Action = fork(rule.Action.Port, p.Link(hops[i], later[rng.IntN(len(later))]))
				}
				side.Rules = append(side.Rules, rule)
			}
		}
	}
	one := func() string { return inner[rng.IntN(len(inner))] }
	p.Nodes(inner...)
	for i := range 10 {
		wanted := policy.Policy{Name: fmt.Sprint(i), From: p.Nodes("s"), To: p.Nodes("t"), Match: p.Old.Rules[rng.IntN(len(p.Old.Rules))].Match}
		switch rng.IntN(12) {
		case 0:
			wanted = policy.Policy{Name: wanted.Name, Kind: policy.LoopFree}
		case 1:
			wanted = policy.Policy{Name: wanted.Name, Kind: policy.BlackHoleFree}
		case 2:
			wanted.Kind, wanted.From, wanted.To = policy.Isolate, p.Nodes(one()), p.Nodes(one(), "s")
		case 3, 4:
			wanted.Via = [][]network.Node{p.Nodes(one(), one()), p.Nodes(one(), one())}[:1+rng.IntN(2)]
		case 5:
			wanted.MaxHops = len(inner) + rng.IntN(2)
		case 6:
			wanted.LTL = must(policy.ParseFormula(fmt.Sprintf("G (at(%s) -> F at(%s))", one(), one()), p.Old.Topology, nil))
		case 7:
			wanted.Kind, wanted.Via = policy.Constrain, [][]network.Node{p.Nodes(one())}
		case 8:
			wanted.Kind, wanted.Via = policy.Exists, [][]network.Node{p.Nodes(one())}
		case 9:
			wanted.Disjoint = 2
		}
		holdsIn := func(n network.Network) bool {
			return len(twin.Audit(twin.New(n), []policy.Policy{wanted}, p.Packets)) == 0
		}
		if len(p.Policies) < 1+int(seed/2%3) && holdsIn(p.Old) && holdsIn(p.New) {
			p.Policies = append(p.Policies, wanted)
		}
	}
	tr := &trial{Problem: p, changes: changesBetween(p)}
	tr.units = flightsim.Units(p.Old.Topology, tr.changes, byDevice)
	tr.holds = func(state uint) bool {
		failures := twin.Audit(tr.twinOf(state), p.Policies, p.Packets)
		if len(failures) > 0 && len(failures.With(twin.Violated)) == 0 {
			// The twin cannot tell when paths go round a cycle.
			rules := network.Network{Topology: p.Old.Topology, Rules: tr.twinOf(state).Rules()}
			return verifierOf(rules, p.Policies).Audit(nil).Verdict() == verify.Holds
		}
		return len(failures) == 0
	}
	return tr
}

// bruteForce returns a test of every subset of a round, and the fewest rounds, or 0 if there is no plan.
func (tr *trial) bruteForce() (safe func(done, round uint) bool, rounds int) {
	holds := make([]bool, tr.all()+1)
	for state := range holds {
		holds[state] = tr.holds(uint(state))
	}
	safe = func(done, round uint) bool {
		part := round
		for part > 0 && holds[done|part] {
			part = (part - 1) & round
		}
		return part == 0
	}
	distance := map[uint]int{0: 0}
	for queue := []uint{0}; len(queue) > 0; queue = queue[1:] {
		done, left := queue[0], tr.all()&^queue[0]
		for round := left; round > 0; round = (round - 1) & left {
			if _, seen := distance[done|round]; !seen && safe(done, round) {
				distance[done|round], queue = distance[done]+1, append(queue, done|round)
			}
		}
	}
	return safe, distance[tr.all()]
}

// meetsADeviceTwice reports whether a packet can, and not just in a forbidden loop. Then it may see a device
// both old and new, which no single state shows.
func (tr *trial) meetsADeviceTwice() bool {
	for state := range tr.all() + 1 {
		if !tr.holds(state) {
			continue
		}
		twinState := tr.twinOf(state)
		for from := range network.Node(tr.Old.Nodes()) {
			for _, p := range tr.Packets {
				paths, _ := twinState.Paths(from, network.NoPort, p)
				if slices.ContainsFunc(paths, repeatsANode) {
					return true
				}
			}
		}
	}
	return false
}

func repeatsANode(path twin.Path) bool {
	for i, hop := range path.Hops {
		if slices.ContainsFunc(path.Hops[:i], func(h twin.Hop) bool { return h.Node == hop.Node }) {
			return true
		}
	}
	return false
}

func (tr *trial) String() string {
	lines := []string{randnet.DescribeNetwork(tr.Old)}
	for _, c := range tr.changes {
		lines = append(lines, randnet.DescribeChange(tr.Old.Topology, c))
	}
	for _, p := range tr.Policies {
		lines = append(lines, randnet.DescribePolicy(tr.Old.Topology, p))
	}
	return strings.Join(lines, "\n")
}

// judge returns what is wrong with a plan, if anything, and a name for the case.
func (tr *trial) judge(plan order.Plan) (fault, name string) {
	safe, want := tr.bruteForce()
	name = fmt.Sprintf("%s in %d for %d", plan.Outcome, len(plan.Rounds), want)
	done := uint(0)
	for i, round := range plan.Rounds {
		set := uint(0)
		for _, position := range round.Positions {
			set |= 1 << slices.IndexFunc(tr.units, func(unit []network.Change) bool {
				return slices.ContainsFunc(unit, func(c network.Change) bool { return twin.SameRule(c.Rule, tr.changes[position].Rule) })
			})
		}
		if set&done != 0 || !safe(done, set) {
			return fmt.Sprintf("round %d is not safe", i+1), name
		}
		done |= set
	}
	switch undecided := plan.Outcome == order.Undecided; {
	case plan.Outcome == order.Planned && done != tr.all():
		fault = "the plan leaves changes out"
	case len(plan.Rounds) == want && (plan.Outcome == order.Planned || plan.Outcome == order.Impossible), undecided && tr.doubtful:
	case strings.Contains(plan.Reason, "confirm") || !tr.meetsADeviceTwice():
		fault = name
	}
	return fault, name
}

func (tr *trial) simulate(plan order.Plan) string {
	if plan.Outcome != order.Planned || tr.inFlux {
		return ""
	}
	sim := flightsim.New(tr.Old, tr.Policies, tr.Packets, 0)
	sim.ExcuseFaults()
	for range 10 / thinning {
		if check(sim.Play(roundsOf(tr.Old.Topology, plan))); len(sim.Violations()) > 0 {
			return "in flight: " + sim.Violations()[0].String()
		}
		sim.Restart()
	}
	return ""
}

func TestRandomNetworksAgainstBruteForce(t *testing.T) {
	for name, newTrial := range map[string]func(seed uint64, byDevice bool) *trial{
		"paths": randomPaths,
		"rules": func(seed uint64, byDevice bool) *trial {
			return randomRules(seed, randnet.All&^randnet.Unknown&^randnet.Former, byDevice)
		},
		"flux": func(seed uint64, byDevice bool) *trial { return randomRules(seed, randnet.All, byDevice) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tally := map[string]int{}
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				granularity := order.ByDevice + order.Granularity(seed%2)
				tr := newTrial(seed, granularity == order.ByDevice)
				if len(tr.Policies) == 0 {
					continue
				}
				plan := must(order.Changes(t.Context(), verifierOf(tr.Old, tr.Policies), tr.changes, order.Options{Granularity: granularity}))
				fault, name := tr.judge(plan)
				if fault = cmp.Or(fault, tr.simulate(plan)); fault != "" {
					t.Errorf("seed %d: %s: %s\n%s", seed, fault, summary(tr.Old.Topology, plan), tr)
				}
				tally[name]++
			}
			if t.Log(tally); tally["planned in 2 for 2"] == 0 {
				t.Error("no update needed an order")
			}
		})
	}
}
