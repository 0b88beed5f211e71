package entry

import (
	"cmp"
	"slices"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Canonical checks an update as far as that can be done without knowing what is installed, and returns its entity
// in canonical form; of a DELETE, only the key. Every error is an *Error.
//
// The update is not changed, but the result shares memory with it. The result is for comparing and modelling: it may
// lack unknown fields, so a switch is to be sent the original. Entities that have no bearing on forwarding (counters,
// meters, digests) and those that cannot be checked (registers, value sets, externs) are returned as they are.
func (p *Program) Canonical(u *p4v1.Update) (*p4v1.Entity, error) {
	entity, op := u.GetEntity(), u.GetType()
	if entity.GetEntity() == nil {
		return nil, errorf(codes.Unknown, "the update has no entity")
	}
	if op != p4v1.Update_INSERT && op != p4v1.Update_MODIFY && op != p4v1.Update_DELETE {
		return nil, invalid("the update is not an INSERT, a MODIFY or a DELETE")
	}
	switch e := entity.GetEntity().(type) {
	case *p4v1.Entity_TableEntry:
		return p.tableEntry(e.TableEntry, op)
	case *p4v1.Entity_ActionProfileMember:
		return p.member(e.ActionProfileMember, op)
	case *p4v1.Entity_ActionProfileGroup:
		return p.group(e.ActionProfileGroup, op)
	case *p4v1.Entity_PacketReplicationEngineEntry:
		return replication(e.PacketReplicationEngineEntry, op)
	}
	return entity, nil
}

func (p *Program) tableEntry(e *p4v1.TableEntry, op p4v1.Update_Type) (*p4v1.Entity, error) {
	out, err := p.TableKey(e)
	if err != nil {
		return nil, err
	}
	if e.GetIsDefaultAction() && op != p4v1.Update_MODIFY {
		return nil, invalid("a default entry can only be modified")
	}
	if op != p4v1.Update_DELETE {
		if out.Action, err = p.tableAction(e); err != nil {
			return nil, err
		}
		out.ControllerMetadata, out.Metadata, out.IdleTimeoutNs = e.GetControllerMetadata(), e.GetMetadata(), e.GetIdleTimeoutNs()
		out.CounterData, out.MeterConfig = e.GetCounterData(), e.GetMeterConfig()
	}
	return Table(out), nil
}

func (p *Program) member(m *p4v1.ActionProfileMember, op p4v1.Update_Type) (*p4v1.Entity, error) {
	profile := p.profiles[m.GetActionProfileId()]
	if profile == nil {
		return nil, invalid("no action profile has the id %d", m.GetActionProfileId())
	}
	out := &p4v1.ActionProfileMember{ActionProfileId: m.GetActionProfileId(), MemberId: m.GetMemberId()}
	if op != p4v1.Update_DELETE {
		var err error
		if out.Action, err = p.profileAction(m.GetAction(), profile); err != nil {
			return nil, err
		}
	}
	return Member(out), nil
}

func (p *Program) group(g *p4v1.ActionProfileGroup, op p4v1.Update_Type) (*p4v1.Entity, error) {
	profile := p.profiles[g.GetActionProfileId()]
	if profile == nil {
		return nil, invalid("no action profile has the id %d", g.GetActionProfileId())
	}
	out := &p4v1.ActionProfileGroup{ActionProfileId: g.GetActionProfileId(), GroupId: g.GetGroupId()}
	if op == p4v1.Update_DELETE {
		return Group(out), nil
	}
	if out.MaxSize = g.GetMaxSize(); out.MaxSize < 0 {
		return nil, invalid("max_size cannot be negative")
	}
	out.Members = slices.SortedFunc(slices.Values(g.GetMembers()), func(a, b *p4v1.ActionProfileGroup_Member) int {
		return cmp.Compare(a.GetMemberId(), b.GetMemberId())
	})
	for i, m := range out.Members {
		if err := checkWeight(m.GetWeight(), profile); err != nil {
			return nil, err
		}
		if i > 0 && m.GetMemberId() == out.Members[i-1].GetMemberId() {
			return nil, invalid("the group lists member %d twice: give it a weight instead", m.GetMemberId())
		}
	}
	return Group(out), nil
}

func replication(e *p4v1.PacketReplicationEngineEntry, op p4v1.Update_Type) (*p4v1.Entity, error) {
	var err error
	if g := e.GetMulticastGroupEntry(); g != nil {
		if g.GetMulticastGroupId() == 0 {
			return nil, invalid("a multicast group cannot have the id 0")
		}
		out := &p4v1.MulticastGroupEntry{MulticastGroupId: g.GetMulticastGroupId()}
		if op != p4v1.Update_DELETE {
			out.Metadata = g.GetMetadata()
			out.Replicas, err = sortedReplicas(g.GetReplicas())
		}
		return orError(Multicast(out), err)
	}
	s := e.GetCloneSessionEntry()
	if s.GetSessionId() == 0 {
		return nil, invalid("a replication entry must be a multicast group or a clone session, with an id above 0")
	}
	out := &p4v1.CloneSessionEntry{SessionId: s.GetSessionId()}
	if op != p4v1.Update_DELETE {
		out.ClassOfService, out.PacketLengthBytes = s.GetClassOfService(), s.GetPacketLengthBytes()
		out.Replicas, err = sortedReplicas(s.GetReplicas())
	}
	return orError(Clone(out), err)
}

func orError(e *p4v1.Entity, err error) (*p4v1.Entity, error) {
	if err != nil {
		return nil, err
	}
	return e, nil
}

// ReplicaPort returns the port of a replica in its shortest form, in whichever of the two ways it was written.
func ReplicaPort(r *p4v1.Replica) []byte {
	if _, isNumber := r.GetPortKind().(*p4v1.Replica_EgressPort); isNumber {
		return Uint(uint64(r.GetEgressPort()))
	}
	return Shortest(r.GetPort())
}

func sortedReplicas(replicas []*p4v1.Replica) ([]*p4v1.Replica, error) {
	order := func(a, b *p4v1.Replica) int {
		return cmp.Or(compare(ReplicaPort(a), ReplicaPort(b)), cmp.Compare(a.GetInstance(), b.GetInstance()))
	}
	sorted := slices.SortedFunc(slices.Values(replicas), order)
	for i, r := range sorted {
		if r.GetPortKind() == nil {
			return nil, invalid("a replica has no port")
		}
		if i > 0 && order(sorted[i-1], r) == 0 {
			return nil, invalid("two replicas have the same port and instance")
		}
	}
	return sorted, nil
}
