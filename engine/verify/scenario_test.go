package verify_test

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

var (
	seedCount = flag.Uint64("seeds", 0, "how many random networks each test tries, in place of its own number")
	effort    = flag.Uint64("effort", 0, "how many times its own number of random networks each test tries")
	firstSeed = flag.Uint64("seed", 0, "the first seed")
)

// ending is what happens after a step's changes have been staged and judged.
type ending uint8

const (
	commit ending = iota
	undo
	keepStaged
	undoToMark
)

type step struct {
	// policies, if any, replace those in force before the changes are judged.
	policies []policy.Policy
	changes  []network.Change
	ending   ending
}

// scenario is a random network and what is done to it.
type scenario struct {
	*randnet.Generator
	rules    []network.Rule
	policies []policy.Policy
	steps    []step
}

// maxRules keeps a long history from burying its changes under other rules.
const maxRules = 60

// recipe says what a test's scenarios are made of.
type recipe struct {
	seeds    uint64
	allowed  randnet.Features
	always   randnet.Features
	policies func(*randnet.Generator) []policy.Policy
	// steps, unless zero, is the length of the history.
	steps int
	// addressless, unless zero, is the share of the changes that have no destination.
	addressless float64
}

func (r recipe) scenario(seed uint64) scenario {
	features := randnet.Mix(seed, r.allowed) | r.always
	g, random := randnet.New(seed, features), rand.New(rand.NewPCG(seed, 3))
	s := scenario{Generator: g, rules: g.Rules, policies: r.policies(g)}
	g.Addressless = cmp.Or(r.addressless, g.Addressless)
	committed := twin.New(g.Network)
	staged := committed
	// Networks with few classes are quick to judge, and get longer histories.
	for range cmp.Or(r.steps, min(2+300/len(g.Packets), 12)) {
		next := step{
			changes: g.Changes(staged.Rules(), []int{1, 1, 1, 2, 3, 6}[random.IntN(6)]),
			ending:  []ending{commit, commit, commit, undo, keepStaged, undoToMark}[random.IntN(6)],
		}
		if rules := staged.Rules(); len(rules) > maxRules {
			next.changes = nil
			for _, r := range rules[:maxRules/4] {
				next.changes = append(next.changes, network.Change{Op: network.Delete, Rule: r})
			}
		}
		if random.IntN(10+r.steps/10) == 0 {
			next.policies = r.policies(g)
		}
		after, _ := staged.Apply(next.changes...)
		committed, staged = next.ending.outcome(committed, staged, after)
		s.steps = append(s.steps, next)
	}
	return s
}

func (e ending) outcome(committed, marked, after *twin.State) (nowCommitted, nowStaged *twin.State) {
	switch e {
	case commit:
		return after, after
	case undo:
		return committed, committed
	case undoToMark:
		return committed, marked
	default:
		return committed, after
	}
}

func (s scenario) network() network.Network {
	return network.Network{Topology: s.Topology, Rules: s.rules}
}

func (s scenario) String() string {
	lines := []string{fmt.Sprint("features ", s.Features), strings.TrimSpace(randnet.DescribeNetwork(s.network()))}
	describe := func(prefix string, policies []policy.Policy) {
		for _, p := range policies {
			lines = append(lines, prefix+randnet.DescribePolicy(s.Topology, p))
		}
	}
	describe("policy ", s.policies)
	for i, step := range s.steps {
		lines = append(lines, fmt.Sprintf("step %d, then %s:", i+1, [...]string{"commit", "undo", "keep it staged", "undo to its mark"}[step.ending]))
		for _, c := range step.changes {
			lines = append(lines, "  "+randnet.DescribeChange(s.Topology, c))
		}
		describe("  new policy ", step.policies)
	}
	return strings.Join(lines, "\n")
}

// errSenseless is the answer on a scenario that shrinking has spoilt.
var errSenseless = errors.New("the scenario makes no sense")

// forScenarios tests a property on a recipe's scenarios, and shrinks those on which it fails.
func forScenarios(t *testing.T, r recipe, property func(scenario) error) {
	forSeeds(t, r.seeds, r.scenario, property)
}

func forSeeds(t *testing.T, seeds uint64, build func(seed uint64) scenario, property func(scenario) error) {
	t.Parallel()
	switch {
	case *seedCount > 0:
		seeds = *seedCount
	case *effort > 0:
		seeds *= *effort
	case raceDetector:
		seeds = max(1, seeds/5)
	}
	failures := 0
	for seed := *firstSeed; seed < *firstSeed+seeds && failures < 3; seed++ {
		if err := refute(build(seed), property); err != nil {
			failures++
			t.Errorf("%v\nrepeat with: go test ./engine/verify -run '^%s$' -seed %d -seeds 1", err, t.Name(), seed)
		}
	}
}

