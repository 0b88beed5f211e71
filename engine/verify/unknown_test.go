package verify_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// supposing returns a state in which each device's Unknown actions send to one of its ports.
func (q question) supposing(s *twin.State, guess int) *twin.State {
	var replace func(a *network.Action, ports []network.Port) *network.Action
	replaceAll := func(actions []*network.Action, ports []network.Port) (replaced []*network.Action) {
		for _, a := range actions {
			replaced = append(replaced, replace(a, ports))
		}
		return replaced
	}
	replace = func(a *network.Action, ports []network.Port) *network.Action {
		known := *a
		if known.Branches = replaceAll(a.Branches, ports); a.Verb == network.Unknown {
			known.Verb, known.Port = network.Output, ports[guess%len(ports)]
		}
		return &known
	}
	for _, r := range s.Rules() {
		ports := q.topology.Node(q.topology.Table(r.Table).Device).Ports
		r.Action, r.Former = replace(r.Action, ports), replaceAll(r.Former, ports)
		s, _ = s.Apply(network.Change{Op: network.Put, Rule: r})
	}
	return s
}

// A change that is said to hold must do so whichever port the Unknown actions turn out to send to.
func TestTwinAgreesWhateverUnknownActionsDo(t *testing.T) {
	allowed := routing | randnet.Rewrites | randnet.Tables | randnet.Former | randnet.Arrival
	forScenarios(t, recipe{seeds: 12, steps: 20, allowed: allowed, always: randnet.Unknown, policies: ofKinds(3)}, func(s scenario) error {
		return s.play(func(m moment) error {
			report := m.Check()
			found := slices.Concat(report.Violations, report.Undecided)
			for guess := range 2 {
				before, after := m.supposing(m.before, m.step+guess), m.supposing(m.after, m.step+guess)
				for _, c := range twin.Judge(before, after, m.policies, m.packets).With(twin.Violated) {
					if !slices.ContainsFunc(found, func(f verify.Finding) bool { return f.Policy == c.Policy }) {
						return fmt.Errorf("if Unknown sends to port number %d, counted round from 0, %s\n%s",
							m.step+guess, c.Describe(m.topology, m.packets), m.describe(report))
					}
				}
			}
			return nil
		})
	})
}
