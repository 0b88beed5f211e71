package p4front

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/profile"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// device translates between one P4Runtime device and admission.
type device struct {
	*admission.Device
	Guarded
	front *Front
	// writer is the last client of whom the switch accepted an update, and primary the last that it called so.
	writer, primary atomic.Pointer[client]
	// reader is checker, for use outside admission's callbacks.
	reader   atomic.Pointer[entry.Program]
	deferred *Deferred

	// These are nil while no pipeline is known, and are used only in admission's callbacks.
	checker *entry.Program
	program *profile.Program
	// afterRead, if set, is given the rules of each read.
	afterRead func([]network.Rule)
}

func (d *device) read(ctx context.Context) (func() []network.Rule, error) {
	snapshot, err := p4switch.Reader{
		Conn: d.front.conn, DeviceID: d.ID, Timeout: d.front.options.Timeout,
		Skip: d.Profile.Ignores, Multicast: d.Profile.UsesMulticast(),
	}.Read(ctx)
	if err != nil {
		return nil, err
	}
	if snapshot.Info == nil {
		return func() []network.Rule {
			d.checker, d.program = nil, nil
			d.reader.Store(nil)
			return nil
		}, nil
	}
	checker, err := entry.NewProgram(snapshot.Info)
	if err != nil {
		return nil, fmt.Errorf("its P4Info: %w", err)
	}
	keys := make([]string, len(snapshot.Entities))
	for i, e := range snapshot.Entities {
		snapshot.Entities[i] = canonical(checker, e)
		keys[i] = keyText(entry.KeyOf(snapshot.Entities[i]))
	}
	return func() []network.Rule {
		d.checker, d.program = checker, d.Profile.Bind(snapshot.Info)
		d.reader.Store(checker)
		rules := d.program.Fixed()
		for i, e := range snapshot.Entities {
			rules = append(rules, d.program.Meaning(e, keys[i]).Rules...)
		}
		return rules
	}, nil
}

// keyText is empty for an entity that has no key.
func keyText(k entry.Key) string {
	if k.Kind == entry.KindOther {
		return ""
	}
	head := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(make([]byte, 0, 9), byte(k.Kind)), k.Parent), k.ID)
	return string(head) + k.Match
}

// keyFromText is the inverse of keyText.
func keyFromText(text string) entry.Key {
	head := []byte(text[:9])
	return entry.Key{Kind: entry.Kind(head[0]), Parent: binary.BigEndian.Uint32(head[1:]), ID: binary.BigEndian.Uint32(head[5:]), Match: text[9:]}
}

// translator returns the Translate of a proposal, given its updates and their wire forms.
func (d *device) translator(updates []*p4v1.Update, wire [][]byte) func() []admission.Update {
	return func() []admission.Update {
		translated := make([]admission.Update, len(wire))
		for i, u := range updates {
			translated[i] = d.translate(u)
			translated[i].Wire = wire[i]
		}
		return translated
	}
}

// uses returns the keys of the entities that the switch must hold before it accepts this one.
func (d *device) uses(e *p4v1.Entity) (keys []string) {
	use := func(kind entry.Kind, parent, id uint32) {
		keys = append(keys, keyText(entry.Key{Kind: kind, Parent: parent, ID: id}))
	}
	switch t := e.GetTableEntry(); a := t.GetAction().GetType().(type) {
	case *p4v1.TableAction_ActionProfileMemberId:
		use(entry.KindMember, d.checker.Table(t.GetTableId()).GetImplementationId(), a.ActionProfileMemberId)
	case *p4v1.TableAction_ActionProfileGroupId:
		use(entry.KindGroup, d.checker.Table(t.GetTableId()).GetImplementationId(), a.ActionProfileGroupId)
	}
	for _, m := range e.GetActionProfileGroup().GetMembers() {
		use(entry.KindMember, e.GetActionProfileGroup().GetActionProfileId(), m.GetMemberId())
	}
	if owner := cmp.Or(e.GetDirectCounterEntry().GetTableEntry(), e.GetDirectMeterEntry().GetTableEntry()); owner != nil {
		if key, err := d.checker.TableKey(owner); err == nil {
			keys = append(keys, keyText(entry.KeyOf(entry.Table(key))))
		}
	}
	return keys
}

// translate says what an update means, leaving out its wire form.
func (d *device) translate(u *p4v1.Update) admission.Update {
	if d.program == nil {
		return admission.Update{Undecided: "no pipeline has been read from the device", ReadBack: true}
	}
	if e := u.GetEntity(); e.GetEntity() == nil {
		if e == nil || len(e.ProtoReflect().GetUnknown()) == 0 {
			return admission.Update{} // it can do nothing, and the switch has its own answer
		}
		return admission.Update{Undecided: d.program.Meaning(e, "").Undecided(), ReadBack: true}
	}
	entity, invalid := d.checker.Canonical(u)
	if invalid != nil {
		if entity = d.leftToSwitch(u); entity == nil {
			return admission.Update{Invalid: invalid}
		}
	}
	key := entry.KeyOf(entity)
	isDelete, hasAction := u.GetType() == p4v1.Update_DELETE, entity.GetTableEntry().GetAction() != nil
	indirect := key.Kind == entry.KindMember || key.Kind == entry.KindGroup || key.Kind == entry.KindMulticast
	update := admission.Update{
		Key: keyText(key), Uses: d.uses(entity), ReadBack: invalid != nil,
		// A switch refuses to delete what is in use, and direct counters and meters need their entry.
		InOrder: indirect && isDelete || key.Kind == entry.KindOther,
		// A group that fails can be left half made.
		Fragile: indirect || entity.GetTableEntry().GetAction().GetActionProfileActionSet() != nil,
	}
	if key.Kind == entry.KindTable && !isDelete && !hasAction {
		return update // by the standard the action stays
	}
	op := network.Modify
	switch {
	case key.Kind == entry.KindDefault:
		op, update.ReadBack = network.Put, !hasAction
	case isDelete:
		op = network.Delete
	case u.GetType() == p4v1.Update_INSERT:
		op = network.Insert
	}
	meaning := d.program.Meaning(entity, update.Key)
	if update.Undecided = meaning.Undescribed; !isDelete {
		update.Undecided = meaning.Undecided()
	}
	update.Changes = make([]network.Change, len(meaning.Rules))
	for i, rule := range meaning.Rules {
		update.Changes[i] = network.Change{Op: op, Rule: rule}
	}
	return update
}

// leftToSwitch returns the entity of an update that bmv2 fails, but that has only one meaning and so can be judged
// and passed on; or else nil. The standard allows a MODIFY without an action and an empty one-shot, and a faulty group
// can do no more than what it lists.
func (d *device) leftToSwitch(u *p4v1.Update) *p4v1.Entity {
	entity, isModify := u.GetEntity(), u.GetType() == p4v1.Update_MODIFY
	if !isModify && u.GetType() != p4v1.Update_INSERT {
		return nil
	}
	if entity.GetActionProfileGroup() != nil || entity.GetPacketReplicationEngineEntry() != nil {
		return entity
	}
	e := entity.GetTableEntry()
	if e == nil || e.GetIsDefaultAction() {
		return nil
	}
	key, err := d.checker.TableKey(e)
	set := e.GetAction().GetActionProfileActionSet()
	keepsAction, emptySet := isModify && e.GetAction() == nil, set != nil && len(set.GetActionProfileActions()) == 0
	if err != nil || !keepsAction && !emptySet {
		return nil
	}
	key.Action = e.GetAction()
	return entry.Table(key)
}
