package model

import "slices"

// Kind is what a [Goal] asks for. The kinds are in the order in which they are best repaired:
// a packet that must be delivered is rerouted before its loop could be cut.
type Kind uint8

// The kinds of goal.
const (
	// Deliver asks that every branch arrives. Of several copies, one must.
	Deliver Kind = iota
	// Disjoint asks for Limit paths that share no link between devices.
	Disjoint
	// Via asks that each path that arrives has visited the waypoints in order.
	Via
	// Hops asks that no path that arrives has more than Limit devices.
	Hops
	// Balance asks for the shares.
	Balance
	// Isolate asks that no path arrives.
	Isolate
	// Acyclic asks that no path loops.
	Acyclic
	// Whole asks that no path ends in a black hole.
	Whole
)

// Bystanders is the [Goal.Policy] of a goal that only keeps the fate of packets that no policy is about.
const Bystanders = -1

// Goal is one aspect of a policy, from some sources to one target.
type Goal struct {
	Kind      Kind
	Policy    int
	Sources   []Vertex
	Target    Nodes
	Waypoints []Nodes
	Limit     int
	Shares    []Share
	Tolerance float64
}

// Share is the fraction of the traffic that must enter a node.
type Share struct {
	Node     int32
	Fraction float64
}

// Literal says that an edge is in use, or that it is not.
type Literal struct {
	Edge Edge
	On   bool
}

// Problem asks for the fewest edges to flip in Start so that all the goals are met.
type Problem struct {
	*Graph
	Start Config
	// Goals are in order of kind.
	Goals []Goal
	// Nogoods each list literals that must not all hold.
	Nogoods [][]Literal
	// Inexact is set once the problem may forbid a good repair, so that it proves nothing.
	Inexact bool
}

// SortGoals puts the goals in order of kind.
func (p *Problem) SortGoals() {
	slices.SortStableFunc(p.Goals, func(a, b Goal) int { return int(a.Kind) - int(b.Kind) })
}

// Flips returns the edges in which on differs from the start.
func (p *Problem) Flips(on []bool) []Edge {
	var flips []Edge
	for e, was := range p.Start.On {
		if on[e] != was {
			flips = append(flips, Edge(e))
		}
	}
	return flips
}

// Stages returns how many values a path's progress can take in a [Via], [Hops] or [Isolate] goal.
func (goal *Goal) Stages() int {
	switch goal.Kind {
	case Via:
		return len(goal.Waypoints) + 1
	case Hops:
		return goal.Limit + 2
	}
	return 1
}

// Advance returns the progress of a path once it has come to place.
func (goal *Goal) Advance(stage int, place *Place) int {
	switch {
	case goal.Kind == Via && stage < len(goal.Waypoints) && place.Role != Segment && goal.Waypoints[stage].Has(place.Node),
		goal.Kind == Hops && stage <= goal.Limit && place.Role == Device:
		return stage + 1
	}
	return stage
}

// Forbids reports whether a path that arrives with this progress breaks the goal.
func (goal *Goal) Forbids(stage int) bool {
	switch goal.Kind {
	case Via:
		return stage < len(goal.Waypoints)
	case Hops:
		return stage > goal.Limit
	}
	return goal.Kind == Isolate
}
