package p4front

import (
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
	// writer is the last client of whom the switch accepted an update.
	writer atomic.Pointer[client]

	// These are nil while no pipeline is known, and are used only in admission's callbacks.
	checker *entry.Program
	program *profile.Program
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
			return nil
		}, nil
	}
	checker, err := entry.NewProgram(snapshot.Info)
	if err != nil {
		return nil, fmt.Errorf("its P4Info: %w", err)
	}
	keys := make([]string, len(snapshot.Entities))
	for i, e := range snapshot.Entities {
		// A switch may hold what no client could write, such as a constant default. That is taken as it is.
		if canonical, err := checker.Canonical(&p4v1.Update{Type: p4v1.Update_MODIFY, Entity: e}); err == nil {
			snapshot.Entities[i] = canonical
		}
		keys[i] = keyText(entry.KeyOf(snapshot.Entities[i]))
	}
	return func() []network.Rule {
		d.checker, d.program = checker, d.Profile.Bind(snapshot.Info)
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
		Key: keyText(key), ReadBack: invalid != nil,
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
