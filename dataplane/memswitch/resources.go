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

var (
	errNoDirectResource = status.Error(codes.InvalidArgument, "the table has no such direct counter or meter")
	errUnsupported      = status.Error(codes.Unimplemented, "registers, value sets and externs are not supported")
)

// cell is one counter or meter: an element of an array, or the one that belongs to a table entry.
type cell struct {
	array uint32
	index int64
	entry entry.Key
}

// array is an indirect counter or meter.
type array interface {
	entry.Named
	GetSize() int64
}

type digest struct {
	config *p4v1.DigestEntry_Config
	lists  uint64 // sent so far
}

func hasDirect(table *configv1.Table, kind configv1.P4Ids_Prefix) bool {
	return slices.ContainsFunc(table.GetDirectResourceIds(), func(id uint32) bool { return id>>24 == uint32(kind) })
}

func (t *tables) counter(at cell) *p4v1.CounterData {
	return cmp.Or(t.counters[at], &p4v1.CounterData{})
}

func (t *tables) writeResource(op p4v1.Update_Type, entity *p4v1.Entity) error {
	info := t.program.Info()
	switch e := entity.GetEntity().(type) {
	case *p4v1.Entity_CounterEntry:
		at, err := arrayCell(info.GetCounters(), e.CounterEntry.GetCounterId(), e.CounterEntry.GetIndex())
		return setCell(t.counters, op, at, e.CounterEntry.GetData(), err)
	case *p4v1.Entity_MeterEntry:
		at, err := arrayCell(info.GetMeters(), e.MeterEntry.GetMeterId(), e.MeterEntry.GetIndex())
		return setCell(t.meters, op, at, e.MeterEntry.GetConfig(), err)
	case *p4v1.Entity_DirectCounterEntry:
		at, err := t.directCell(e.DirectCounterEntry.GetTableEntry(), configv1.P4Ids_DIRECT_COUNTER)
		return setCell(t.counters, op, at, e.DirectCounterEntry.GetData(), err)
	case *p4v1.Entity_DirectMeterEntry:
		at, err := t.directCell(e.DirectMeterEntry.GetTableEntry(), configv1.P4Ids_DIRECT_METER)
		return setCell(t.meters, op, at, e.DirectMeterEntry.GetConfig(), err)
	case *p4v1.Entity_DigestEntry:
		return t.writeDigest(op, e.DigestEntry)
	}
	return errUnsupported
}

// setCell takes the error of finding the cell, which comes before its own.
func setCell[T any](cells map[cell]T, op p4v1.Update_Type, at cell, value T, err error) error {
	if err != nil {
		return err
	}
	if op != p4v1.Update_MODIFY {
		return status.Error(codes.InvalidArgument, "counters and meters can only be modified")
	}
	cells[at] = value
	return nil
}

func find[T entry.Named](objects []T, id uint32) int {
	return slices.IndexFunc(objects, func(object T) bool { return object.GetPreamble().GetId() == id })
}

func arrayCell[T array](arrays []T, id uint32, index *p4v1.Index) (cell, error) {
	switch i := find(arrays, id); {
	case i < 0:
		return cell{}, unknownID(id)
	case index == nil:
		return cell{}, status.Error(codes.Unimplemented, "a write needs an index")
	case index.GetIndex() < 0:
		return cell{}, status.Error(codes.InvalidArgument, "an index cannot be negative")
	case index.GetIndex() >= arrays[i].GetSize():
		return cell{}, status.Error(codes.Unknown, "the index is beyond the array")
	}
	return cell{array: id, index: index.GetIndex()}, nil
}

func (t *tables) directCell(e *p4v1.TableEntry, kind configv1.P4Ids_Prefix) (cell, error) {
	canonical, err := t.program.TableKey(e)
	if err != nil {
		return cell{}, err
	}
	key := entry.KeyOf(entry.Table(canonical))
	if key.Kind == entry.KindTable && t.get(key) == nil {
		return cell{}, status.Error(codes.InvalidArgument, "the table entry is not installed")
	}
	if !hasDirect(t.program.Table(key.Parent), kind) {
		return cell{}, errNoDirectResource
	}
	return cell{entry: key}, nil
}

func (t *tables) writeDigest(op p4v1.Update_Type, e *p4v1.DigestEntry) error {
	if find(t.program.Info().GetDigests(), e.GetDigestId()) < 0 {
		return unknownID(e.GetDigestId())
	}
	d, enabled := t.digests[e.GetDigestId()]
	if err := checkPresence(op, enabled); err != nil {
		return err
	}
	if op == p4v1.Update_DELETE {
		delete(t.digests, e.GetDigestId())
	} else {
		t.digests[e.GetDigestId()] = digest{e.GetConfig(), d.lists}
	}
	return nil
}

