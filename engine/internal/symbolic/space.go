// Package symbolic follows all the packets of a behaviour at once.
//
// A [Graph] has a vertex for each table that they can enter with some rewriting of their header. Each edge has a
// guard: the set of packets, as they started, that take it. Labels on the vertices then answer a policy's question
// for every source together. A graph is built only as far as it is read, so a check that starts at the changed
// device seldom sees much of the network.
package symbolic

import (
	"maps"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Space holds the sets and headers of one goroutine's graphs, and remembers how they were worked out.
// It only grows: replace it when it is past [Space.Tidy].
type Space struct {
	*bdd.Manager
	store  *store.Store
	fields *packet.Fields

	headers    []header
	headerIDs  map[string]Header
	edited     map[editKey]Header
	conditions map[conditionKey]bdd.Ref
	decisions  map[decisionKey][]choice
	// remembered measures the decisions, and pinned the wide lists that they keep from being freed.
	remembered, pinned int
	// hopeless has the tables that are known to overflow a space, and deciding the one now being worked out.
	hopeless map[listPair]bool
	deciding listPair
	// retired is how many conditions and actions the store had dropped when the space was made.
	retired   uint64
	universes [store.Families]bdd.Ref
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
	live, ever := s.Turnover()
	sp.retired = ever - live
	sp.addUnchangedHeaders()
	sp.universes = [...]bdd.Ref{bdd.True, bdd.True, sp.inFamily(Unchanged(packet.NotIP), packet.NotIP)}
	return sp
}

// Renewed returns an empty space to take the place of sp. If sp has overflowed for no fault of earlier work,
// the new one gives up at once on the table that did it, so that one bad table does not slow every write.
func (sp *Space) Renewed(hopeless bool) *Space {
	const remembered = 256
	next := NewSpace(sp.store)
	if len(sp.hopeless) < remembered {
		next.hopeless = sp.hopeless
	}
	if hopeless && sp.deciding.list != nil {
		if next.hopeless == nil {
			next.hopeless = map[listPair]bool{}
		}
		next.hopeless[sp.deciding] = true
	}
	return next
}

const maxRemembered = 1 << 18

// Tidy forgets the decisions of wide rules that have been replaced, once there are many.
// It returns false if the space still holds so much that starting afresh is better.
func (sp *Space) Tidy() bool {
	// Once most of what it knows is about rules that are gone, memory should follow the rules and not their history.
	if live, ever := sp.store.Turnover(); ever-live-sp.retired > 1024+2*live {
		return false
	}
	if sp.pinned > maxRemembered {
		current := map[*store.List]bool{nil: true}
		for t := range network.Table(sp.store.Topology.Tables()) {
			current[sp.store.World(store.Before).Wide(t)], current[sp.store.World(store.After).Wide(t)] = true, true
		}
		maps.DeleteFunc(sp.decisions, func(key decisionKey, _ []choice) bool { return !current[key.wide] })
		sp.pinned = 0
	}
	return sp.Size() <= bdd.MaxNodes/4 && sp.remembered+len(sp.conditions)+len(sp.edited)+8*len(sp.headers) <= maxRemembered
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
