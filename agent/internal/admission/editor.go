package admission

import (
	"errors"
	"slices"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Entry is a table entry in a form of its device's own, which is fit to be stored. Nil stands for no entry.
type Entry []byte

// Editor lets the gate write entries of its own to a device. All but Target are called as [Proposal.Translate] is.
type Editor interface {
	// Routing returns the table that chooses ports, and whether a destination prefix is all that it can match.
	Routing() (table network.Table, destinationOnly, ok bool)
	// Encode returns the entry for a rule. Values that the rule leaves open are taken from like.
	Encode(r network.Rule, like []*network.Action) (Entry, error)
	// Decode returns the update that inserts, modifies or deletes an entry.
	Decode(op network.Op, e Entry) Update
	// Asked returns what a source means by an update that has changes, or false if it is not a source's.
	Asked(u *Update) (op network.Op, e Entry, ok bool)
	// Held returns the entry that the device holds for a rule of its model, which has no action if it is not there.
	Held(r network.Rule) Entry
	// Target installs updates in no source's name.
	Target() dataplane.Target
}

// SetEditor lets repairs change the device. Call it before [Gate.Start].
func (d *Device) SetEditor(e Editor) { d.editor = e }

// editable reports whether the gate may write to the device now. Like all that follows, it needs the lock.
func (d *Device) editable() bool {
	return d.editor != nil && d.mayDrain() && d.unknown() == "" && !d.gate.failed[Element{Node: d.node}]
}

// encode returns the entry for a rule. The addresses for its ports are those that other entries use.
func (d *Device) encode(r network.Rule) (Entry, error) {
	if d.editor == nil {
		return nil, errors.New("its entries cannot be written")
	}
	return d.editor.Encode(r, d.sendingLike(&r))
}

// sendingLike returns the action that sends packets out of the rule's port and edits them, of the nearest such rule.
func (d *Device) sendingLike(r *network.Rule) []*network.Action {
	if r.Action == nil || r.Action.Verb != network.Output {
		return nil
	}
	const enough = 1 << 12
	var best *network.Rule
	nearness := func(other *network.Rule) int {
		if other.Match.Dst.Overlaps(r.Match.Dst) {
			return 1 + other.Match.Dst.Bits()
		}
		return 0
	}
	seen := 0
	for _, record := range d.ledger.records {
		other := &record.rule
		if a := other.Action; a.Verb == network.Output && a.Port == r.Action.Port && len(a.Edits) > 0 &&
			(best == nil || nearness(other) > nearness(best) ||
				nearness(other) == nearness(best) && other.Match.Dst.Compare(best.Match.Dst) < 0) {
			best = new(*other)
		}
		if seen++; seen > enough && (best != nil || seen > 16*enough) {
			break
		}
	}
	if best == nil {
		return nil
	}
	return []*network.Action{best.Action}
}

// rerouted returns an action without the link's addresses, if they belong to a port that the rule no longer uses.
func (d *Device) rerouted(r *network.Rule) *network.Action {
	a := *r.Action
	if old := d.ledger.records[idOf(r)]; old.present() && old.rule.Action.Port == a.Port {
		return r.Action
	}
	a.Edits = slices.DeleteFunc(slices.Clone(a.Edits), func(e network.Edit) bool {
		return d.gate.topology.Fields.Spec(e.Field).Notation == packet.MAC
	})
	return &a
}

// held returns what the device holds in the place that an update is about.
func (d *Device) held(u *Update) Entry {
	if len(u.Changes) == 0 {
		return nil
	}
	rule := u.Changes[0].Rule
	if r := d.ledger.records[idOf(&rule)]; r.present() {
		return d.editor.Held(r.rule)
	}
	rule.Action, rule.Label = nil, nil
	return d.editor.Held(rule)
}

// replacing returns the update that puts one entry in the place of another. Either may be nil.
func (d *Device) replacing(held, next Entry) Update {
	switch {
	case next == nil && held == nil:
		return Update{}
	case next == nil:
		return d.editor.Decode(network.Delete, held)
	case held == nil:
		return d.editor.Decode(network.Insert, next)
	}
	return d.editor.Decode(network.Modify, next)
}