func (t *tables) readResource(filter *p4v1.Entity) ([]*p4v1.Entity, error) {
	info := t.program.Info()
	switch e := filter.GetEntity().(type) {
	case *p4v1.Entity_CounterEntry:
		return readArrays(info.GetCounters(), e.CounterEntry.GetCounterId(), e.CounterEntry.GetIndex(), func(at cell) *p4v1.Entity {
			found := &p4v1.CounterEntry{CounterId: at.array, Index: &p4v1.Index{Index: at.index}, Data: t.counter(at)}
			return &p4v1.Entity{Entity: &p4v1.Entity_CounterEntry{CounterEntry: found}}
		})
	case *p4v1.Entity_MeterEntry:
		return readArrays(info.GetMeters(), e.MeterEntry.GetMeterId(), e.MeterEntry.GetIndex(), func(at cell) *p4v1.Entity {
			found := &p4v1.MeterEntry{MeterId: at.array, Index: &p4v1.Index{Index: at.index}, Config: t.meters[at]}
			return &p4v1.Entity{Entity: &p4v1.Entity_MeterEntry{MeterEntry: found}}
		})
	case *p4v1.Entity_DirectCounterEntry:
		return t.readDirect(e.DirectCounterEntry.GetTableEntry(), configv1.P4Ids_DIRECT_COUNTER, func(key *p4v1.TableEntry, at cell) *p4v1.Entity {
			return &p4v1.Entity{Entity: &p4v1.Entity_DirectCounterEntry{DirectCounterEntry: &p4v1.DirectCounterEntry{TableEntry: key, Data: t.counter(at)}}}
		})
	case *p4v1.Entity_DirectMeterEntry:
		return t.readDirect(e.DirectMeterEntry.GetTableEntry(), configv1.P4Ids_DIRECT_METER, func(key *p4v1.TableEntry, at cell) *p4v1.Entity {
			return &p4v1.Entity{Entity: &p4v1.Entity_DirectMeterEntry{DirectMeterEntry: &p4v1.DirectMeterEntry{TableEntry: key, Config: t.meters[at]}}}
		})
	case *p4v1.Entity_DigestEntry:
		return t.readDigest(e.DigestEntry.GetDigestId())
	case *p4v1.Entity_PacketReplicationEngineEntry:
		return nil, status.Error(codes.InvalidArgument, "ask for multicast groups or for clone sessions")
	case nil:
		return nil, status.Error(codes.Unknown, "the entity is empty")
	}
	return nil, errUnsupported
}

func readArrays[T array](arrays []T, id uint32, index *p4v1.Index, read func(cell) *p4v1.Entity) ([]*p4v1.Entity, error) {
	return readEach(arrays, id, func(a T) (found []*p4v1.Entity, _ error) {
		if index != nil {
			at, err := arrayCell(arrays, a.GetPreamble().GetId(), index)
			return []*p4v1.Entity{read(at)}, err
		}
		for i := range a.GetSize() {
			found = append(found, read(cell{array: a.GetPreamble().GetId(), index: i}))
		}
		return found, nil
	})
}

func (t *tables) readDirect(filter *p4v1.TableEntry, kind configv1.P4Ids_Prefix, read func(*p4v1.TableEntry, cell) *p4v1.Entity) ([]*p4v1.Entity, error) {
	return readEach(t.program.Info().GetTables(), filter.GetTableId(), func(table *configv1.Table) ([]*p4v1.Entity, error) {
		if !hasDirect(table, kind) {
			if filter.GetTableId() == 0 {
				return nil, nil
			}
			return nil, errNoDirectResource
		}
		found, err := t.selectEntries(table.GetPreamble().GetId(), filter)
		for i, entity := range found {
			found[i] = read(keyPart(entity.GetTableEntry()), cell{entry: entry.KeyOf(entity)})
		}
		return found, err
	})
}

func keyPart(e *p4v1.TableEntry) *p4v1.TableEntry {
	return &p4v1.TableEntry{TableId: e.GetTableId(), Match: e.GetMatch(), Priority: e.GetPriority(), IsDefaultAction: e.GetIsDefaultAction()}
}

func (t *tables) readDigest(id uint32) ([]*p4v1.Entity, error) {
	if id == 0 {
		return nil, status.Error(codes.Unimplemented, "digests can only be read one at a time")
	}
	d, enabled := t.digests[id]
	if !enabled {
		return nil, errMissing
	}
	return []*p4v1.Entity{{Entity: &p4v1.Entity_DigestEntry{DigestEntry: &p4v1.DigestEntry{DigestId: id, Config: d.config}}}}, nil
}
