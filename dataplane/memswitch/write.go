package memswitch

import (
	"cmp"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// firstReservedID is where the ids of multicast groups and clone sessions end.
const firstReservedID = 1 << 15

var (
	errExists     = status.Error(codes.AlreadyExists, "it is installed already")
	errMissing    = status.Error(codes.NotFound, "it is not installed")
	errMixedModes = status.Error(codes.InvalidArgument, "an action profile cannot have both one-shots and members or groups")
)

func (t *tables) apply(u *p4v1.Update) error {
	op := u.GetType()
	if group := u.GetEntity().GetActionProfileGroup(); group != nil && (op == p4v1.Update_INSERT || op == p4v1.Update_MODIFY) {
		return t.writeGroup(op, group)
	}
	if key := entry.KeyOf(u.GetEntity()); key.Kind == entry.KindMulticast || key.Kind == entry.KindClone {
		if err := t.checkReplicationID(op, key); err != nil {
			return err
		}
	}
	entity, err := t.program.Canonical(u)
	if (err == nil || status.Code(err) == codes.Unimplemented) && op != p4v1.Update_DELETE && t.mixesModes(u.GetEntity().GetTableEntry()) {
		return errMixedModes
	}
	if err != nil {
		return err
	}
	key := entry.KeyOf(entity)
	switch key.Kind {
	case entry.KindOther:
		return t.writeResource(op, entity)
	case entry.KindTable, entry.KindDefault:
		return t.writeEntry(op, key, entity)
	case entry.KindMember, entry.KindGroup:
		if t.oneShots[key.Parent] > 0 {
			return errMixedModes
		}
		if op == p4v1.Update_DELETE && t.users[key] > 0 {
			return status.Error(codes.Unknown, "it is still in use")
		}
	}
	return t.store(op, key, entity)
}

func (t *tables) mixesModes(e *p4v1.TableEntry) bool {
	profile := t.program.Table(e.GetTableId()).GetImplementationId()
	return e.GetAction().GetActionProfileActionSet() != nil && t.size(entry.KindMember, profile)+t.size(entry.KindGroup, profile) > 0
}

// checkReplicationID comes before any look at the replicas.
func (t *tables) checkReplicationID(op p4v1.Update_Type, key entry.Key) error {
	if key.ID == 0 || key.ID >= firstReservedID || op == p4v1.Update_UNSPECIFIED {
		return status.Errorf(codes.InvalidArgument, "the update needs a type, and an id from 1 to %d", firstReservedID-1)
	}
	return checkPresence(op, t.get(key) != nil)
}

func (t *tables) store(op p4v1.Update_Type, key entry.Key, entity *p4v1.Entity) error {
	if err := checkPresence(op, t.get(key) != nil); err != nil {
		return err
	}
	if op == p4v1.Update_DELETE {
		t.remove(key)
	} else {
		t.put(key, entity)
	}
	return nil
}

func checkPresence(op p4v1.Update_Type, present bool) error {
	switch {
	case op == p4v1.Update_INSERT && present:
		return errExists
	case op != p4v1.Update_INSERT && !present:
		return errMissing
	}
	return nil
}

func (t *tables) writeEntry(op p4v1.Update_Type, key entry.Key, entity *p4v1.Entity) error {
	e, table := entity.GetTableEntry(), t.program.Table(key.Parent)
	if err := t.checkEntry(entity, table); err != nil {
		return err
	}
	counter, meter := e.GetCounterData(), e.GetMeterConfig()
	e.CounterData, e.MeterConfig = nil, nil
	switch {
	case key.Kind == entry.KindDefault && e.GetAction() == nil:
		t.remove(key)
	case key.Kind == entry.KindDefault:
		t.put(key, entity)
	case t.isConst(key) && op == p4v1.Update_INSERT:
		return status.Error(codes.Unknown, "the table is constant")
	case t.isConst(key):
		return errMissing
	case op == p4v1.Update_INSERT && t.get(key) == nil && t.isFull(table):
		return status.Error(codes.Unknown, "the table is full")
	case t.namesEmptyGroup(entity) && checkPresence(op, t.get(key) != nil) == nil:
		return status.Error(codes.Unknown, "the group has no members")
	default:
		if err := t.store(op, key, entity); err != nil {
			return err
		}
	}
	if counter != nil {
		t.counters[cell{entry: key}] = counter
	}
	if meter != nil {
		t.meters[cell{entry: key}] = meter
	}
	return nil
}

func (t *tables) namesEmptyGroup(entity *p4v1.Entity) bool {
	return slices.ContainsFunc(t.references(entity), func(used entry.Key) bool {
		return used.Kind == entry.KindGroup && len(t.get(used).GetActionProfileGroup().GetMembers()) == 0
	})
}

func (t *tables) isFull(table *configv1.Table) bool {
	return table.GetSize() > 0 && int64(t.size(entry.KindTable, table.GetPreamble().GetId())) >= table.GetSize()
}

func (t *tables) checkEntry(entity *p4v1.Entity, table *configv1.Table) error {
	e := entity.GetTableEntry()
	for _, used := range t.references(entity) {
		if t.get(used) == nil {
			return status.Errorf(codes.InvalidArgument, "there is no member or group %d", used.ID)
		}
	}
	switch timeout := e.GetIdleTimeoutNs(); {
	case e.GetCounterData() != nil && !hasDirect(table, configv1.P4Ids_DIRECT_COUNTER),
		e.GetMeterConfig() != nil && !hasDirect(table, configv1.P4Ids_DIRECT_METER):
		return errNoDirectResource
	case timeout < 0, timeout > 0 && table.GetIdleTimeoutBehavior() == configv1.Table_NO_TIMEOUT:
		return status.Error(codes.InvalidArgument, "the table does not take that idle timeout")
	}
	return nil
}

// writeGroup creates a new group before it looks at the members, so a failed INSERT leaves an empty group behind.
func (t *tables) writeGroup(op p4v1.Update_Type, g *p4v1.ActionProfileGroup) error {
	empty, err := t.program.Canonical(&p4v1.Update{Type: op, Entity: entry.Group(&p4v1.ActionProfileGroup{
		ActionProfileId: g.GetActionProfileId(), GroupId: g.GetGroupId(), MaxSize: g.GetMaxSize(),
	})})
	if err != nil {
		return err
	}
	key, limit := entry.KeyOf(empty), t.program.ActionProfile(g.GetActionProfileId()).GetMaxGroupSize()
	if t.oneShots[key.Parent] > 0 {
		return errMixedModes
	}
	if limit > 0 && g.GetMaxSize() > limit {
		return status.Errorf(codes.InvalidArgument, "max_size cannot be above %d", limit)
	}
	if err := checkPresence(op, t.get(key) != nil); err != nil {
		return err
	}
	if op == p4v1.Update_INSERT {
		t.put(key, empty)
	}
	maxSize := t.get(key).GetActionProfileGroup().GetMaxSize()
	if g.GetMaxSize() != 0 && g.GetMaxSize() != maxSize {
		return status.Error(codes.InvalidArgument, "max_size cannot be changed")
	}
	filled, err := t.program.Canonical(&p4v1.Update{Type: op, Entity: entry.Group(g)})
	if err := cmp.Or(t.checkMembers(g, cmp.Or(maxSize, limit)), err); err != nil {
		return err
	}
	filled.GetActionProfileGroup().MaxSize = maxSize
	t.put(key, filled)
	return nil
}

func (t *tables) checkMembers(group *p4v1.ActionProfileGroup, limit int32) error {
	var weights int64
	for _, m := range group.GetMembers() {
		if m.GetWeight() <= 0 {
			return status.Error(codes.InvalidArgument, "a weight must be at least 1")
		}
		weights += int64(m.GetWeight())
	}
	if limit > 0 && weights > int64(limit) {
		return status.Errorf(codes.ResourceExhausted, "the weights add up to more than %d", limit)
	}
	for _, used := range t.references(entry.Group(group)) {
		if t.get(used) == nil {
			return status.Errorf(codes.NotFound, "there is no member %d", used.ID)
		}
	}
	return nil
}
