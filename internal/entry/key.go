package entry

import (
	"encoding/binary"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Kind is a sort of entity that decides where packets go.
type Kind uint8

// The kinds, each after those that it may refer to.
const (
	KindOther Kind = iota // counters, meters, digests, registers, value sets and externs, which have no key here
	KindMulticast
	KindClone
	KindMember
	KindGroup
	KindTable
	KindDefault // the default entry of a table
)

// Key identifies an entity on one device. It is comparable.
type Key struct {
	Kind Kind
	// Parent is the id of the table or the action profile.
	Parent uint32
	// ID is the id of the member, group or session.
	ID uint32
	// Match stands for the match and the priority of a table entry.
	Match string
}

// KeyOf returns the key of an entity that is in canonical form.
func KeyOf(entity *p4v1.Entity) Key {
	switch e := entity.GetEntity().(type) {
	case *p4v1.Entity_TableEntry:
		if e.TableEntry.GetIsDefaultAction() {
			return Key{Kind: KindDefault, Parent: e.TableEntry.GetTableId()}
		}
		return Key{Kind: KindTable, Parent: e.TableEntry.GetTableId(), Match: matchKey(e.TableEntry)}
	case *p4v1.Entity_ActionProfileMember:
		return Key{Kind: KindMember, Parent: e.ActionProfileMember.GetActionProfileId(), ID: e.ActionProfileMember.GetMemberId()}
	case *p4v1.Entity_ActionProfileGroup:
		return Key{Kind: KindGroup, Parent: e.ActionProfileGroup.GetActionProfileId(), ID: e.ActionProfileGroup.GetGroupId()}
	case *p4v1.Entity_PacketReplicationEngineEntry:
		if group := e.PacketReplicationEngineEntry.GetMulticastGroupEntry(); group != nil {
			return Key{Kind: KindMulticast, ID: group.GetMulticastGroupId()}
		}
		if session := e.PacketReplicationEngineEntry.GetCloneSessionEntry(); session != nil {
			return Key{Kind: KindClone, ID: session.GetSessionId()}
		}
	}
	return Key{}
}

// matchKey need not record the kind of each match, which the table fixes.
func matchKey(e *p4v1.TableEntry) string {
	key := binary.AppendVarint(make([]byte, 0, 64), int64(e.GetPriority()))
	for _, field := range e.GetMatch() {
		key = binary.AppendUvarint(key, uint64(field.GetFieldId()))
		switch m := field.GetFieldMatchType().(type) {
		case *p4v1.FieldMatch_Exact_:
			key = appendSized(key, m.Exact.GetValue())
		case *p4v1.FieldMatch_Optional_:
			key = appendSized(key, m.Optional.GetValue())
		case *p4v1.FieldMatch_Lpm:
			key = binary.AppendVarint(appendSized(key, m.Lpm.GetValue()), int64(m.Lpm.GetPrefixLen()))
		case *p4v1.FieldMatch_Ternary_:
			key = appendSized(appendSized(key, m.Ternary.GetValue()), m.Ternary.GetMask())
		case *p4v1.FieldMatch_Range_:
			key = appendSized(appendSized(key, m.Range.GetLow()), m.Range.GetHigh())
		case *p4v1.FieldMatch_Other:
			key = appendSized(key, m.Other.GetValue())
		}
	}
	return string(key)
}

func appendSized(key, value []byte) []byte {
	return append(binary.AppendUvarint(key, uint64(len(value))), value...)
}
