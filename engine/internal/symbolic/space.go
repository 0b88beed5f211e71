// Package symbolic follows all the packets of a behaviour at once.
//
// A [Graph] has a vertex for each table that they can enter with some rewriting of their header. Each edge has a
// guard: the set of packets, as they started, that take it. Labels on the vertices then answer a policy's question
// for every source together. A graph is built only as far as it is read, so a check that starts at the changed
// device seldom sees much of the network.
package symbolic

import (
	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Space holds the sets and headers of one goroutine's graphs, and remembers how they were worked out.
// It only grows: replace it when it is [Space.Stale].
type Space struct {
	*bdd.Manager
	store  *store.Store
	fields *packet.Fields

	headers    []header
	headerIDs  map[string]Header
	edited     map[editKey]Header
	conditions map[conditionKey]bdd.Ref
	decisions  map[decisionKey][]choice
	// remembered counts the choices within decisions.
	remembered int
	universes  [store.Families]bdd.Ref
}

type editKey struct {
	header Header
	action *network.Action
}

type conditionKey struct {
	condition *store.Condition
	header    Header
}

// NewSpace returns an empty space for the graphs of a store.
func NewSpace(s *store.Store) *Space {
	sp := &Space{
		Manager: bdd.New(), store: s, fields: s.Topology.Fields,
		headerIDs: map[string]Header{}, edited: map[editKey]Header{},
		conditions: map[conditionKey]bdd.Ref{}, decisions: map[decisionKey][]choice{},
	}
	sp.addUnchangedHeaders()
	sp.universes = [...]bdd.Ref{bdd.True, bdd.True, sp.inFamily(Unchanged(packet.NotIP), packet.NotIP)}
	return sp
}

// Stale reports whether the space holds so much that starting afresh is better.
func (sp *Space) Stale() bool {
	return sp.Size() > bdd.MaxNodes/4 || sp.remembered+len(sp.conditions)+len(sp.edited)+8*len(sp.headers) > 1<<18
}

// Universe returns all the packets of a family. Sets within IPv4 and IPv6 say nothing of eth.type.
func (sp *Space) Universe(family packet.Family) bdd.Ref { return sp.universes[family] }

// Term returns the packets for which t holds once they have the header h.
func (sp *Space) Term(h Header, t packet.Term) bdd.Ref {
	return sp.Manager.Term(t, sp.content(h, t.Field))
}

// Match returns the packets that are in m once they have the header h.
func (sp *Space) Match(h Header, m packet.Match) bdd.Ref {
	set, terms := bdd.True, m.AllTerms()
	for i := len(terms) - 1; i >= 0 && set != bdd.False; i-- {
		set = sp.And(sp.Term(h, terms[i]), set)
	}
	return set
}

func (sp *Space) inFamily(h Header, family packet.Family) bdd.Ref {
	if family == packet.NotIP {
		return sp.Not(sp.Or(sp.inFamily(h, packet.IPv4), sp.inFamily(h, packet.IPv6)))
	}
	return sp.Term(h, packet.Exact(packet.EthType, family.EthType()))
}

func (sp *Space) condition(c *store.Condition, h Header) bdd.Ref {
	if c == nil {
		return bdd.True
	}
	set, known := sp.conditions[conditionKey{c, h}]
	if !known {
		set = sp.Match(h, c.Match)
		sp.conditions[conditionKey{c, h}] = set
	}
	return set
}
