// Package order finds an order for changes to a network in which no packet ever breaks policy.
//
// A plan is a list of rounds. The units of a round, devices or rules, may change in any order, and all must be
// installed before the next round begins. [Between] plans from one network to another, and [Changes] from the state
// of a verifier. Both check the plan with the ordinary verifier before they return it.
package order

import (
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
)

// Granularity says what changes at once.
type Granularity uint8

// The granularities.
const (
	// Auto tries ByDevice, and then ByRule.
	Auto Granularity = iota
	// ByDevice takes all of a device's changes to be installed atomically.
	ByDevice
	// ByRule lets each rule change on its own.
	ByRule
)

func (g Granularity) String() string { return [...]string{"auto", "device", "rule"}[g] }

// Stage is a part of the work of planning.
type Stage uint8

// The stages. Those after the first recur for each granularity.
const (
	// Preparing checks the old and the new state.
	Preparing Stage = iota
	// Classifying has the verifier split packets into classes.
	Classifying
	// Solving builds the classes' graphs, and finds the rounds and flushes.
	Solving
	// Verifying has the verifier check the answer.
	Verifying
)

// Options adjust planning. The zero value is the default.
type Options struct {
	Granularity Granularity
	// SpareTag, if set, allows a two-phase update where rules have no order. No rule may use the field,
	// and it must be zero in the packets that enter the network.
	SpareTag *packet.Field
	// Together, if set, gives [Changes] a number for each change. At rule granularity, changes to one device
	// that have the same number are installed at once.
	Together []int
	// TolerateNewFaults makes [Changes] accept the faults of the new state as it does those of the old.
	// That suits a way back, since the state that a plan began from may have had faults.
	TolerateNewFaults bool
	// OnStage, if set, is called as each stage begins.
	OnStage func(Stage)
}

// Outcome says whether there is a plan, or why not.
type Outcome uint8

// The outcomes.
const (
	// Undecided means that time ran out, or that something is not understood.
	Undecided Outcome = iota
	Planned
	// Impossible means that no plan changes each unit just once.
	Impossible
	// OldBroken and NewBroken mean that the state itself breaks a policy.
	OldBroken
	NewBroken
)

func (o Outcome) String() string {
	return [...]string{"undecided", "planned", "impossible", "old-broken", "new-broken"}[o]
}

// Plan is a safe way to make some changes, or the reason that none is offered.
type Plan struct {
	Outcome Outcome
	// Reason is one clause, unless the outcome is [Planned].
	Reason string
	// Granularity is that of Rounds or Conflicts.
	Granularity Granularity
	Rounds      []Round
	// Minimal is set if it is proven that no plan of this granularity has fewer rounds.
	Minimal bool
	// TwoPhase is set if the rounds add rules that use [Options.SpareTag], and remove them again.
	// Such a plan is safe for the packets that enter the network untagged.
	TwoPhase bool
	// Conflicts prove the outcome [Impossible]: every order runs into one of them.
	Conflicts []Conflict
	// Findings show what is broken, or not understood.
	Findings []verify.Finding
}

// Round is changes that may be installed in any order.
type Round struct {
	Devices []network.Node
	// Changes are inserts, modifies and deletes, each of another rule.
	Changes []network.Change
	// Undo has, for each of Changes, the change that takes it back.
	Undo []network.Change
	// Positions has, for each of Changes, the place of the rule's last change in the list given to [Changes].
	// It is -1 for the rules that a two-phase update adds.
	Positions []int
	// Flush is set if the packets now in the network must have left it before the next round begins.
	Flush bool
}

// Conflict is a moment that a plan must avoid: all of Updated have changed, and none of Pending has.
// A unit is in both if the harm comes to a packet that meets it before and after it changes.
type Conflict struct {
	Updated, Pending []Unit
	// Finding shows the harm.
	Finding verify.Finding
}

// Unit is what changes at once.
type Unit struct {
	Device  network.Node
	Changes []network.Change
}
