package verify

import (
	"net/netip"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// scopes works out the packets in question, as [policy.Policy.Packets] gives them, and remembers their parts.
type scopes struct {
	*symbolic.Space
	topology           *network.Topology
	ofGoals, ofSources map[scopeKey]bdd.Ref
}

type scopeKey struct {
	id     int
	family packet.Family
}

func newScopes(sp *symbolic.Space, t *network.Topology) *scopes {
	return &scopes{sp, t, map[scopeKey]bdd.Ref{}, map[scopeKey]bdd.Ref{}}
}

// narrow returns the packets of a set that are in question from a source.
func (s *scopes) narrow(set bdd.Ref, g *goal, source network.Node, family packet.Family) bdd.Ref {
	if set == bdd.False {
		return set
	}
	scope, known := s.ofGoals[scopeKey{g.id, family}]
	if !known {
		scope = s.And(s.Match(symbolic.Unchanged(family), g.Match), s.Universe(family))
		scope = s.And(scope, s.among(packet.IPDst, g.destinations, family))
		s.ofGoals[scopeKey{g.id, family}] = scope
	}
	if g.anyPort || g.Kind == policy.Isolate || g.Match.Constrains(packet.IPSrc) {
		return s.And(set, scope)
	}
	own, known := s.ofSources[scopeKey{int(source), family}]
	if !known {
		own = s.among(packet.IPSrc, s.topology.Node(source).Addresses, family)
		s.ofSources[scopeKey{int(source), family}] = own
	}
	return s.And(s.And(set, scope), own)
}

// among returns the packets with an address in one of the prefixes, or all if there is no prefix.
func (s *scopes) among(f packet.Field, prefixes []netip.Prefix, family packet.Family) bdd.Ref {
	if len(prefixes) == 0 {
		return bdd.True
	}
	set := bdd.False
	for _, p := range prefixes {
		if packet.FamilyOf(p.Addr()) == family {
			set = s.Or(set, s.Match(symbolic.Unchanged(family), packet.Match{}.AndPrefix(f, p)))
		}
	}
	return set
}

// vacuous reports whether the goals pair some nodes, and yet have no packet in question.
func (s *scopes) vacuous(goals []*goal) (vacuous bool) {
	bdd.Guard(func() {
		paired := false
		for _, g := range goals {
			for _, source := range g.sources {
				paired = paired || g.startsAt(source)
				for family := range packet.Family(store.Families) {
					if g.startsAt(source) && s.narrow(bdd.True, g, source, family) != bdd.False {
						return
					}
				}
			}
		}
		vacuous = paired
	})
	return vacuous
}
