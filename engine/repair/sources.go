package repair

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/overlap"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// sourceMatches returns the addresses of those sources that keep accepts and whose policies speak only of their own.
func (s *session) sourceMatches(t *task, keep func(model.Vertex) bool) []packet.Match {
	var matches []packet.Match
	seen := map[network.Node]bool{}
	for _, a := range t.asks {
		for _, n := range a.sources {
			if seen[n] || !keep(model.Vertex(n)) {
				continue
			}
			for _, address := range s.policies[a.policy].DefaultAddresses(s.topology, packet.IPSrc, n) {
				if m := (packet.Match{}).AndPrefix(packet.IPSrc, address); t.scope.overlaps(m) {
					matches, seen[n] = append(matches, m), true
				}
			}
		}
	}
	return matches
}

// spare makes sure that a plan lets no host through whose packets are dropped on purpose, by limiting it to the
// addresses of the sources at fault if need be. It reports false if that cannot be done.
func (s *session) spare(p *plan) bool {
	p.narrowed = nil
	barred := &model.Goal{Kind: model.Isolate, Sources: p.barred}
	if len(p.barred) == 0 || model.NewJudge(p.Problem).FaultOf(model.Config{On: p.On}, barred) == nil {
		return true
	}
	for _, a := range p.broken {
		if len(a.sources) == 0 || slices.ContainsFunc(a.sources, func(n network.Node) bool {
			return p.failing[n] && len(s.policies[a.policy].DefaultAddresses(s.topology, packet.IPSrc, n)) == 0
		}) {
			return false
		}
	}
	p.narrowed = s.sourceMatches(p.task, func(v model.Vertex) bool { return p.failing[v] })
	for i := range p.orders {
		p.orders[i].Matches = p.narrow(p.orders[i].Matches)
	}
	return len(p.narrowed) > 0
}

func (p *plan) narrow(matches []packet.Match) []packet.Match {
	if len(p.narrowed) == 0 {
		return matches
	}
	var narrowed []packet.Match
	for _, m := range matches {
		for _, source := range p.narrowed {
			if !overlap.Matches(m, source) {
				continue
			}
			terms := source.Terms
			if m.Dst.IsValid() {
				terms = slices.DeleteFunc(slices.Clone(terms), func(t packet.Term) bool { return t.Field == packet.EthType })
			}
			narrowed = append(narrowed, m.And(terms...))
		}
	}
	return narrowed
}
