package repair

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/rules"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// independent returns plans that do not depend on one another: those that touch no other class or, failing those,
// some that touch different ones.
func independent(plans []*plan) []*plan {
	var direct, apart []*plan
	for _, p := range plans {
		switch {
		case len(p.orders) == 0:
		case !p.entangled():
			direct = append(direct, p)
		case !slices.ContainsFunc(apart, p.touches):
			apart = append(apart, p)
		}
	}
	if len(direct) > 0 {
		return direct
	}
	return apart
}

func (s *session) assemble(plans []*plan) Result {
	result := Result{Verdict: Possible, Minimal: true}
	var orders []extract.Order
	result.Edges = edgesOf(plans)
	for _, p := range plans {
		orders = append(orders, p.orders...)
		if reason := p.doubt(len(plans)); reason != "" {
			result.Minimal, result.Reason = false, reason
		}
	}
	writer := rules.Writer{State: s.verifier.After(), MayDelete: !s.staged, Samples: func(m packet.Match, apart []packet.Match) []packet.Packet {
		for _, p := range plans {
			if space.AnyOverlap(p.scope.matches, m) {
				apart = union(union(apart, p.scope.apart), p.narrowed)
			}
		}
		// Without samples the writer keeps the narrower rules.
		classes, _ := s.verifier.Classes(m, apart...)
		return packetsOf(classes)
	}}
	result.Changes = writer.Changes(orders)
	return result
}

func edgesOf(plans []*plan) []Edge {
	var edges []Edge
	// Each counted plan has the place of its first edge, and the families that have joined it.
	type counted struct {
		*plan
		first    int
		families [packet.NotIP + 1]bool
	}
	var byFamily [packet.NotIP + 1][]*counted
	for _, p := range plans {
		family := p.scope.Packet.Family()
		others := slices.Concat(byFamily[(family+1)%3], byFamily[(family+2)%3])
		i := slices.IndexFunc(others, func(c *counted) bool { return !c.families[family] && c.mirrors(p) })
		if i < 0 {
			byFamily[family] = append(byFamily[family], &counted{plan: p, first: len(edges)})
			edges = append(edges, p.edges()...)
			continue
		}
		others[i].families[family] = true
		for k, e := range p.edges() {
			same := &edges[others[i].first+k]
			same.Packets = slices.Concat(same.Packets, e.Packets)
		}
	}
	return edges
}

func packetsOf(classes []flow.Class) []packet.Packet {
	packets := make([]packet.Packet, len(classes))
	for i, c := range classes {
		packets[i] = c.Packet
	}
	return packets
}
