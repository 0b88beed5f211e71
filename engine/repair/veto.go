package repair

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
	"github.com/interlock-net/interlock/engine/verify"
)

// veto is what the verifier found wrong with a repair that the model accepted. It is how policies that the model
// cannot state, such as LTL, are kept.
type veto struct {
	policy int
	packet packet.Packet
	// path must not be possible. If it is empty, edges must not all be flipped.
	path  flow.Path
	edges []Edge
}

// noPolicy marks a veto that protects the packets of other classes.
const noPolicy = -1

// pathKinds are the findings that their witness alone is enough for.
var pathKinds = []verify.Kind{verify.Loop, verify.BlackHole, verify.Leak, verify.Bypass, verify.TooLong, verify.WrongPath, verify.Temporal}

// learn records and returns the vetoes that follow from the violations left by the staged plans.
// Entangled classes depend on others, and wait for the next round.
func (s *session) learn(violations []verify.Finding, plans, staged []*plan) []veto {
	known := len(s.vetoes)
	for _, f := range violations {
		i := slices.IndexFunc(plans, func(p *plan) bool { return len(f.Packet) > 0 && p.scope.Contains(f.Packet) })
		if i < 0 || plans[i].entangled() && len(staged) > 0 && (len(staged) > 1 || staged[0] != plans[i]) {
			continue
		}
		v := veto{policy: s.policyNamed(f.Policy), packet: f.Packet}
		literals, ok := plans[i].graph.Literals(f.Path)
		if ok && slices.Contains(pathKinds, f.Kind) && !slices.ContainsFunc(literals, func(l model.Literal) bool { return plans[i].On[l.Edge] != l.On }) {
			v.path = f.Path
		} else if v.edges = plans[i].edges(); len(v.edges) == 0 {
			continue
		}
		s.vetoes = append(s.vetoes, v)
	}
	return s.vetoes[known:]
}

// vetoed reports whether the verifier has spoken for an ask's policy within the task's class.
func (s *session) vetoed(t *task, a ask) bool {
	return slices.ContainsFunc(s.vetoes, func(v veto) bool {
		return v.policy == a.policy && t.scope.Contains(v.packet) && (len(a.narrow) == 0 || slices.ContainsFunc(a.narrow, func(m packet.Match) bool {
			return m.Contains(v.packet)
		}))
	})
}

// forbid turns the vetoes on a task's class into nogoods.
func (s *session) forbid(t *task) {
	for _, v := range s.vetoes {
		if !t.scope.Contains(v.packet) {
			continue
		}
		if literals, ok := t.graph.Literals(v.path); ok {
			t.Nogoods = append(t.Nogoods, literals)
			continue
		}
		var literals []model.Literal
		for e, link := range t.Links {
			from, in, packets := t.graph.Locate(model.Edge(e))
			if slices.ContainsFunc(v.edges, func(edge Edge) bool {
				return edge.From == from && int32(edge.Port) == link.Port && edge.Added != t.Start.On[e] && slices.Equal(edge.In, in) &&
					slices.ContainsFunc(packets, func(m packet.Match) bool { return space.AnyOverlap(edge.Packets, m) })
			}) {
				literals = append(literals, model.Literal{Edge: model.Edge(e), On: !t.Start.On[e]})
			}
		}
		// More flips beside these might have been a repair.
		if t.Inexact = true; len(literals) > 0 {
			t.Nogoods = append(t.Nogoods, literals)
		}
	}
}
