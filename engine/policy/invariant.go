package policy

import (
	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Invariant is a requirement written in Go.
type Invariant interface {
	// Check returns what is wrong in view.Now. It is called for the state after a change and, if it finds something,
	// for the state before; only breaches that are not in both count. An error makes the verdict undecided.
	Check(view View) ([]Breach, error)
}

// View is what an [Invariant] sees. It is valid during one call.
type View interface {
	// Now is the state to judge. Previous is the state before the change, and may be the same.
	Now() flow.State
	Previous() flow.State
	// Changes returns the changes being judged, and false if the whole network is.
	Changes() ([]network.Change, bool)
	// Affected returns the classes within the policy's Match that the changes may concern, or all of them when the
	// whole network is judged. Each lies wholly inside or outside each match of apart.
	// flow.NewGraph(view.Now(), class.Packet) is a class's graph.
	Affected(apart ...packet.Match) ([]flow.Class, error)
	// Example returns a packet that is in m and in none of except, or nil.
	Example(m packet.Match, except ...packet.Match) (packet.Packet, error)
}

// Breach is one failure of an [Invariant].
type Breach struct {
	// Class is one that [View.Affected] returned. Without a Set, only its Packet is the witness.
	Class flow.Class
	// Subject tells this breach from others of the class: a source, a device, a rule.
	// A breach without a Set is known by its subject alone.
	Subject string
	// Reason is one clause.
	Reason string
	Path   flow.Path
	// Undecided is set if the invariant could not tell.
	Undecided bool
}
