package memswitch

import (
	"cmp"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// maxCopies keeps a huge weight from making a huge answer.
const maxCopies = 256

func (t *tables) read(filter *p4v1.Entity) ([]*p4v1.Entity, error) {
	switch key := entry.KeyOf(filter); key.Kind {
	case entry.KindTable, entry.KindDefault:
		return t.readEntries(filter.GetTableEntry())
	case entry.KindMember, entry.KindGroup:
		return readEach(t.program.Info().GetActionProfiles(), key.Parent, func(profile *configv1.ActionProfile) ([]*p4v1.Entity, error) {
			key.Parent = profile.GetPreamble().GetId()
			if t.oneShots[key.Parent] > 0 {
				return nil, errMixedModes
			}
			if key.Kind == entry.KindMember && key.ID == 0 {
				return t.memberCopies(key.Parent), nil
			}
			return t.byID(key), nil
		})
	case entry.KindMulticast, entry.KindClone:
		if key.ID != 0 && t.get(key) == nil {
			return nil, errMissing
		}
		return t.byID(key), nil
	}
	return t.readResource(filter)
}

// readEach reads from the object with that id, or for the id 0 from all.
func readEach[T entry.Named](objects []T, id uint32, read func(T) ([]*p4v1.Entity, error)) ([]*p4v1.Entity, error) {
	var all []*p4v1.Entity
	known := id == 0
	for _, object := range objects {
		if id == 0 || id == object.GetPreamble().GetId() {
			found, err := read(object)
			if err != nil {
				return nil, err
			}
			all, known = append(all, found...), true
		}
	}
	if !known {
		return nil, unknownID(id)
	}
	return all, nil
}

func unknownID(id uint32) error {
	return status.Errorf(codes.InvalidArgument, "the P4Info has no such object with the id %d", id)
}

// byID takes the id 0 for a wildcard.
func (t *tables) byID(key entry.Key) []*p4v1.Entity {
	if key.ID == 0 {
		return t.children(key.Kind, key.Parent)
	}
	if found := t.get(key); found != nil {
		return []*p4v1.Entity{found}
	}
	return nil
}

// memberCopies lists each member as many times as its greatest weight in any group: bmv2 makes weights from copies.
func (t *tables) memberCopies(profile uint32) (copies []*p4v1.Entity) {
	weights := map[uint32]int32{}
	for _, group := range t.children(entry.KindGroup, profile) {
		for _, m := range group.GetActionProfileGroup().GetMembers() {
			weights[m.GetMemberId()] = max(weights[m.GetMemberId()], min(m.GetWeight(), maxCopies))
		}
	}
	for _, member := range t.children(entry.KindMember, profile) {
		for range max(1, weights[member.GetActionProfileMember().GetMemberId()]) {
			copies = append(copies, member)
		}
	}
	return copies
}

// readEntries ignores a filter's action, and its priority unless it has a match too.
func (t *tables) readEntries(filter *p4v1.TableEntry) ([]*p4v1.Entity, error) {
	return readEach(t.program.Info().GetTables(), filter.GetTableId(), func(table *configv1.Table) ([]*p4v1.Entity, error) {
		found, err := t.selectEntries(table.GetPreamble().GetId(), filter)
		for i, entity := range found {
			found[i] = t.withResources(entity, table, filter)
		}
		return found, err
	})
}

func (t *tables) selectEntries(table uint32, filter *p4v1.TableEntry) ([]*p4v1.Entity, error) {
	if filter.GetIsDefaultAction() {
		initial := entry.Table(&p4v1.TableEntry{TableId: table, IsDefaultAction: true, Action: t.initial[table]})
		return []*p4v1.Entity{cmp.Or(t.get(entry.KeyOf(initial)), initial)}, nil
	}
	if len(filter.GetMatch()) == 0 {
		return t.children(entry.KindTable, table), nil
	}
	key, err := t.program.TableKey(filter)
	if err != nil {
		return nil, err
	}
	if found := t.get(entry.KeyOf(entry.Table(key))); found != nil {
		return []*p4v1.Entity{found}, nil
	}
	return nil, nil
}

// withResources adds the direct counter and meter, if the filter asks for them.
func (t *tables) withResources(entity *p4v1.Entity, table *configv1.Table, filter *p4v1.TableEntry) *p4v1.Entity {
	if filter.GetCounterData() == nil && filter.GetMeterConfig() == nil {
		return entity
	}
	at, e := cell{entry: entry.KeyOf(entity)}, proto.CloneOf(entity.GetTableEntry())
	if filter.GetCounterData() != nil && hasDirect(table, configv1.P4Ids_DIRECT_COUNTER) {
		e.CounterData = t.counter(at)
	}
	if filter.GetMeterConfig() != nil {
		e.MeterConfig = t.meters[at]
	}
	return entry.Table(e)
}
