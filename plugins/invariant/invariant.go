// Package invariant holds the requirements that are written in Go and that a policy file asks for by name.
//
// A plugin calls [Register] from an init function. Those in this package use nothing that others cannot.
package invariant

import (
	"maps"
	"slices"
	"sync"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// Settings is the `settings:` mapping of one policy.
//
// A method that finds its key missing or wrong returns a zero value, and the policy file is then refused with
// the line and the cause; so a [Factory] need not check. A key that no method was asked about is refused too.
type Settings interface {
	Topology() *network.Topology
	// Scope is the policy's `match`.
	Scope() packet.Match

	// Has reports whether a key is given. Ask before reading an optional one.
	Has(key string) bool
	// Keys lists the keys of a mapping whose keys are the user's own.
	Keys() []string
	// Section reads a nested mapping.
	Section(key string) Settings
	// Nodes reads a node or a group, or a list of them.
	Nodes(key string) []network.Node
	// Matches reads a mapping like `match`, or a list of them. Their union is the packets meant.
	Matches(key string) []packet.Match
	Int(key string, lo, hi int) int
	Bool(key string) bool
	Text(key string) string
	// Choice reads one of the given words.
	Choice(key string, choices ...string) string
	// Refuse says what is wrong with a key's value.
	Refuse(key, cause string)
}

// Factory makes an invariant from its settings, which it must not keep.
type Factory func(Settings) (policy.Invariant, error)

var registry = struct {
	sync.RWMutex
	factories map[string]Factory
}{factories: map[string]Factory{}}

// Register adds an invariant. It panics if the name is empty or taken.
func Register(name string, f Factory) {
	registry.Lock()
	defer registry.Unlock()
	if name == "" || f == nil || registry.factories[name] != nil {
		panic("invariant: " + name + " is incomplete or registered twice")
	}
	registry.factories[name] = f
}

// Lookup finds an invariant by name.
func Lookup(name string) (Factory, bool) {
	registry.RLock()
	defer registry.RUnlock()
	f, ok := registry.factories[name]
	return f, ok
}

// Names returns the name of every invariant, sorted.
func Names() []string {
	registry.RLock()
	defer registry.RUnlock()
	return slices.Sorted(maps.Keys(registry.factories))
}
