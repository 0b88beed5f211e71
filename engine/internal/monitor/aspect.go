package monitor

import (
	"fmt"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// Scope says which paths an aspect speaks of.
type Scope uint8

// The scopes.
const (
	// Arriving paths end at the target.
	Arriving Scope = iota
	// Stray paths end elsewhere: dropped, lost, or at another host. Only LTL speaks of them.
	Stray
)

// Kind is the constraint that an aspect comes from.
type Kind uint8

// The kinds of aspect.
const (
	Via Kind = iota
	Follows
	MaxHops
	Shortest
	Path
	LTL
	Header
	// Conjunction is violated by every path that its filter does not match or that fails any constraint.
	Conjunction
)

// Aspect is a part of a policy's constraints that is judged apart from the others.
type Aspect struct {
	Kind  Kind
	Scope Scope

	asks policy.Constraints
}

// Aspects splits a policy's constraints: each succession and each outermost LTL conjunct stands alone.
// A path that the policy's filter does not match violates none of them.
// A [policy.Exists] has one aspect, a [Conjunction].
func Aspects(p *policy.Policy) []Aspect {
	if p.Kind == policy.Exists {
		return []Aspect{{Kind: Conjunction, asks: p.Constraints}}
	}
	var aspects []Aspect
	add := func(kind Kind, scope Scope, asks policy.Constraints) {
		asks.Filter = p.Filter
		aspects = append(aspects, Aspect{kind, scope, asks})
	}
	if len(p.Via) > 0 {
		add(Via, Arriving, policy.Constraints{Via: p.Via})
	}
	for i := range p.Follows {
		add(Follows, Arriving, policy.Constraints{Follows: p.Follows[i : i+1]})
	}
	if p.MaxHops > 0 {
		add(MaxHops, Arriving, policy.Constraints{MaxHops: p.MaxHops})
	}
	if p.Shortest {
		add(Shortest, Arriving, policy.Constraints{Shortest: true})
	}
	if p.Path != nil {
		add(Path, Arriving, policy.Constraints{Path: p.Path})
	}
	if p.LTL != nil {
		for _, conjunct := range p.LTL.Conjuncts() {
			add(LTL, Arriving, policy.Constraints{LTL: conjunct})
			add(LTL, Stray, policy.Constraints{LTL: conjunct})
		}
	}
	if p.Header != nil {
		add(Header, Arriving, policy.Constraints{Header: p.Header})
	}
	return aspects
}

// Filter returns the aspect that is violated by exactly the paths that the policy's filter, if any, does not match.
func Filter(p *policy.Policy) Aspect {
	return Aspect{Kind: Conjunction, asks: policy.Constraints{Filter: p.Filter}}
}

// NeedsDistance reports whether [New] needs a distance function for the aspect.
func (a Aspect) NeedsDistance() bool { return a.asks.Shortest }

// Reason is one clause about a violating path.
func (m *Monitor) Reason() string {
	t, asks := m.topology, m.aspect.asks
	switch m.aspect.Kind {
	case Via:
		waypoints := make([]string, len(asks.Via))
		for i, nodes := range asks.Via {
			waypoints[i] = anyOf(t, nodes)
		}
		return "it does not pass " + strings.Join(waypoints, ", then ")
	case Follows:
		return anyOf(t, asks.Follows[0].First) + " is not immediately followed by " + anyOf(t, asks.Follows[0].Then)
	case MaxHops:
		if asks.MaxHops == 1 {
			return "it passes more than 1 device"
		}
		return fmt.Sprintf("it passes more than %d devices", asks.MaxHops)
	case Shortest:
		return "it does not take a shortest path"
	case Path:
		return "its path does not match " + asks.Path.String()
	case LTL:
		return "its path does not satisfy " + asks.LTL.String()
	case Header:
		return "it arrives with a header outside " + t.Fields.FormatMatch(*asks.Header)
	default:
		return "its path does not meet every condition"
	}
}

func anyOf(t *network.Topology, nodes []network.Node) string {
	const shown = 4
	var names []string
	for _, n := range nodes[:min(len(nodes), shown)] {
		names = append(names, t.Node(n).Name)
	}
	if len(nodes) > shown {
		names = append(names, fmt.Sprintf("%d more", len(nodes)-shown))
	}
	return strings.Join(names, " or ")
}
