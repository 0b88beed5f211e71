// Package store holds the rules of a network, as last committed and with staged changes.
//
// Rules hang on a trie of destination prefixes. Each prefix points to its behaviour: for every table, the rules
// that can still act on its addresses. Behaviours are interned, so a million prefixes share a few hundred,
// and a change is a short list of "these prefixes went from this behaviour to that one".
// A rule that has conditions but no destination would be in every behaviour, and is kept beside them as wide.
package store

import (
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Time is one side of the staged changes.
type Time uint8

// The times.
const (
	Before Time = iota
	After
)

// Families is the number of address families, counting packets that are not IP as one.
const Families = int(packet.NotIP) + 1

// Store is not safe for concurrent use, except that any number may read it at once.
type Store struct {
	Topology *network.Topology

	wires []Wire
	roots [Families]*Prefix
	// wideRules has the hooks of each table's wide rules.
	wideRules []*Prefix
	worlds    [2]World
	hadFormer bool
	rules     int
	marked    []*Prefix
	ranked    []bool
	spare     []*Prefix

	records    recordSet
	actions    actionSet
	conditions conditionSet
	lists      listSet
	behaviours behaviourSet
	merger     merger

	journal []step
	// touched has the prefixes that have a former behaviour, and emptied those that may have no rule left.
	touched, emptied []*Prefix
	tables           []network.Table
	tableStaged      []bool
	// These await a refresh, which comes once at the end of each call.
	stale     []staleSlot
	staleWide []network.Table
}

// New returns a store with no rule, in which everything is up.
func New(t *network.Topology) *Store {
	s := &Store{Topology: t, wires: wiresOf(t)}
	s.merger.Store = s
	s.records = recordSet{all: make([]record, 1), byKey: map[recordKey]hook{}}
	s.actions.init(t)
	s.conditions.byKey = map[string]*Condition{}
	s.lists.init()
	s.behaviours.byHash = map[uint64]*Behaviour{}
	for family := range s.roots {
		root := &Prefix{family: packet.Family(family)}
		s.roots[family] = root
		s.hold(root, s.behaviours.intern(packet.Family(family), nil, &s.lists))
	}
	up := &Links{}
	s.worlds = [2]World{{s: s, time: Before, Links: up}, {s: s, time: After, Links: up}}
	return s
}

// World returns the network at one time. It follows later changes.
func (s *Store) World(t Time) *World { return &s.worlds[t] }

// Root returns the prefix that holds all the addresses of a family.
func (s *Store) Root(family packet.Family) *Prefix { return s.roots[family] }

// Len returns the number of rules, with the staged changes.
func (s *Store) Len() int { return s.rules }

// Behaviours returns every behaviour. While changes are staged, some may not be in use.
func (s *Store) Behaviours() []*Behaviour { return s.behaviours.all }

// Touched returns the prefixes whose behaviour the staged changes may have changed.
func (s *Store) Touched() []*Prefix { return s.touched }

// StagedTables returns the tables that the staged changes concern.
func (s *Store) StagedTables() []network.Table { return s.tables }

// SeesArrival is false only if the device treats a packet alike on whichever port it arrives.
func (s *Store) SeesArrival(n network.Node) bool {
	return s.Topology.NoHairpin || s.actions.devices[n].seesArrival
}

// Turnover returns how many conditions and actions are in use, and how many have ever been.
func (s *Store) Turnover() (live, ever uint64) {
	return uint64(len(s.conditions.byKey) + len(s.actions.byKey)), s.conditions.serial + s.actions.serial
}

// fitTables makes room for tables that the topology has gained.
func (s *Store) fitTables() {
	for len(s.wideRules) < s.Topology.Tables() {
		s.wideRules = append(s.wideRules, nil)
		s.ranked = append(s.ranked, false)
		s.tableStaged = append(s.tableStaged, false)
		for t := range s.worlds {
			s.worlds[t].wide = append(s.worlds[t].wide, nil)
		}
	}
}

// Walk visits, in order, at least the prefixes whose regions have a packet of m.
func (s *Store) Walk(m packet.Match, visit func(*Prefix)) {
	asked, bound := Bound(m)
	for family, root := range s.roots {
		if asked == packet.NotIP || asked == packet.Family(family) {
			root.Walk(bound, func(p *Prefix) bool {
				visit(p)
				return true
			})
		}
	}
}
