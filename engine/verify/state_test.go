package verify_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// sameRules compares two lists in any order, by what each rule matches and does.
func (q question) sameRules(got, want []network.Rule) error {
	describe := func(rules []network.Rule) (lines []string) {
		for _, r := range rules {
			lines = append(lines, randnet.DescribeChange(q.topology, network.Change{Op: network.Put, Rule: r}))
		}
		slices.Sort(lines)
		return lines
	}
	if a, b := describe(got), describe(want); !slices.Equal(a, b) {
		return fmt.Errorf("got the rules %q, want %q", a, b)
	}
	return nil
}

func (q question) compareView(view flow.State, state *twin.State, p packet.Packet) error {
	rules := state.Rules()
	for port := network.Port(1); int(port) < q.topology.Ports(); port++ {
		node := q.topology.Port(port).Node
		if view.PortUp(port) != state.PortUp(port) || view.NodeUp(node) != state.NodeUp(node) {
			return fmt.Errorf("%s is wrongly up or down", q.topology.PortName(port))
		}
		for _, table := range q.topology.Node(node).Tables {
			want := slices.DeleteFunc(slices.Clone(rules), func(r network.Rule) bool {
				return r.Table != table || len(r.In) > 0 && !slices.Contains(r.In, port) || !twin.Matches(r.Match, p)
			})
			got := view.Matching(table, port, p)
			if !slices.IsSortedFunc(got, func(a, b network.Rule) int { return int(b.Priority) - int(a.Priority) }) {
				return errors.New("the matching rules are out of order")
			}
			if err := q.sameRules(got, want); err != nil {
				return fmt.Errorf("matching %s: %w", q.topology.Fields.FormatPacket(p), err)
			}
			around := packet.Match{}
			if p.Family() != packet.NotIP {
				around.Dst, _ = destination(p).Prefix(destination(p).BitLen() - 1)
			}
			overlapping := slices.DeleteFunc(slices.Collect(view.Overlapping(table, around)), func(r network.Rule) bool {
				return len(r.In) > 0 && !slices.Contains(r.In, port) || !twin.Matches(r.Match, p)
			})
			if err := q.sameRules(overlapping, want); err != nil {
				return fmt.Errorf("overlapping %s: %w", around.Dst, err)
			}
		}
	}
	return nil
}

func TestTwinAgreesOnRulesAndViews(t *testing.T) {
	forScenarios(t, recipe{seeds: 20, allowed: randnet.All, policies: plain()}, func(s scenario) error {
		return s.play(func(m moment) error {
			if got, want := m.Stats().Rules, len(m.after.Rules()); got != want {
				return fmt.Errorf("%d rules are counted, want %d", got, want)
			}
			p := s.Packets[m.step*7%len(s.Packets)]
			return errors.Join(m.sameRules(slices.Collect(m.Rules()), m.after.Rules()),
				m.compareView(m.Before(), m.before, p), m.compareView(m.After(), m.after, p))
		})
	})
}

// A verifier's history must leave no trace: its state is that of one that loaded the same rules at once.
func TestHistoryLeavesNoTrace(t *testing.T) {
	forScenarios(t, recipe{seeds: 30, allowed: randnet.All &^ randnet.Failures, policies: ofKinds(3)}, func(s scenario) error {
		return s.play(func(m moment) error {
			if m.Check(); !m.last {
				return nil
			}
			m.Commit()
			fresh := verify.New(s.Topology)
			if err := errors.Join(fresh.Load(m.after.Rules()), fresh.SetPolicies(m.policies)); err != nil {
				return err
			}
			// A table that has had a rule with no destination may keep more behaviours.
			if got, want := m.Audit(nil), fresh.Audit(nil); got.Verdict() != want.Verdict() || m.Stats().Prefixes != fresh.Stats().Prefixes ||
				!s.hasRuleWithoutDestination() && m.Stats() != fresh.Stats() {
				return fmt.Errorf("with %+v, %s\nbut loaded at once, with %+v, %s", m.Stats(), m.describe(got), fresh.Stats(), m.describe(want))
			}
			for _, r := range m.after.Rules() {
				if err := m.Apply(network.Change{Op: network.Delete, Rule: r}); err != nil {
					return err
				}
			}
			m.Check()
			m.Commit()
			empty := verify.New(s.Topology)
			if err := empty.SetPolicies(m.policies); err != nil || m.Stats() != empty.Stats() {
				return fmt.Errorf("with every rule deleted: %+v, want %+v (%w)", m.Stats(), empty.Stats(), err)
			}
			return nil
		})
	})
}

func (s scenario) hasRuleWithoutDestination() bool {
	without := func(r network.Rule) bool { return r.Match.Dst.Bits() <= 0 }
	return slices.ContainsFunc(s.rules, without) || slices.ContainsFunc(s.steps, func(s step) bool {
		return slices.ContainsFunc(s.changes, func(c network.Change) bool { return without(c.Rule) })
	})
}

