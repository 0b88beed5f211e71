package entry

import "github.com/interlock-net/interlock/p4/schema/p4v1"

// Table wraps a table entry as an entity.
func Table(e *p4v1.TableEntry) *p4v1.Entity {
	return &p4v1.Entity{Entity: &p4v1.Entity_TableEntry{TableEntry: e}}
}

// Member wraps a member of an action profile as an entity.
func Member(m *p4v1.ActionProfileMember) *p4v1.Entity {
	return &p4v1.Entity{Entity: &p4v1.Entity_ActionProfileMember{ActionProfileMember: m}}
}

// Group wraps a group of an action profile as an entity.
func Group(g *p4v1.ActionProfileGroup) *p4v1.Entity {
	return &p4v1.Entity{Entity: &p4v1.Entity_ActionProfileGroup{ActionProfileGroup: g}}
}

// Multicast wraps a multicast group as an entity.
func Multicast(g *p4v1.MulticastGroupEntry) *p4v1.Entity {
	return replicationEntity(&p4v1.PacketReplicationEngineEntry{
		Type: &p4v1.PacketReplicationEngineEntry_MulticastGroupEntry{MulticastGroupEntry: g},
	})
}

// Clone wraps a clone session as an entity.
func Clone(s *p4v1.CloneSessionEntry) *p4v1.Entity {
	return replicationEntity(&p4v1.PacketReplicationEngineEntry{
		Type: &p4v1.PacketReplicationEngineEntry_CloneSessionEntry{CloneSessionEntry: s},
	})
}

func replicationEntity(e *p4v1.PacketReplicationEngineEntry) *p4v1.Entity {
	return &p4v1.Entity{Entity: &p4v1.Entity_PacketReplicationEngineEntry{PacketReplicationEngineEntry: e}}
}
