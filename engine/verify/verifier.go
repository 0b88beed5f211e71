// Package verify checks a network against its policies, and each change by what it makes worse.
//
// Changes are staged with [Verifier.Apply], judged with [Verifier.Check], and then committed or undone.
// All four cost about as much as the change touches, whatever the size of the network.
package verify

import (
	"errors"
	"iter"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// Errors to test for with [errors.Is].
var (
	ErrExists     = store.ErrExists
	ErrNotFound   = store.ErrNotFound
	ErrTooComplex = errors.New("the packets fall into too many cases to follow")
)

// Verifier holds a network and its policies. It is not safe for concurrent use.
type Verifier struct {
	store    *store.Store
	topology *network.Topology
	rulebook rulebook
	round    round
	workers  []*worker
}

// New returns a verifier with no rule and no policy, in which every link is up.
func New(t *network.Topology) *Verifier {
	v := &Verifier{store: store.New(t), topology: t}
	v.round.store = v.store
	return v
}

// Topology returns the topology that the verifier was made with.
func (v *Verifier) Topology() *network.Topology { return v.topology }

// Policies returns the policies in force. They are for reading.
func (v *Verifier) Policies() []policy.Policy { return v.rulebook.policies }

// SetPolicies replaces the policies. After an error the old ones stay.
func (v *Verifier) SetPolicies(policies []policy.Policy) error {
	book, err := compile(v.store, policies)
	if err != nil {
		return err
	}
	v.rulebook = book
	for _, w := range v.workers {
		w.forget(w.sets.Space)
	}
	v.store.SetMarks(book.marks())
	return nil
}

// Load inserts and commits many rules, or none after an error. No change may be staged.
func (v *Verifier) Load(rules []network.Rule) error { return v.store.Load(slices.Values(rules)) }

// LoadFrom is [Verifier.Load] for more rules than are worth holding in a slice.
// It is fastest if the rules for one prefix come together.
func (v *Verifier) LoadFrom(rules iter.Seq[network.Rule]) error { return v.store.Load(rules) }

// Apply stages the changes in order, or none after an error.
func (v *Verifier) Apply(changes ...network.Change) error { return v.store.Apply(changes) }

// Commit makes the staged changes the state that later ones are compared with.
func (v *Verifier) Commit() { v.store.Commit() }

// Undo takes back the staged changes.
func (v *Verifier) Undo() { v.store.UndoTo(0) }

// Mark is a point among the staged changes. It is valid until they are committed, or undone past it.
type Mark struct{ staged int }

// Mark returns the present point.
func (v *Verifier) Mark() Mark { return Mark{v.store.Staged()} }

// UndoTo takes back the changes staged since a mark.
func (v *Verifier) UndoTo(m Mark) { v.store.UndoTo(m.staged) }

// Before returns the network as last committed. It follows later commits.
func (v *Verifier) Before() flow.State { return v.store.World(store.Before) }

// After returns the network with the staged changes. It follows later changes.
func (v *Verifier) After() flow.State { return v.store.World(store.After) }

// Rules yields the rules, with the staged changes. Nothing may change meanwhile.
func (v *Verifier) Rules() iter.Seq[network.Rule] { return v.store.World(store.After).Rules() }

// Trace lists the paths of a packet from a node, with the staged changes. The port may be [network.NoPort].
func (v *Verifier) Trace(from network.Node, in network.Port, p packet.Packet) flow.Trace {
	return flow.NewGraph(v.After(), p).Trace(from, in)
}

// Stats tells how much a verifier holds.
type Stats struct {
	Rules int
	// Prefixes counts the destinations that rules and policies name, and Behaviours the ways in which the network
	// treats them. Both count each address family apart, and are at least 3.
	Prefixes, Behaviours int
}

// Stats takes time in proportion to the number of prefixes.
func (v *Verifier) Stats() Stats {
	stats := Stats{Rules: v.store.Len(), Behaviours: len(v.store.Behaviours())}
	v.store.Walk(packet.Match{}, func(*store.Prefix) { stats.Prefixes++ })
	return stats
}