func TestRefusedBatchChangesNothing(t *testing.T) {
	forScenarios(t, recipe{seeds: 20, allowed: randnet.All, policies: ofKinds(2)}, func(s scenario) error {
		return s.play(func(m moment) error {
			before := m.describe(m.Check())
			batch := []network.Change{{Op: network.PortDown, Port: 1}, {Op: network.DeviceUp, Device: s.Devices[0]}}
			for i, r := range m.after.Rules() {
				r.Action = &network.Action{}
				batch = append(batch, network.Change{Op: []network.Op{network.Delete, network.Modify}[i%2], Rule: r})
			}
			extra := network.Rule{Table: s.Node(s.Devices[0]).Tables[0], Tag: 99, Action: &network.Action{}}
			for want, ops := range map[error][]network.Op{
				verify.ErrExists:   {network.Insert, network.Insert},
				verify.ErrNotFound: {network.Put, network.Delete, network.Modify},
			} {
				bad := slices.Clone(batch)
				for _, op := range ops {
					bad = append(bad, network.Change{Op: op, Rule: extra})
				}
				if err := m.Apply(bad...); !errors.Is(err, want) {
					return fmt.Errorf("got the error %w, want %w", err, want)
				}
			}
			if after := m.describe(m.Check()); after != before {
				return fmt.Errorf("before the refusal %s\nand after it %s", before, after)
			}
			return m.sameRules(slices.Collect(m.Rules()), m.after.Rules())
		})
	})
}

// conduct is all that may happen to a packet, wherever it starts.
type conduct struct{ before, after map[twin.Step]bool }

func (q question) conduct(p packet.Packet) conduct {
	return conduct{q.before.Steps(p), q.after.Steps(p)}
}

func TestTwinAgreesOnClasses(t *testing.T) {
	forScenarios(t, recipe{seeds: 10, allowed: randnet.All, policies: plain()}, func(s scenario) error {
		matches := randnet.New(1, s.Features)
		return s.play(func(m moment) error {
			scope, apart := packet.Match{}, matches.Match()
			if m.step%3 == 2 {
				scope = matches.Match()
			}
			all, err := m.Classes(scope, apart)
			affected, otherErr := m.Affected(scope, apart)
			if err := errors.Join(err, otherErr); err != nil {
				return err
			}
			conducts := make([]conduct, len(s.Packets))
			for i, p := range s.Packets {
				conducts[i] = m.conduct(p)
			}
			if err := errors.Join(m.compareClasses(all, conducts, scope, apart, true), m.compareClasses(affected, conducts, scope, apart, false)); err != nil {
				return fmt.Errorf("within %s, apart from %s: %w", s.Fields.FormatMatch(scope), s.Fields.FormatMatch(apart), err)
			}
			return nil
		})
	})
}

func (m moment) compareClasses(classes []flow.Class, conducts []conduct, scope, apart packet.Match, all bool) error {
	format, homes := m.topology.Fields.FormatPacket, make([]int, len(m.packets))
	for _, class := range classes {
		matches, listed := class.Matches(1000)
		prefixes, _ := class.Destinations()
		if !class.Contains(class.Packet) || !twin.Matches(scope, class.Packet) {
			return fmt.Errorf("%s is outside its own class or the scope", format(class.Packet))
		}
		want := m.conduct(class.Packet)
		for i, p := range m.packets {
			holders := len(slices.DeleteFunc(slices.Clone(matches), func(m packet.Match) bool { return !twin.Matches(m, p) }))
			switch inside := class.Contains(p); {
			case listed && (holders > 1 || inside != (holders == 1)):
				return fmt.Errorf("%s is in %d matches of the class of %s; in the class: %v", format(p), holders, format(class.Packet), inside)
			case !inside:
			case !m.lists(verify.Finding{Destinations: prefixes}, i):
				return fmt.Errorf("%s is in a class whose destinations are %v", format(p), prefixes)
			case !maps.Equal(conducts[i].before, want.before) || !maps.Equal(conducts[i].after, want.after) ||
				twin.Matches(apart, p) != twin.Matches(apart, class.Packet):
				return fmt.Errorf("%s is unlike %s, and in its class", format(p), format(class.Packet))
			default:
				homes[i]++
			}
		}
	}
	for i, p := range m.packets {
		inScope := twin.Matches(scope, p)
		if homes[i] > 1 || homes[i] == 1 && !inScope || homes[i] == 0 && inScope && (all || !maps.Equal(conducts[i].before, conducts[i].after)) {
			return fmt.Errorf("%s is in %d classes (asking for all: %v)", format(p), homes[i], all)
		}
	}
	return nil
}
