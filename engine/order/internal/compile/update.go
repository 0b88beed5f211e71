// Package compile turns changes to a network, and the policies that must hold meanwhile, into hazards.
package compile

import (
	"strconv"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/verify"
)

var (
	absent = &network.Action{Verb: network.Absent}
	miss   = &network.Action{Verb: network.Miss}
)

// Edit is the change to one rule. Old is nil if the rule is inserted, and New if it is deleted.
type Edit struct {
	Old, New *network.Rule
	// Position is the caller's own.
	Position int
}

// Rule returns the rule as it will be, or else as it was.
func (e Edit) Rule() *network.Rule {
	if e.New != nil {
		return e.New
	}
	return e.Old
}

// Do returns the change that makes the edit.
func (e Edit) Do() network.Change {
	switch {
	case e.Old == nil:
		return network.Change{Op: network.Insert, Rule: *e.New}
	case e.New == nil:
		return network.Change{Op: network.Delete, Rule: *e.Old}
	}
	return network.Change{Op: network.Modify, Rule: *e.New}
}

// Undo returns the change that takes the edit back.
func (e Edit) Undo() network.Change { return Edit{Old: e.New, New: e.Old}.Do() }

// Begin returns the change after which the rule may act as before or as after the edit.
func (e Edit) Begin() network.Change {
	c := network.Change{Op: network.Modify, Rule: *e.Rule()}
	c.Rule.Action, c.Rule.Former = absent, make([]*network.Action, 0, 2)
	if e.New != nil {
		c.Rule.Action, c.Rule.Former = e.New.Action, append(c.Rule.Former, e.New.Former...)
	}
	if e.Old == nil {
		c.Op, c.Rule.Former = network.Insert, append(c.Rule.Former, absent)
	} else {
		c.Rule.Former = append(append(c.Rule.Former, e.Old.Action), e.Old.Former...)
	}
	return c
}

// Unit is the edits that take effect at once.
type Unit []Edit

// Update is what is to be ordered.
type Update struct {
	// Verifier has the old state as its last commit.
	Verifier *verify.Verifier
	Units    []Unit
	// Excused lists whole states, as windows, whose faults do not count.
	Excused []hazard.Window
	// Tolerates tells which of the verifier's findings do not count.
	Tolerates func(verify.Finding) bool
	// OnClasses is told when the verifier begins to work out classes, and when it is done.
	OnClasses func(working bool)

	// isNew tells which units are staged, unless it is nil. staged counts the changes that it took.
	isNew  []bool
	staged int
}

// maxStaged bounds the verifier's undo log.
const maxStaged = 1 << 12

// Reset leaves the verifier with nothing staged.
func (u *Update) Reset() {
	u.Verifier.Undo()
	u.isNew, u.staged = nil, 0
}

// Stage brings some units into the given state. It leaves each of the others old or new.
func (u *Update) Stage(units []hazard.Unit, isNew func(hazard.Unit) bool) error {
	if u.isNew == nil || u.staged > maxStaged+4*len(u.Units) {
		u.Reset()
		u.isNew = make([]bool, len(u.Units))
	}
	var changes []network.Change
	for _, unit := range units {
		if u.isNew[unit] == isNew(unit) {
			continue
		}
		u.isNew[unit] = !u.isNew[unit]
		for _, e := range u.Units[unit] {
			if u.isNew[unit] {
				changes = append(changes, e.Do())
			} else {
				changes = append(changes, e.Undo())
			}
		}
	}
	u.staged += len(changes)
	err := u.Verifier.Apply(changes...)
	if err != nil {
		u.Reset()
	}
	return err
}

// All lists the units.
func (u *Update) All() []hazard.Unit {
	all := make([]hazard.Unit, len(u.Units))
	for i := range all {
		all[i] = hazard.Unit(i)
	}
	return all
}

// Mix stages every edit as begun, so that the verifier's classes are alike in every mixture of old and new.
// Each rule is labelled with its edit. It also gets a further action that no other rule of its unit and priority has,
// because packets that different units treat alike must not share a class.
func (u *Update) Mix() error {
	u.Reset()
	count := 0
	for _, unit := range u.Units {
		count += len(unit)
	}
	changes, labels := make([]network.Change, 0, count), make([]pending, count)
	for id, unit := range u.Units {
		markers := map[shape]*network.Action{}
		for _, e := range unit {
			key := shape{e.Rule().Priority, actionOf(e.Old), actionOf(e.New)}
			if markers[key] == nil {
				markers[key] = &network.Action{Verb: network.Unknown, Reason: strconv.Itoa(len(changes))}
			}
			label := &labels[len(changes)]
			*label = pending{Edit: e, lits: [2]hazard.Lit{hazard.Old(hazard.Unit(id)), hazard.New(hazard.Unit(id))}}
			c := e.Begin()
			c.Rule.Former, c.Rule.Label = append(c.Rule.Former, markers[key]), label
			changes = append(changes, c)
		}
	}
	return u.Verifier.Apply(changes...)
}

// shape is what tells the edits of one unit apart for a packet that they match.
type shape struct {
	priority int32
	old, new effect
}

// effect is comparable, and equal only for equal actions.
type effect struct {
	port  network.Port
	other *network.Action
}

func actionOf(r *network.Rule) effect {
	switch {
	case r == nil:
		return effect{}
	case r.Action.Verb == network.Output && len(r.Action.Edits) == 0 && !r.Action.SkipArrival:
		return effect{port: r.Action.Port}
	}
	return effect{other: r.Action}
}
