package p4front

import (
	"cmp"
	"errors"
	"iter"

	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// editor is the [admission.Editor] of a device. Its entries are encoded p4.v1.Entity messages in canonical form.
type editor struct{ d *device }

var updateTypes = map[network.Op]p4v1.Update_Type{
	network.Insert: p4v1.Update_INSERT, network.Modify: p4v1.Update_MODIFY, network.Delete: p4v1.Update_DELETE,
}

func (e editor) Routing() (table network.Table, destinationOnly, ok bool) {
	if e.d.program == nil {
		return 0, false, false
	}
	return e.d.program.Routing()
}

func (e editor) Encode(r network.Rule, like []*network.Action) (admission.Entry, error) {
	if e.d.program == nil {
		return nil, errors.New("it has no pipeline")
	}
	entity, err := e.d.program.Encode(r, like...)
	if err != nil {
		return nil, err
	}
	return entryOf(canonical(e.d.checker, entity)), nil
}

func (e editor) Decode(op network.Op, encoded admission.Entry) admission.Update {
	u := &p4v1.Update{Type: updateTypes[op], Entity: new(p4v1.Entity)}
	if err := proto.Unmarshal(encoded, u.GetEntity()); err != nil {
		return admission.Update{Invalid: err}
	}
	wire, err := proto.Marshal(u)
	if err != nil {
		return admission.Update{Invalid: err}
	}
	update := e.d.translate(u)
	update.Wire = wire
	return update
}

func (e editor) Asked(u *admission.Update) (network.Op, admission.Entry, bool) {
	return u.Changes[0].Op, e.Held(u.Changes[0].Rule), true
}

func (e editor) Held(r network.Rule) admission.Entry {
	if e.d.program == nil {
		return nil
	}
	return entryOf(e.d.program.Source(r))
}

func (e editor) Target() dataplane.Target { return e.d.ownTarget() }

// Translators yields the name of each device, and what tells the meaning of an update for it in admission's callbacks.
func (f *Front) Translators() iter.Seq2[string, func(*p4v1.Update) admission.Update] {
	return func(yield func(string, func(*p4v1.Update) admission.Update) bool) {
		for _, d := range f.devices {
			if !yield(d.Name(), d.translate) {
				return
			}
		}
	}
}

// entryOf leaves the counters out, so that writing the entry again does not set them back.
func entryOf(e *p4v1.Entity) admission.Entry {
	if e == nil {
		return nil
	}
	e = proto.CloneOf(e)
	e.GetTableEntry().CounterData = nil
	encoded, _ := proto.MarshalOptions{Deterministic: true}.Marshal(e) // a table entry has no field that can be invalid
	return encoded
}

// amends takes in what the controller has written in the places that repairs have taken, unless a deferred write
// is newer, and reports whether there is anything to amend.
func (v *readView) amends() bool {
	for text, own := range v.overlay.News() {
		key := keyFromText(text)
		if _, amended := v.amendments[key]; amended {
			continue
		}
		// The switch holds an entry there, so none needs to be added.
		v.amendments[key], v.seen[key] = nil, true
		if e := new(p4v1.Entity); proto.Unmarshal(own, e) == nil && e.GetTableEntry() != nil {
			e.GetTableEntry().MeterConfig = nil
			v.amendments[key] = e
		}
	}
	return len(v.amendments) > 0
}

// countsHidden reports whether an entity is the direct counter or meter of an entry that the controller does not have.
func (v *readView) countsHidden(e *p4v1.Entity) bool {
	owner := cmp.Or(e.GetDirectCounterEntry().GetTableEntry(), e.GetDirectMeterEntry().GetTableEntry())
	if owner == nil {
		return false
	}
	key, err := v.checker.TableKey(owner)
	if err != nil {
		return false
	}
	own, amended := v.amendments[entry.KeyOf(entry.Table(key))]
	return amended && own == nil
}
