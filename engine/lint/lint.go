// Package lint finds policies that no forwarding rules could satisfy, alone or in pairs, with every link up.
// What it reports is certain. It does not find everything.
package lint

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/overlap"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// These bound the steps spent on one policy, and on all.
const (
	policyBudget = 30_000_000
	totalBudget  = 10 * policyBudget
)

// Finding is one policy that the topology cannot satisfy, or two that cannot both hold.
type Finding struct {
	Policies []string
	// Reason is one clause about one source and target.
	Reason string
}

// Report is the outcome of [Check].
type Report struct {
	Findings []Finding
	// Incomplete names the policies that were too large to examine in full.
	Incomplete []string
}

// Check examines policies.
func Check(t *network.Topology, policies []policy.Policy) Report {
	var report Report
	l, left := &linter{topology: t}, totalBudget
	for i := range policies {
		p := &policies[i]
		if p.Kind != policy.Reach && p.Kind != policy.Exists && p.Kind != policy.Balance {
			continue // anything else can hold where nothing is forwarded, or is not understood here
		}
		granted := min(policyBudget, left)
		l.budget = granted
		for _, f := range l.examine(p, policies) {
			mirrored := func(o Finding) bool {
				return len(o.Policies) == 2 && len(f.Policies) == 2 && o.Policies[0] == f.Policies[1] && o.Policies[1] == f.Policies[0]
			}
			if !slices.ContainsFunc(report.Findings, mirrored) {
				report.Findings = append(report.Findings, f)
			}
		}
		if left -= granted - l.budget; l.budget <= 0 {
			report.Incomplete = append(report.Incomplete, p.Name)
		}
	}
	return report
}

type linter struct {
	topology *network.Topology
	wiring   *flow.Graph
	budget   int
}

// demand is a policy's need for some packet to get from each of some sources to a target.
type demand struct {
	*policy.Policy
	sources []network.Node
	// target says which packets are in question, and goal where they must go. They differ only for a share.
	target, goal []network.Node
}

func (l *linter) examine(p *policy.Policy, policies []policy.Policy) []Finding {
	demands := l.demands(p)
	own := newWalker(l, p)
	for _, d := range demands {
		if reason := l.impossible(d, own); reason != "" {
			return []Finding{{[]string{p.Name}, reason}}
		}
	}
	var findings []Finding
	for i := 0; i < len(policies) && l.budget > 0; i++ {
		l.budget--
		if other := &policies[i]; other != p {
			if reason := l.contradiction(p, demands, other); reason != "" {
				findings = append(findings, Finding{[]string{p.Name, other.Name}, reason})
			}
		}
	}
	return findings
}

func (l *linter) demands(p *policy.Policy) []demand {
	var demands []demand
	for _, target := range p.Targets() {
		d := demand{Policy: p, target: target, goal: target}
		for _, source := range p.From {
			if l.budget--; l.budget > 0 && !slices.Contains(target, source) && sharePacket(p.Packets(l.topology, source, target), everyPacket) {
				d.sources = append(d.sources, source)
			}
		}
		if p.Kind != policy.Balance && len(target) > 0 {
			demands = append(demands, d)
		}
		for _, share := range p.Shares {
			if d.goal = []network.Node{share.Node}; share.Fraction > p.Tolerance+rounding {
				demands = append(demands, d)
			}
		}
	}
	return demands
}

func (l *linter) impossible(d demand, own *walker) string {
	if stranded := own.stranded(d.sources, d.goal, nil); len(stranded) > 0 {
		if cut := newWalker(l).stranded(stranded, d.goal, nil); len(cut) > 0 {
			return "no links lead " + l.between(cut[0], d.goal)
		}
		if shortest := l.distances(d.goal)[stranded[0]]; d.MaxHops > 0 && d.Filter == nil && shortest > d.MaxHops {
			return fmt.Sprintf("the shortest path %s has %d devices, and max-hops is %d", l.between(stranded[0], d.goal), shortest, d.MaxHops)
		}
		return "no path " + l.between(stranded[0], d.goal) + " can meet its conditions"
	}
	for i := 0; i < len(d.sources) && d.Disjoint > 1 && l.budget > 0; i++ {
		if n := l.disjointPaths(d.sources[i], d.goal, d.Disjoint); n < d.Disjoint {
			return fmt.Sprintf("it asks for %d link-disjoint paths %s, and the links allow %d", d.Disjoint, l.between(d.sources[i], d.goal), n)
		}
	}
	return ""
}

