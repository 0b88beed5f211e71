package verify

import (
	"net/netip"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/packet"
)

// Verdict is one of the three answers.
type Verdict uint8

// The verdicts, from best to worst.
const (
	Holds Verdict = iota
	Undecided
	Violated
)

func (v Verdict) String() string { return [...]string{"holds", "undecided", "violated"}[v] }

// Kind says what went wrong.
type Kind string

// The kinds of finding.
const (
	Loop        Kind = "loop"
	BlackHole   Kind = "black-hole"
	Unreachable Kind = "unreachable"
	Leak        Kind = "leak"
	// Bypass is a path that misses a waypoint, or the node that must follow another.
	Bypass  Kind = "bypass"
	TooLong Kind = "too-long"
	// WrongPath is a path that its policy's expression does not match.
	WrongPath Kind = "path"
	Temporal  Kind = "ltl"
	// WrongHeader is a header that must not arrive and does, or must arrive and does not.
	WrongHeader Kind = "header"
	// NoSuchPath is the failure of a [policy.Exists].
	NoSuchPath  Kind = "no-such-path"
	TooFewPaths Kind = "too-few-paths"
	Unbalanced  Kind = "unbalanced"
	// Breach is the failure of a [policy.Invariant].
	Breach Kind = "invariant"
	// Unknown is the kind of every entry of [Report.Undecided].
	Unknown Kind = "undecided"
)

// Report holds the findings of one check, in a stable order.
type Report struct {
	Violations []Finding
	Undecided  []Finding
}

// Verdict sums up the report.
func (r Report) Verdict() Verdict {
	switch {
	case len(r.Violations) > 0:
		return Violated
	case len(r.Undecided) > 0:
		return Undecided
	}
	return Holds
}

// Finding is a set of packets that break one policy in the same way and place, with a witness.
type Finding struct {
	Policy string
	Kind   Kind
	// Reason is one clause, such as "s2 has no rule for it".
	Reason string
	// Sources names the nodes that the packets start from, and Target the node that the policy is about, if any.
	Sources []string
	Target  string
	// Destinations is the shortest list of prefixes that holds exactly the addresses concerned.
	// If a scattered mask would make it too long, it holds more addresses, and Approximate is set.
	Destinations []netip.Prefix
	Approximate  bool
	// Transient is set if the finding needs a former action of some rule, and so ends when changes have drained.
	Transient bool
	// Packet is one of the packets, as it starts, and Path is where it goes.
	// Both are empty if a check ran out of budget.
	Packet packet.Packet
	Path   flow.Path
}
