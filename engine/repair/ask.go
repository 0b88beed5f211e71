package repair

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// ask is what one policy asks of a class, for one of its targets.
type ask struct {
	policy  int
	sources []network.Node
	target  model.Nodes
	// narrow holds the matches that would part the packets in question from the rest of the class, if there is a rest.
	// The sources' addresses are not among them: a route serves every source alike.
	narrow []packet.Match
}

func (s *session) asks(sc *scope) []ask {
	var asks []ask
	for i := range s.policies {
		p := &s.policies[i]
		if !sc.overlaps(p.Match) {
			continue
		}
		var narrow []packet.Match
		if m := s.splitter(p.Match); sc.straddles(m) {
			narrow = []packet.Match{m}
		}
		if p.Kind == policy.LoopFree || p.Kind == policy.BlackHoleFree || p.Kind == policy.Custom {
			asks = append(asks, ask{policy: i, narrow: narrow})
			continue
		}
		addressed := p.Kind != policy.Isolate && !p.Match.Constrains(packet.IPDst)
		for _, target := range p.Targets() {
			if addressed && len(target) == 1 && s.elsewhere(sc, target[0]) {
				continue
			}
			if a, ok := s.ask(sc, p, target); ok {
				a.policy, a.narrow = i, append(a.narrow, narrow...)
				asks = append(asks, a)
			}
		}
	}
	return asks
}

// splitter returns as much of a match as rules may tell apart.
func (s *session) splitter(m packet.Match) packet.Match {
	if s.options.DestinationOnly {
		return packet.Match{Dst: m.Dst}
	}
	return m
}

// elsewhere is a quick test that a node has addresses, and that the class goes to none of them.
func (s *session) elsewhere(sc *scope, n network.Node) bool {
	addresses := s.topology.Node(n).Addresses
	return sc.cover.IsValid() && len(addresses) > 0 && !slices.ContainsFunc(addresses, sc.cover.Overlaps)
}

func (s *session) ask(sc *scope, p *policy.Policy, target []network.Node) (ask, bool) {
	a := ask{target: nodeSet(target)}
	questioned := []packet.Match{p.Match}
	if addresses := p.DefaultAddresses(s.topology, packet.IPDst, target...); len(addresses) > 0 {
		questioned = nil
		for _, address := range addresses {
			if m := p.Match.AndPrefix(packet.IPDst, address); sc.overlaps(m) {
				if questioned = append(questioned, m); sc.straddles(packet.Match{Dst: m.Dst}) {
					a.narrow = append(a.narrow, packet.Match{Dst: m.Dst})
				}
			}
		}
	}
	fromAnywhere := p.Kind == policy.Isolate || p.Match.Constrains(packet.IPSrc)
	sends := s.sender(sc, questioned)
	a.sources = make([]network.Node, 0, len(p.From))
	for _, source := range p.From {
		if !a.target.Has(int32(source)) && (fromAnywhere || sends(source)) {
			a.sources = append(a.sources, source)
		}
	}
	return a, len(questioned) > 0 && len(a.sources) > 0
}

// sender returns a test of whether some packet of the class, within any of the matches, has a node's own source address.
func (s *session) sender(sc *scope, within []packet.Match) func(network.Node) bool {
	fits := func(address netip.Prefix) bool {
		return slices.ContainsFunc(within, func(m packet.Match) bool { return sc.overlaps(m.AndPrefix(packet.IPSrc, address)) })
	}
	if !slices.ContainsFunc(sc.matches, func(m packet.Match) bool { return m.Constrains(packet.IPSrc) }) {
		v4, v6 := fits(netip.PrefixFrom(netip.IPv4Unspecified(), 0)), fits(netip.PrefixFrom(netip.IPv6Unspecified(), 0))
		fits = func(address netip.Prefix) bool { return address.Addr().Is4() && v4 || address.Addr().Is6() && v6 }
	}
	return func(n network.Node) bool {
		addresses := s.topology.Node(n).Addresses
		return len(addresses) == 0 || slices.ContainsFunc(addresses, fits)
	}
}

func nodeSet(nodes []network.Node) model.Nodes {
	var set model.Nodes
	for _, n := range nodes {
		set = append(set, int32(n))
	}
	slices.Sort(set)
	return set
}

// welcome returns the nodes that the class is meant to reach or to pass.
func (s *session) welcome(asks []ask) model.Nodes {
	var nodes model.Nodes
	for _, a := range asks {
		p := &s.policies[a.policy]
		if p.Kind == policy.Reach {
			nodes = append(nodes, a.target...)
		}
		for _, share := range p.Shares {
			nodes = append(nodes, int32(share.Node))
		}
	}
	slices.Sort(nodes)
	return nodes
}

// goals returns the aspects of an ask that the model can state. The verifier sees to the others.
func (s *session) goals(a ask, g *extract.Graph) []model.Goal {
	p := &s.policies[a.policy]
	base := model.Goal{Policy: a.policy, Target: a.target, Sources: make([]model.Vertex, len(a.sources))}
	for i, n := range a.sources {
		base.Sources[i] = model.Vertex(n)
	}
	var goals []model.Goal
	add := func(kind model.Kind) *model.Goal {
		base.Kind = kind
		goals = append(goals, base)
		return &goals[len(goals)-1]
	}
	switch p.Kind {
	case policy.LoopFree:
		add(model.Acyclic).Sources = g.Origins
	case policy.BlackHoleFree:
		add(model.Whole).Sources = g.Origins
	case policy.Isolate:
		if a.target == nil || g.MayEnter(a.target) {
			add(model.Isolate)
		}
	case policy.Balance:
		goal := add(model.Balance)
		goal.Target, goal.Tolerance = nil, p.Tolerance
		for _, share := range p.Shares {
			goal.Shares = append(goal.Shares, model.Share{Node: int32(share.Node), Fraction: share.Fraction})
		}
	case policy.Reach:
		if add(model.Deliver); p.Disjoint > 1 {
			add(model.Disjoint).Limit = p.Disjoint
		}
	}
	if p.Kind != policy.Reach && p.Kind != policy.Constrain || p.Filter != nil {
		return goals
	}
	if len(p.Via) > 0 {
		goal := add(model.Via)
		for _, waypoint := range p.Via {
			goal.Waypoints = append(goal.Waypoints, nodeSet(waypoint))
		}
	}
	// A path that arrives after more hops than there are places has looped, and could go round again.
	if p.MaxHops > 0 {
		add(model.Hops).Limit = min(p.MaxHops, len(g.Places))
	}
	if p.Shortest && a.target != nil {
		distances := s.distances(a.target)
		byLength := map[int][]model.Vertex{}
		for _, n := range a.sources {
			byLength[distances[n]] = append(byLength[distances[n]], model.Vertex(n))
		}
		for length := range len(distances) + 1 {
			if sources := byLength[length]; sources != nil {
				goal := add(model.Hops)
				goal.Sources, goal.Limit = sources, length
			}
		}
	}
	return goals
}

// distances returns the fewest devices on a path from each node to a target over live links.
func (s *session) distances(target model.Nodes) []int {
	nodes := make([]network.Node, len(target))
	for i, n := range target {
		nodes[i] = network.Node(n)
	}
	return measure.Distances(s.topology, s.verifier.After().PortUp, nodes)
}