func (l *linter) contradiction(p *policy.Policy, demands []demand, other *policy.Policy) string {
	l.budget -= len(p.From) + len(other.From)
	isSource := l.setOf(other.From)
	if !slices.ContainsFunc(p.From, func(n network.Node) bool { return isSource[n] }) {
		return ""
	}
	var both *walker
	for _, d := range demands {
		if l.budget -= len(d.sources) + len(other.To); l.budget <= 0 {
			break
		}
		d.sources = slices.DeleteFunc(slices.Clone(d.sources), func(n network.Node) bool { return !isSource[n] })
		reason := ""
		switch {
		case other.Kind == policy.Isolate:
			if both == nil {
				both = newWalker(l, p)
			}
			reason = l.isolated(d, other, both)
		case p.Kind == policy.Balance && other.Kind == policy.Balance:
			reason = l.unequalShares(d, other)
		case p.Kind != policy.Balance && (other.Kind == policy.Reach || other.Kind == policy.Constrain):
			if both == nil {
				both = newWalker(l, p, other)
			}
			reason = l.incompatible(d, other, both)
		}
		if reason != "" {
			return reason
		}
	}
	return ""
}

// shared returns the sources from which a packet that must arrive is also in question for another policy and target.
func (l *linter) shared(d demand, other *policy.Policy, target []network.Node) []network.Node {
	return slices.DeleteFunc(slices.Clone(d.sources), func(source network.Node) bool {
		l.budget--
		ours, theirs := d.Packets(l.topology, source, d.target), other.Packets(l.topology, source, target)
		if d.Kind == policy.Exists {
			return !plainlyWithin(ours, theirs)
		}
		return !sharePacket(ours, theirs)
	})
}

func (l *linter) isolated(d demand, other *policy.Policy, own *walker) string {
	forbidden := l.setOf(other.To)
	// A node is not isolated from itself, nor from a target of which it is part.
	d.sources = slices.DeleteFunc(d.sources, func(n network.Node) bool {
		return forbidden[n] && (other.AnyTarget || !l.topology.Node(n).Host)
	})
	if stranded := own.stranded(l.shared(d, other, nil), d.goal, forbidden); len(stranded) > 0 {
		if slices.ContainsFunc(d.goal, func(n network.Node) bool { return !forbidden[n] }) {
			return fmt.Sprintf("%s needs packets to go %s, and every way enters a node that %s forbids", d.Name, l.between(stranded[0], d.goal), other.Name)
		}
		return fmt.Sprintf("%s needs packets to go %s, and %s forbids it", d.Name, l.between(stranded[0], d.goal), other.Name)
	}
	return ""
}

func (l *linter) incompatible(d demand, other *policy.Policy, both *walker) string {
	onlyHosts := !slices.ContainsFunc(d.goal, func(n network.Node) bool { return !l.topology.Node(n).Host })
	for _, target := range other.Targets() {
		if !sameNodes(target, d.goal) && (len(target) > 0 || !onlyHosts) {
			continue
		}
		sources := l.shared(d, other, target)
		if len(sources) > 0 && d.Header != nil && other.Header != nil && d.Filter == nil && other.Filter == nil &&
			!overlap.Matches(*d.Header, *other.Header) {
			return "no header suits both when a packet goes " + l.between(sources[0], d.goal)
		}
		if stranded := both.stranded(sources, d.goal, nil); len(stranded) > 0 {
			return "no path " + l.between(stranded[0], d.goal) + " can meet the conditions of both"
		}
	}
	return ""
}

// rounding keeps the error of floating-point sums from making an accusation.
const rounding = 1e-6

func (l *linter) unequalShares(d demand, other *policy.Policy) string {
	// A device as a target ends the paths, and so changes what enters the nodes after it.
	endsEarly := func(n network.Node) bool { return !l.topology.Node(n).Host }
	if slices.ContainsFunc(d.To, endsEarly) || slices.ContainsFunc(other.To, endsEarly) {
		return ""
	}
	for _, ours := range d.Shares {
		for _, theirs := range other.Shares {
			if ours.Node != theirs.Node || math.Abs(ours.Fraction-theirs.Fraction) <= d.Tolerance+other.Tolerance+rounding {
				continue
			}
			for _, target := range other.Targets() {
				for _, source := range l.shared(d, other, target) {
					if !slices.Contains(target, source) {
						return fmt.Sprintf("they give %s the shares %.3g and %.3g of the same packets from %s",
							l.topology.Node(ours.Node).Name, ours.Fraction, theirs.Fraction, l.topology.Node(source).Name)
					}
				}
			}
		}
	}
	return ""
}

func sameNodes(a, b []network.Node) bool {
	if len(a) == 1 || len(a) != len(b) {
		return slices.Equal(a, b)
	}
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

func (l *linter) setOf(nodes []network.Node) []bool {
	set := make([]bool, l.topology.Nodes())
	for _, n := range nodes {
		set[n] = true
	}
	return set
}

func (l *linter) between(source network.Node, target []network.Node) string {
	const shown = 4
	var names []string
	for _, n := range target[:min(len(target), shown)] {
		names = append(names, l.topology.Node(n).Name)
	}
	if len(target) > shown {
		names = append(names, "the others")
	}
	return "from " + l.topology.Node(source).Name + " to " + strings.Join(names, " or ")
}
