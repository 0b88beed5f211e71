package profile

import (
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Meaning is what an entity is in the model. The zero value is an entity that does not bear on forwarding.
type Meaning struct {
	// Rules are identified by the entity's key alone. Their actions may be [network.Unknown].
	Rules []network.Rule
	// Undescribed, unless empty, says that the entity belongs to something that the profile does not describe.
	Undescribed string
}

// Undecided says why what the entity does is not known, or is empty.
func (m Meaning) Undecided() string {
	for _, r := range m.Rules {
		if reason := unknownIn(r.Action); reason != "" && m.Undescribed == "" {
			return "the device would not be understood: " + reason
		}
	}
	return m.Undescribed
}

func unknownIn(a *network.Action) string {
	for _, b := range a.Branches {
		if reason := unknownIn(b); reason != "" {
			return reason
		}
	}
	return a.Reason
}

const unknownKind = "the entity is of a kind that this version does not know"

func undescribed(what, name string) string {
	return textfile.Printable(fmt.Sprintf("the profile does not describe the %s %s", what, name))
}

// Meaning translates an entity, which must not change afterwards. Key is the same for entities that
// the switch takes for one, and otherwise differs. A default entry without an action stands for the initial one;
// one whose action is empty is a switch's word that it has been given none.
func (p *Program) Meaning(e *p4v1.Entity, key string) Meaning {
	switch e := e.GetEntity().(type) {
	case *p4v1.Entity_TableEntry:
		return p.tableEntry(e.TableEntry, crc32.ChecksumIEEE([]byte(key)))
	case *p4v1.Entity_ActionProfileMember:
		return p.member(e.ActionProfileMember)
	case *p4v1.Entity_ActionProfileGroup:
		return p.group(e.ActionProfileGroup)
	case *p4v1.Entity_PacketReplicationEngineEntry:
		if group := e.PacketReplicationEngineEntry.GetMulticastGroupEntry(); group != nil && p.device.usesMulticast {
			return p.multicastGroup(group)
		}
		if e.PacketReplicationEngineEntry.GetType() == nil && len(e.PacketReplicationEngineEntry.ProtoReflect().GetUnknown()) > 0 {
			return Meaning{Undescribed: unknownKind}
		}
	case *p4v1.Entity_RegisterEntry:
		return p.other("register", e.RegisterEntry.GetRegisterId())
	case *p4v1.Entity_ValueSetEntry:
		return p.other("value set", e.ValueSetEntry.GetValueSetId())
	case *p4v1.Entity_ExternEntry:
		return p.other("extern", e.ExternEntry.GetExternId())
	case nil:
		return Meaning{Undescribed: unknownKind}
	}
	return Meaning{}
}

func (p *Program) other(what string, id uint32) Meaning {
	switch object := p.others[id]; {
	case object == nil:
		return Meaning{Undescribed: undescribed(what, fmt.Sprint(id))}
	case !p.device.ignores(object):
		return Meaning{Undescribed: undescribed(what, object.GetName())}
	}
	return Meaning{}
}

func (p *Program) tableEntry(e *p4v1.TableEntry, tag uint32) Meaning {
	t := p.tables[e.GetTableId()]
	switch {
	case t == nil:
		return Meaning{Undescribed: undescribed("table", fmt.Sprint(e.GetTableId()))}
	case t.spec == nil && t.ignored:
		return Meaning{}
	case t.spec == nil:
		return p.veil(t, e, tag)
	case e.GetIsDefaultAction():
		m, action := matcher{device: p.device, match: t.spec.when}, p.defaultAction(t, e.GetAction())
		if action.Verb == network.Drop {
			action.Verb = network.Miss // nobody asked that these very packets be dropped
		}
		return Meaning{Rules: []network.Rule{{
			Table: t.spec.table, Priority: defaultPriority, Match: m.finish(),
			Action: action, Label: entryLabel{p, t, e},
		}}}
	}
	rule, misfit, possible := p.entryRule(t, e)
	if !possible {
		return Meaning{}
	}
	rule.Tag, rule.Label = tag, entryLabel{p, t, e}
	// The prefix of a plain route is its key already, and the engine knows routes by their having no tag.
	if m := rule.Match; misfit == "" && len(t.info.GetMatchFields()) == 1 && e.GetPriority() == 0 &&
		len(m.Terms)+len(rule.In) == 0 && m.Dst.Bits() == int(rule.Priority) {
		rule.Tag = 0
	}
	if misfit != "" {
		rule.Action = unknown("matches on %s in %s, which its profile does not describe or which does not fit", misfit, t.spec.name)
	} else {
		rule.Action = p.tableAction(t, e.GetAction())
	}
	return Meaning{Rules: []network.Rule{rule}}
}

// veil stands for an entry of a table that is not understood. Nobody knows where the program applies the table,
// so the rule hides the whole device. A default that does nothing hides nothing.
func (p *Program) veil(t *table, e *p4v1.TableEntry, tag uint32) Meaning {
	name := t.info.GetPreamble().GetName()
	a := unknown("uses the table %s, which its profile does not describe", name)
	if e.GetIsDefaultAction() {
		action := e.GetAction().GetAction()
		if e.GetAction().GetType() == nil {
			action = p.initialAction(t)
		}
		// A table with an action profile starts with no default action.
		if p.actions[action.GetActionId()].GetPreamble().GetName() == "NoAction" ||
			action == nil && e.GetAction().GetType() == nil && (e.GetAction() != nil || t.info.GetImplementationId() != 0) {
			a = &network.Action{Verb: network.Absent}
		}
	}
	return Meaning{
		Rules:       []network.Rule{{Table: p.device.tables[0].table, Priority: veilPriority, Tag: tag, Action: a, Label: entryLabel{p, t, e}}},
		Undescribed: undescribed("table", name),
	}
}

func (p *Program) defaultAction(t *table, a *p4v1.TableAction) *network.Action {
	switch initial := p.initialAction(t); {
	case a.GetType() != nil:
		return p.tableAction(t, a)
	case initial != nil:
		return p.action(t, initial)
	case t.spec.initial != "":
		return p.perform(t.spec.actions[t.spec.initial], call{})
	case t.spec.actions["NoAction"] != nil && (a != nil || t.info.GetImplementationId() != 0):
		return p.perform(t.spec.actions["NoAction"], call{})
	}
	return unknown("has a default action in %s that neither its P4Info nor its profile names", t.spec.name)
}

// initialAction returns the default action that the P4Info names, or nil.
func (p *Program) initialAction(t *table) *p4v1.Action {
	if initial := t.info.GetInitialDefaultAction(); initial != nil {
		a := &p4v1.Action{ActionId: initial.GetActionId()}
		for _, argument := range initial.GetArguments() {
			a.Params = append(a.Params, &p4v1.Action_Param{ParamId: argument.GetParamId(), Value: argument.GetValue()})
		}
		return a
	}
	if id := t.info.GetConstDefaultActionId(); id != 0 {
		return &p4v1.Action{ActionId: id}
	}
	return nil
}

// perUser returns a rule for each described table that an action profile serves.
func (p *Program) perUser(profile uint32, rule func(*table) network.Rule) Meaning {
	var m Meaning
	for _, t := range p.users[profile] {
		if t.spec != nil {
			m.Rules = append(m.Rules, rule(t))
		} else if !t.ignored {
			m.Undescribed = undescribed("table", t.info.GetPreamble().GetName())
		}
	}
	return m
}

func (p *Program) member(m *p4v1.ActionProfileMember) Meaning {
	return p.perUser(m.GetActionProfileId(), func(t *table) network.Rule {
		return network.Rule{
			Table: t.members, Match: is(p.device.member, m.GetMemberId()), Action: p.action(t, m.GetAction()),
			Label: network.Name(fmt.Sprintf("member %d => %s", m.GetMemberId(), p.describeAction(m.GetAction()))),
		}
	})
}

func (p *Program) group(g *p4v1.ActionProfileGroup) Meaning {
	return p.perUser(g.GetActionProfileId(), func(t *table) network.Rule {
		choice := &network.Action{Verb: network.Any}
		for _, m := range g.GetMembers() {
			choice.Branches = append(choice.Branches, p.branch(via(t.members, p.device.member, m.GetMemberId()), m))
		}
		return network.Rule{
			Table: t.groups, Match: is(p.device.group, g.GetGroupId()), Action: orMiss(choice),
			Label: network.Name(fmt.Sprintf("group %d", g.GetGroupId())),
		}
	})
}

func (p *Program) multicastGroup(g *p4v1.MulticastGroupEntry) Meaning {
	d := p.device
	copies := &network.Action{Verb: network.All}
	for _, replica := range g.GetReplicas() {
		id := numbered(uint64(replica.GetEgressPort()))
		if _, isBytes := replica.GetPortKind().(*p4v1.Replica_Port); isBytes {
			id = d.ports.decode(replica.GetPort())
		}
		output := d.output(id)
		output.SkipArrival = d.prune && output.Verb == network.Output
		if len(replica.GetBackupReplicas()) > 0 {
			output = *unknown("has backup replicas in multicast group %d", g.GetMulticastGroupId())
		}
		copies.Branches = append(copies.Branches, &output)
	}
	// A switch reads replicas back in any order.
	slices.SortStableFunc(copies.Branches, func(a, b *network.Action) int { return int(a.Port) - int(b.Port) })
	return Meaning{Rules: []network.Rule{{
		Table: p.multicastTable, Match: is(d.multicast, g.GetMulticastGroupId()), Action: orMiss(copies),
		Label: network.Name(fmt.Sprintf("multicast group %d", g.GetMulticastGroupId())),
	}}}
}

func shortName(object *configv1.Preamble) string {
	if object.GetAlias() != "" {
		return object.GetAlias()
	}
	return object.GetName()
}
