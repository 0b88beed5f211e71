package verify

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// rulebook is the policies, taken apart for checking.
type rulebook struct {
	policies []policy.Policy
	goals    []*goal
	// unbounded has the goals that concern every destination. The others are found by their marks in the store.
	unbounded  []*goal
	invariants []*policy.Policy
}

// charter is what the goals of one policy share.
type charter struct {
	*policy.Policy
	index int
	// sources is sorted. If anyPort is set, a packet may start on any of their ports.
	sources []network.Node
	anyPort bool
	aspects []*aspect
	// doubt finds the packets that meet something unknown, and excess stands for a check that was given up.
	doubt, excess *aspect
}

// goal is a policy for one target, from all its sources.
type goal struct {
	*charter
	id     int
	target symbolic.Target
	// destinations holds the packets in question, unless it is empty.
	destinations []netip.Prefix
}

func (g *goal) startsAt(n network.Node) bool {
	_, found := slices.BinarySearch(g.sources, n)
	return found && !g.target.Has(n)
}

// method is how an aspect is decided.
type method uint8

const (
	mustEnd method = iota
	mustArrive
	mayBeLost
	mayArrive
	mayBeUnknown
	monitored
	// These are measured on the graph of each class.
	disjoint
	balanced
	measurable
	// These speak of all the packets in question together.
	exists
	delivers
	givenUp
)

func (m method) measures() bool   { return m >= disjoint && m <= measurable }
func (m method) collective() bool { return m == exists || m == delivers }

// aspect is a part of a policy that is judged apart, so that failing one is no excuse for failing another.
type aspect struct {
	index   int
	kind    Kind
	method  method
	watches monitor.Aspect
}

var monitoredKinds = map[monitor.Kind]Kind{
	monitor.Via: Bypass, monitor.Follows: Bypass, monitor.MaxHops: TooLong, monitor.Shortest: TooLong,
	monitor.Path: WrongPath, monitor.LTL: Temporal, monitor.Header: WrongHeader,
}

func compile(s *store.Store, policies []policy.Policy) (rulebook, error) {
	book := rulebook{policies: slices.Clone(policies)}
	scopes := newScopes(symbolic.NewSpace(s), s.Topology)
	for i := range book.policies {
		p := &book.policies[i]
		first := len(book.goals)
		err := validate(s.Topology, p)
		if err == nil {
			book.add(s.Topology, p, i)
			if p.Kind == policy.Reach && scopes.vacuous(book.goals[first:]) {
				err = errors.New("no packet is in question, so it would hold whatever the rules: compare its match with the addresses of its hosts")
			}
		}
		if err != nil {
			return rulebook{}, fmt.Errorf("policy %s: %w", p.Name, err)
		}
	}
	return book, nil
}

func validate(t *network.Topology, p *policy.Policy) error {
	nodes := slices.Concat(p.From, p.To, slices.Concat(p.Via...))
	for _, s := range p.Follows {
		nodes = slices.Concat(nodes, s.First, s.Then)
	}
	for _, s := range p.Shares {
		nodes = append(nodes, s.Node)
	}
	matches := []*packet.Match{&p.Match, p.Header, p.Delivers}
	badField := func(term packet.Term) bool { return int(term.Field) >= t.Fields.Len() }
	switch {
	case p.Kind > policy.Custom:
		return fmt.Errorf("%d is not a kind of policy", p.Kind)
	case p.Kind == policy.Custom && p.Invariant == nil:
		return errors.New("it has no invariant")
	case slices.ContainsFunc(nodes, func(n network.Node) bool { return uint(n) >= uint(t.Nodes()) }):
		return errors.New("it names a node that does not exist")
	case slices.ContainsFunc(matches, func(m *packet.Match) bool { return m != nil && slices.ContainsFunc(m.Terms, badField) }):
		return errors.New("it matches a field that does not exist")
	}
	return nil
}

func (b *rulebook) add(t *network.Topology, p *policy.Policy, index int) {
	if p.Kind == policy.Custom {
		b.invariants = append(b.invariants, p)
		return
	}
	c := &charter{Policy: p, index: index, sources: sortedSet(p.From)}
	targets := p.Targets()
	if p.Kind == policy.LoopFree || p.Kind == policy.BlackHoleFree {
		c.sources, c.anyPort, targets = nil, true, [][]network.Node{nil}
		for n := range network.Node(t.Nodes()) {
			if !t.Node(n).Host {
				c.sources = append(c.sources, n)
			}
		}
	}
	c.addAspects()
	for _, target := range targets {
		g := &goal{charter: c, id: len(b.goals), target: sortedSet(target), destinations: p.DefaultAddresses(t, packet.IPDst, target...)}
		if family, bound := store.Bound(p.Match); len(g.destinations) == 0 && bound.Len > 0 {
			g.destinations = []netip.Prefix{bound.In(family)}
		}
		if b.goals = append(b.goals, g); len(g.destinations) == 0 {
			b.unbounded = append(b.unbounded, g)
		}
	}
}

func (c *charter) addAspects() {
	add := func(kind Kind, how method, watches monitor.Aspect) {
		c.aspects = append(c.aspects, &aspect{len(c.aspects), kind, how, watches})
	}
	var none monitor.Aspect
	switch c.Kind {
	case policy.LoopFree:
		add(Loop, mustEnd, none)
	case policy.BlackHoleFree:
		add(BlackHole, mayBeLost, none)
	case policy.Isolate:
		add(Leak, mayArrive, none)
	case policy.Balance:
		add(Unbalanced, balanced, none)
		add(Unknown, measurable, none)
	case policy.Exists:
		add(NoSuchPath, exists, monitor.Aspects(c.Policy)[0])
	default:
		if c.Kind == policy.Reach {
			add(Unreachable, mustArrive, none)
		}
		if c.Kind == policy.Reach && c.Disjoint > 1 {
			add(TooFewPaths, disjoint, none)
		}
		for _, a := range monitor.Aspects(c.Policy) {
			add(monitoredKinds[a.Kind], monitored, a)
		}
		if c.LTL != nil {
			add(Temporal, mustEnd, none)
		}
	}
	if c.Delivers != nil && (c.Kind == policy.Reach || c.Kind == policy.Constrain || c.Kind == policy.Exists) {
		add(WrongHeader, delivers, monitor.Filter(c.Policy))
	}
	c.doubt = &aspect{index: len(c.aspects), kind: Unknown, method: mayBeUnknown}
	c.excess = &aspect{index: len(c.aspects) + 1, kind: Unknown, method: givenUp}
}

func (b *rulebook) marks() [][]netip.Prefix {
	marks := make([][]netip.Prefix, len(b.goals))
	for i, g := range b.goals {
		marks[i] = g.destinations
	}
	return marks
}

func sortedSet(nodes []network.Node) []network.Node {
	return slices.Compact(slices.Sorted(slices.Values(nodes)))
}
