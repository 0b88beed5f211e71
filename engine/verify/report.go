package verify

import (
	"net/netip"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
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
	Path   Path
}

// Fate is how a path ends.
type Fate string

// The fates.
const (
	Delivered Fate = "delivered"
	// Exited means that the packet left the network at an external port.
	Exited  Fate = "exited"
	Dropped Fate = "dropped"
	NoRule  Fate = "no-rule"
	// DeadPort means that the packet was sent to an unconnected or failed port.
	DeadPort Fate = "dead-port"
	Looped   Fate = "looped"
	// Uncertain means that the packet met something that is not understood.
	Uncertain Fate = "undecided"
)

// Path is the way that one packet, or one copy of it, goes. The last hop of a loop repeats an earlier one.
type Path struct {
	Hops []Hop
	Fate Fate
	// Reason is the fate as one clause.
	Reason string
}

// Names returns the name of each node on the path.
func (p Path) Names() []string {
	names := make([]string, len(p.Hops))
	for i, hop := range p.Hops {
		names[i] = hop.Name
	}
	return names
}

func (p Path) String() string { return strings.Join(p.Names(), " -> ") }

// Hop is a packet's visit to one node.
type Hop struct {
	Node    network.Node
	Name    string
	In, Out network.Port
	// Packet is the header as it arrived.
	Packet packet.Packet
	// Steps has one entry for each table visited.
	Steps []Step
}

// Step is what one table did to a packet.
type Step struct {
	Table network.Table
	// Rule is nil if no rule matched. Text names it.
	Rule *network.Rule
	Text string
}

// Trace is every way that one packet can go.
type Trace struct {
	Paths []Path
	// Truncated is set if there are more than [MaxTracePaths]. Paths still has one for each place where some path ends.
	Truncated bool
}

// MaxTracePaths limits how many paths a [Trace] enumerates.
const MaxTracePaths = 64
