// Package suggest writes down the reachability and isolation that hold in a network, as a first policy file.
package suggest

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// Suggestion is a policy that holds.
type Suggestion struct {
	policy.Policy
	// Destinations, unless empty, takes the place of Match.
	Destinations []netip.Prefix
}

// Result is what holds, and what was tried and does not.
type Result struct {
	Suggestions []Suggestion
	// Notes are a sentence each.
	Notes []string
}

// Policies finds what holds between the hosts of a network or, if it has fewer than two, between all its nodes.
// It replaces the verifier's policies.
func Policies(v *verify.Verifier, progress func(done, total int)) (Result, error) {
	s := &survey{verifier: v, topology: v.Topology(), progress: progress}
	for _, onlyHosts := range []bool{true, false} {
		s.ends = nil
		for n := range network.Node(s.topology.Nodes()) {
			if s.topology.Node(n).Host || !onlyHosts {
				s.ends = append(s.ends, n)
			}
		}
		if len(s.ends) > 1 {
			break
		}
	}
	candidates := []Suggestion{
		{Policy: policy.Policy{Name: "no-loops", Kind: policy.LoopFree}},
		{Policy: policy.Policy{Name: "no-black-holes", Kind: policy.BlackHoleFree}},
	}
	result := s.confirm(append(candidates, s.pairs()...))
	return result, s.err
}

// survey keeps its first error, and finds nothing after it.
type survey struct {
	verifier *verify.Verifier
	topology *network.Topology
	progress func(done, total int)
	ends     []network.Node
	err      error
}

func (s *survey) audit(suggestions []Suggestion) verify.Report {
	var policies []policy.Policy
	for _, suggestion := range suggestions {
		if len(suggestion.Destinations) == 0 {
			policies = append(policies, suggestion.Policy)
		}
		for i, prefix := range suggestion.Destinations {
			p := suggestion.Policy
			p.Name, p.Match.Dst = fmt.Sprintf("%s/%d", p.Name, i+1), prefix
			policies = append(policies, p)
		}
	}
	if s.err == nil {
		s.err = s.verifier.SetPolicies(policies)
	}
	if s.err != nil || len(policies) == 0 {
		return verify.Report{}
	}
	return s.verifier.Audit(s.progress)
}

// holding returns the pairs, of those asked about, for which a kind of policy holds, and the findings on the others.
func (s *survey) holding(kind policy.Kind, asked relation) (relation, []verify.Finding) {
	probes := asked.cover("probe", kind)
	report := s.audit(probes)
	findings := slices.Concat(report.Violations, report.Undecided)
	holds := s.relation(asked.has)
	for _, f := range findings {
		for _, probe := range probes {
			if probe.Name != f.Policy {
				continue
			}
			targets := probe.To
			if f.Target != "" {
				targets = s.nodes([]string{f.Target}, nil)
			}
			for _, source := range s.nodes(f.Sources, probe.From) {
				for _, target := range targets {
					holds.rows[source][target] = false
				}
			}
		}
	}
	return holds, findings
}

func (s *survey) nodes(names []string, otherwise []network.Node) []network.Node {
	var nodes []network.Node
	for _, name := range names {
		if n, ok := s.topology.FindNode(name); ok {
			nodes = append(nodes, n)
		}
	}
	if len(nodes) == 0 {
		return otherwise
	}
	return nodes
}

// pairs gives each pair the strongest statement that is true of it.
func (s *survey) pairs() []Suggestion {
	addressed := s.relation(func(a, b network.Node) bool {
		return len((&policy.Policy{}).Packets(s.topology, a, []network.Node{b})) > 0
	})
	reached, lost := s.holding(policy.Reach, addressed)
	isolated, _ := s.holding(policy.Isolate, s.relation(func(a, b network.Node) bool { return !reached.has(a, b) }))
	partly := s.relation(func(a, b network.Node) bool { return addressed.has(a, b) && !reached.has(a, b) && !isolated.has(a, b) })
	// What starts at a device comes in on no port, so it says little of one whose rules look at ports.
	for _, n := range s.ends {
		if !s.topology.Node(n).Host && s.verifier.After().SeesArrival(n) {
			clear(isolated.rows[n])
		}
	}
	served := s.served(partly, lost)
	sometimes, _ := s.holding(policy.Exists, partly)
	return slices.Concat(reached.cover("reach", policy.Reach), served, sometimes.cover("some-reach", policy.Exists),
		isolated.cover("isolate", policy.Isolate))
}

// served finds prefixes that do arrive at the targets that have no address, and takes those pairs out of partly.
func (s *survey) served(partly relation, lost []verify.Finding) []Suggestion {
	var suggestions []Suggestion
	byTarget := map[string][]verify.Finding{}
	for _, f := range lost {
		byTarget[f.Target] = append(byTarget[f.Target], f)
	}
	for _, target := range s.ends {
		node := s.topology.Node(target)
		sources := slices.DeleteFunc(slices.Clone(s.ends), func(n network.Node) bool { return !partly.has(n, target) })
		if len(node.Addresses) > 0 || len(sources) == 0 {
			continue
		}
		var failing []netip.Prefix
		for _, f := range slices.Concat(byTarget[node.Name], byTarget[""]) {
			if failing = append(failing, f.Destinations...); len(f.Packet) == 0 {
				failing = append(failing, everywhere...)
			}
		}
		prefixes := widestGaps(s.familiesOf(sources), failing)
		if len(prefixes) == 0 {
			continue
		}
		name := fmt.Sprintf("deliver-%d", len(suggestions)+1)
		suggestions = append(suggestions, Suggestion{policy.Policy{Name: name, From: sources, To: []network.Node{target}}, prefixes})
		for _, source := range sources {
			partly.rows[source][target] = false
		}
	}
	return suggestions
}

// familiesOf returns the address spaces from which every one of the sources can send.
func (s *survey) familiesOf(sources []network.Node) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(everywhere), func(space netip.Prefix) bool {
		return slices.ContainsFunc(sources, func(n network.Node) bool {
			addresses := s.topology.Node(n).Addresses
			return len(addresses) > 0 && !slices.ContainsFunc(addresses, space.Overlaps)
		})
	})
}

// confirm checks the candidates as they will be written, and keeps those that hold.
func (s *survey) confirm(candidates []Suggestion) Result {
	var result Result
	report := s.audit(candidates)
	findings := slices.Concat(report.Violations, report.Undecided)
	for _, c := range candidates {
		i := slices.IndexFunc(findings, func(f verify.Finding) bool { return baseName(f.Policy) == c.Name })
		if i < 0 {
			result.Suggestions = append(result.Suggestions, c)
		} else {
			result.Notes = append(result.Notes, fmt.Sprintf("%s is left out, as it does not hold today: %s", c.Name, findings[i].Reason))
		}
	}
	return result
}