func attempt(property func(scenario) error, s scenario) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	return property(s)
}

// refute tests a property. If it fails, refute takes away parts of the scenario for as long as it still does,
// unless its history is too long for that.
func refute(s scenario, property func(scenario) error) error {
	failure := attempt(property, s)
	if failure == nil {
		return nil
	}
	for shrunk := len(s.steps) < 100; shrunk; {
		shrunk = false
		for i, variants := 0, s.smaller(); i < len(variants); {
			if err := attempt(property, variants[i]); err != nil && !errors.Is(err, errSenseless) {
				s, failure, shrunk, variants = variants[i], err, true, variants[i].smaller()
			} else {
				i++
			}
		}
	}
	return fmt.Errorf("%w\n%.20000v", failure, s)
}

// smaller returns the scenarios that lack one part of s.
func (s scenario) smaller() (variants []scenario) {
	for _, steps := range reduced(s.steps, smallerSteps) {
		variants = append(variants, scenario{s.Generator, s.rules, s.policies, steps})
	}
	for _, policies := range reduced(s.policies, smallerPolicies) {
		variants = append(variants, scenario{s.Generator, s.rules, policies, s.steps})
	}
	for _, rules := range reduced(s.rules, smallerRules) {
		variants = append(variants, scenario{s.Generator, rules, s.policies, s.steps})
	}
	return variants
}

// reduced returns the lists that lack one member, and then those in which one member is smaller.
func reduced[T any](list []T, smaller func(T) []T) (lists [][]T) {
	for i := range slices.Backward(list) {
		lists = append(lists, slices.Concat(list[:i], list[i+1:]))
	}
	for i := 0; smaller != nil && i < len(list); i++ {
		for _, member := range smaller(list[i]) {
			lists = append(lists, slices.Concat(list[:i], []T{member}, list[i+1:]))
		}
	}
	return lists
}

func smallerSteps(s step) (steps []step) {
	for _, policies := range reduced(s.policies, smallerPolicies) {
		steps = append(steps, step{policies, s.changes, s.ending})
	}
	for _, changes := range reduced(s.changes, smallerChanges) {
		steps = append(steps, step{s.policies, changes, s.ending})
	}
	return steps
}

func smallerChanges(c network.Change) (changes []network.Change) {
	for _, c.Rule = range smallerRules(c.Rule) {
		changes = append(changes, c)
	}
	return changes
}

func smallerRules(r network.Rule) (rules []network.Rule) {
	if r.Action == nil {
		return nil
	}
	if len(r.Former) > 0 && r.Action.Verb != network.Absent {
		rules = append(rules, r)
		rules[0].Former = nil
	}
	for _, r.Action = range smallerActions(r.Action) {
		rules = append(rules, r)
	}
	return rules
}

func smallerActions(a *network.Action) (actions []*network.Action) {
	if len(a.Edits) > 0 {
		plain := *a
		plain.Edits = nil
		actions = append(actions, &plain)
	}
	for _, branches := range reduced(a.Branches, smallerActions) {
		fewer := *a
		fewer.Branches = branches
		actions = append(actions, &fewer)
	}
	return actions
}

func smallerPolicies(p policy.Policy) (policies []policy.Policy) {
	without := func(present bool, remove func(*policy.Policy)) {
		if smaller := p; present {
			remove(&smaller)
			policies = append(policies, smaller)
		}
	}
	for _, from := range reduced(p.From, nil) {
		without(len(from) > 0, func(p *policy.Policy) { p.From = from })
	}
	for _, to := range reduced(p.To, nil) {
		without(len(to) > 0, func(p *policy.Policy) { p.To = to })
	}
	without(p.Via != nil, func(p *policy.Policy) { p.Via = nil })
	without(p.Follows != nil, func(p *policy.Policy) { p.Follows = nil })
	without(p.MaxHops > 0, func(p *policy.Policy) { p.MaxHops = 0 })
	without(p.Shortest, func(p *policy.Policy) { p.Shortest = false })
	without(p.Path != nil, func(p *policy.Policy) { p.Path = nil })
	without(p.LTL != nil, func(p *policy.Policy) { p.LTL = nil })
	without(p.Header != nil, func(p *policy.Policy) { p.Header = nil })
	without(p.Filter != nil, func(p *policy.Policy) { p.Filter = nil })
	without(p.Disjoint > 0, func(p *policy.Policy) { p.Disjoint = 0 })
	without(p.Delivers != nil, func(p *policy.Policy) { p.Delivers = nil })
	return policies
}
