package verify_test

import (
	"fmt"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// moment is a verifier with the twin's account of its states.
type moment struct {
	question
	*verify.Verifier
	// step is 0 just after loading.
	step int
	last bool
}

// play runs a scenario, and calls inspect after loading it and with each step's changes staged.
func (s scenario) play(inspect func(moment) error) error {
	v, state := verify.New(s.Topology), twin.New(s.network())
	m := moment{Verifier: v, question: question{s.Topology, state, state, s.policies, s.Packets, false}, last: len(s.steps) == 0}
	if err := v.Load(s.rules); err != nil {
		return err
	}
	if err := v.SetPolicies(s.policies); err != nil {
		return fmt.Errorf("%w: %w", errSenseless, err)
	}
	if err := inspect(m); err != nil {
		return fmt.Errorf("after loading: %w", err)
	}
	for i, step := range s.steps {
		marked, mark := m.after, v.Mark()
		after, err := marked.Apply(step.changes...)
		if err != nil {
			return fmt.Errorf("%w: %w", errSenseless, err)
		}
		m.after, m.step, m.last = after, i+1, i+1 == len(s.steps)
		if err := v.Apply(step.changes...); err != nil {
			return fmt.Errorf("step %d: %w", m.step, err)
		}
		if len(step.policies) > 0 {
			if m.policies, err = step.policies, v.SetPolicies(step.policies); err != nil {
				return fmt.Errorf("%w: %w", errSenseless, err)
			}
		}
		if err := inspect(m); err != nil {
			return fmt.Errorf("step %d: %w", m.step, err)
		}
		m.before, m.after = step.ending.outcome(m.before, marked, after)
		switch step.ending {
		case commit:
			v.Commit()
		case undo:
			v.Undo()
		case undoToMark:
			v.UndoTo(mark)
		case keepStaged:
		}
	}
	return nil
}

func (m moment) audit() error {
	m.before = nil
	if err := m.compare(m.Audit(nil)); err != nil {
		return fmt.Errorf("audit: %w", err)
	}
	return nil
}

func verdictsAgree(s scenario) error {
	return s.play(func(m moment) error {
		if m.step == 0 {
			return m.audit()
		}
		if err := m.compare(m.Check()); err != nil {
			return fmt.Errorf("check: %w", err)
		}
		if m.last {
			return m.audit()
		}
		return nil
	})
}

func ofKinds(n int, kinds ...policy.Kind) func(*randnet.Generator) []policy.Policy {
	return func(g *randnet.Generator) []policy.Policy { return g.Policies(n, kinds...) }
}

func plain(kinds ...policy.Kind) func(*randnet.Generator) []policy.Policy {
	return func(g *randnet.Generator) (policies []policy.Policy) {
		for _, kind := range kinds {
			policies = append(policies, g.Plain(kind))
		}
		return policies
	}
}

const (
	understood = randnet.All &^ randnet.Unknown
	// routing is what a network of plain routers has.
	routing = randnet.IPv6 | randnet.ECMP | randnet.Copies | randnet.NoHairpin | randnet.Failures | randnet.OddLinks
	editing = randnet.Rewrites | randnet.Translation | randnet.Reflection | randnet.Stacks | randnet.Moves | randnet.Scratch
)

var basics = plain(policy.LoopFree, policy.BlackHoleFree, policy.Reach, policy.Isolate)

func TestTwinAgreesOnVerdicts(t *testing.T) {
	for name, r := range map[string]recipe{
		"routing":     {seeds: 10, allowed: routing, policies: basics},
		"loops":       {seeds: 10, allowed: understood, policies: ofKinds(1, policy.LoopFree)},
		"holes":       {seeds: 10, allowed: understood, policies: ofKinds(1, policy.BlackHoleFree)},
		"delivery":    {seeds: 20, allowed: understood, policies: plain(policy.Reach, policy.Isolate)},
		"edits":       {seeds: 10, allowed: editing | randnet.Masks | randnet.Addresses, always: randnet.Rewrites, policies: basics},
		"in-flight":   {seeds: 10, allowed: understood, always: randnet.Former, policies: ofKinds(3)},
		"unknown":     {seeds: 10, allowed: randnet.All, always: randnet.Unknown, policies: ofKinds(3)},
		"constraints": {seeds: 30, allowed: understood, always: randnet.ECMP, policies: ofKinds(3, policy.Reach, policy.Constrain)},
		"exists":      {seeds: 15, allowed: understood, always: randnet.ECMP, policies: ofKinds(2, policy.Exists)},
		"shares":      {seeds: 10, allowed: understood, always: randnet.ECMP, policies: ofKinds(2, policy.Balance)},
	} {
		t.Run(name, func(t *testing.T) { forScenarios(t, r, verdictsAgree) })
	}
}

func shortestPaths(g *randnet.Generator) []policy.Policy {
	return []policy.Policy{{
		Name: "shortest", Kind: policy.Constrain, From: g.Hosts, To: g.Hosts, Constraints: policy.Constraints{Shortest: true},
	}}
}

// With few features there are few classes, so histories can be longer, and one fault does not hide behind another.
func TestTwinAgreesOnFeaturesAlone(t *testing.T) {
	everywhere := plain(policy.LoopFree, policy.BlackHoleFree)
	for name, r := range map[string]recipe{
		"tables":   {always: randnet.Tables, allowed: randnet.Scratch, policies: everywhere},
		"watch":    {always: randnet.Watch | randnet.Failures, policies: basics},
		"arrival":  {always: randnet.Arrival, allowed: randnet.NoHairpin | randnet.OddLinks, policies: basics},
		"copies":   {always: randnet.Copies | randnet.ECMP, allowed: randnet.OddLinks, policies: ofKinds(3, policy.Reach)},
		"filters":  {always: randnet.Ranges, allowed: randnet.Rewrites | randnet.Ties | randnet.Former | randnet.Arrival | randnet.Tables | randnet.NotIP, addressless: 0.8, policies: ofKinds(2)},
		"nat":      {always: randnet.Rewrites, allowed: randnet.Masks | randnet.Translation | randnet.Former | randnet.Failures, policies: ofKinds(3)},
		"shortest": {always: randnet.Failures, allowed: randnet.ECMP, policies: shortestPaths},
	} {
		r.seeds, r.steps = 4, 40
		t.Run(name, func(t *testing.T) { forScenarios(t, r, verdictsAgree) })
	}
}

func FuzzTwinAgreesOnVerdicts(f *testing.F) {
	f.Add(uint64(1 << 32))
	f.Fuzz(func(t *testing.T, seed uint64) {
		if err := refute(recipe{allowed: randnet.All, policies: ofKinds(3)}.scenario(seed), verdictsAgree); err != nil {
			t.Error(err)
		}
	})
}

func TestTwinAgreesOnBlameByPacket(t *testing.T) {
	// This blame is for replays, which have no former actions.
	forScenarios(t, recipe{seeds: 15, allowed: understood &^ randnet.Former, policies: ofKinds(3)}, func(s scenario) error {
		return s.play(func(m moment) error {
			m.byPacket = true
			return m.compare(m.Judge(verify.ByPacket))
		})
	})
}

// Other tests check after every step. Here the verifier must catch up with changes that it never judged.
func TestTwinAgreesAfterUncheckedCommits(t *testing.T) {
	forScenarios(t, recipe{seeds: 20, allowed: understood, policies: ofKinds(3)}, func(s scenario) error {
		return s.play(func(m moment) error {
			if m.step%4 == 1 || m.last {
				return m.compare(m.Check())
			}
			return nil
		})
	})
}

func TestTwinAgreesOnTraces(t *testing.T) {
	forScenarios(t, recipe{seeds: 15, allowed: randnet.All, policies: plain()}, func(s scenario) error {
		return s.play(func(m moment) error {
			for i := m.step; i < len(s.Packets); i += 1 + len(s.Packets)/6 {
				for from := range network.Node(s.Nodes()) {
					if err := m.compareTrace(from, i); err != nil {
						return fmt.Errorf("%s from %s: %w", s.Fields.FormatPacket(s.Packets[i]), m.name(from), err)
					}
				}
			}
			return nil
		})
	})
}

func (m moment) compareTrace(from network.Node, index int) error {
	paths, complete := m.after.Paths(from, network.NoPort, m.packets[index])
	want, got := map[twin.End]bool{}, map[twin.End]bool{}
	for _, path := range paths {
		want[path.End] = true
	}
	trace := m.Trace(from, network.NoPort, m.packets[index])
	for _, path := range trace.Paths {
		if _, ok := m.after.Allows(twinHops(path)); !ok {
			return fmt.Errorf("it cannot go %v", path)
		}
		got[twin.End(path.Fate)] = true
	}
	if complete && (fmt.Sprint(got) != fmt.Sprint(want) || !want[twin.Looped] && !trace.Truncated && len(paths) != len(trace.Paths)) {
		return fmt.Errorf("%d paths end as %v, want %d as %v", len(trace.Paths), got, len(paths), want)
	}
	return nil
}
