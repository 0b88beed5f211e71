package bmv2test

import (
	"math/big"
	"math/rand/v2"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// generator makes updates for any program. It draws from few values, so that keys recur, writes them in every legal
// way, and now and then breaks a rule.
type generator struct {
	*rand.Rand
	program *entry.Program
	sent    []*p4v1.TableEntry
}

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }
func (g *generator) slip() bool       { return g.oneIn(60) }
func (g *generator) id() uint32       { return 1 + g.Uint32N(4) }

func pick[T any](g *generator, items ...T) T { return items[g.IntN(len(items))] }

func shuffled[T any](g *generator, items []T) []T {
	g.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	if len(items) > 0 && g.slip() {
		return pick(g, items[1:], append(items, items[0]))
	}
	return items
}

// encode writes n shifted left, with or without leading zeros. Zero may come out empty.
func (g *generator) encode(n int64, shift int32) []byte {
	return append(make([]byte, pick(g, 0, 0, 1, 5)), new(big.Int).Lsh(big.NewInt(n), uint(shift)).Bytes()...)
}

func (g *generator) value(width int32) []byte {
	if g.slip() {
		return g.encode(1, width)
	}
	return g.encode(g.Int64N(1<<min(width, 2)), 0)
}

func (g *generator) update() *p4v1.Update {
	op := pick(g, p4v1.Update_INSERT, p4v1.Update_INSERT, p4v1.Update_MODIFY, p4v1.Update_DELETE)
	if g.slip() {
		op = p4v1.Update_UNSPECIFIED
	}
	return &p4v1.Update{Type: op, Entity: g.entity()}
}

func (g *generator) entity() *p4v1.Entity {
	info := g.program.Info()
	switch kind := g.IntN(12); {
	case kind == 0:
		return entry.Multicast(&p4v1.MulticastGroupEntry{MulticastGroupId: g.Uint32N(4), Replicas: g.replicas()})
	case kind == 1:
		return entry.Clone(&p4v1.CloneSessionEntry{SessionId: g.Uint32N(4), Replicas: g.replicas()})
	case kind < 6 && len(info.GetActionProfiles()) > 0:
		return g.profileEntity(pick(g, info.GetActionProfiles()...))
	}
	return entry.Table(g.tableEntry())
}

func (g *generator) replicas() (replicas []*p4v1.Replica) {
	for range g.IntN(4) {
		r := &p4v1.Replica{Instance: g.Uint32N(2), PortKind: &p4v1.Replica_EgressPort{EgressPort: g.id()}}
		replicas = append(replicas, r)
	}
	if g.oneIn(2) {
		for _, r := range replicas {
			r.PortKind = &p4v1.Replica_Port{Port: entry.ReplicaPort(r)}
		}
	}
	return replicas
}

func (g *generator) profileEntity(profile *configv1.ActionProfile) *p4v1.Entity {
	id := profile.GetPreamble().GetId()
	if g.oneIn(2) {
		action := g.action(g.program.Table(profile.GetTableIds()[0]))
		return entry.Member(&p4v1.ActionProfileMember{ActionProfileId: id, MemberId: g.id(), Action: action})
	}
	group := &p4v1.ActionProfileGroup{ActionProfileId: id, GroupId: g.id(), MaxSize: pick[int32](g, 0, 0, 0, 3)}
	for range g.IntN(3) {
		group.Members = append(group.Members, &p4v1.ActionProfileGroup_Member{MemberId: g.id(), Weight: g.weight()})
	}
	return entry.Group(group)
}

func (g *generator) weight() int32 {
	if g.slip() {
		return 0
	}
	return 1 + g.Int32N(2)
}

func (g *generator) tableEntry() *p4v1.TableEntry {
	e := g.tableKey()
	table := g.program.Table(e.GetTableId())
	switch {
	case g.oneIn(20):
	case table.GetImplementationId() == 0 || g.slip():
		e.Action = &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: g.action(table)}}
	case g.oneIn(3):
		e.Action = &p4v1.TableAction{Type: &p4v1.TableAction_ActionProfileMemberId{ActionProfileMemberId: g.id()}}
	case g.oneIn(2):
		e.Action = &p4v1.TableAction{Type: &p4v1.TableAction_ActionProfileGroupId{ActionProfileGroupId: g.id()}}
	default:
		set := &p4v1.ActionProfileActionSet{}
		for range g.IntN(4) {
			set.ActionProfileActions = append(set.ActionProfileActions, &p4v1.ActionProfileAction{Action: g.action(table), Weight: g.weight()})
		}
		e.Action = &p4v1.TableAction{Type: &p4v1.TableAction_ActionProfileActionSet{ActionProfileActionSet: set}}
	}
	if g.oneIn(4) {
		e.Metadata = []byte{byte(g.id())}
	}
	return e
}

func (g *generator) tableKey() *p4v1.TableEntry {
	if len(g.sent) > 0 && g.oneIn(2) {
		old := pick(g, g.sent...)
		return &p4v1.TableEntry{TableId: old.GetTableId(), Match: old.GetMatch(), Priority: old.GetPriority()}
	}
	table := pick(g, g.program.Info().GetTables()...)
	e := &p4v1.TableEntry{TableId: table.GetPreamble().GetId(), IsDefaultAction: g.oneIn(8)}
	if e.IsDefaultAction && !g.slip() {
		return e
	}
	for _, field := range table.GetMatchFields() {
		if field.GetMatchType() == configv1.MatchField_EXACT || g.IntN(1+len(table.GetMatchFields())) < 1 {
			e.Match = append(e.Match, g.match(field))
		}
	}
	e.Match = shuffled(g, e.Match)
	if entry.NeedsPriority(table) != g.slip() {
		e.Priority = 1 + g.Int32N(2)
	}
	g.sent = append(g.sent, e)
	return e
}

func (g *generator) match(field *configv1.MatchField) *p4v1.FieldMatch {
	m, width, kind := &p4v1.FieldMatch{FieldId: field.GetId()}, field.GetBitwidth(), field.GetMatchType()
	if g.slip() {
		kind = configv1.MatchField_EXACT
	}
	switch kind {
	case configv1.MatchField_LPM:
		length := pick(g, 0, 2, 2, width/2, width-1, width, width)
		value := g.encode(g.Int64N(4), width-length)
		if g.oneIn(10) {
			value = g.value(width)
		}
		m.FieldMatchType = &p4v1.FieldMatch_Lpm{Lpm: &p4v1.FieldMatch_LPM{Value: value, PrefixLen: length}}
	case configv1.MatchField_TERNARY:
		mask := pick(g, g.encode(1<<min(width, 9)-1, 0), g.value(width))
		m.FieldMatchType = &p4v1.FieldMatch_Ternary_{Ternary: &p4v1.FieldMatch_Ternary{Value: g.value(width), Mask: mask}}
	case configv1.MatchField_RANGE:
		m.FieldMatchType = &p4v1.FieldMatch_Range_{Range: &p4v1.FieldMatch_Range{Low: g.value(width), High: g.value(width)}}
	case configv1.MatchField_OPTIONAL:
		m.FieldMatchType = &p4v1.FieldMatch_Optional_{Optional: &p4v1.FieldMatch_Optional{Value: g.value(width)}}
	default:
		m.FieldMatchType = &p4v1.FieldMatch_Exact_{Exact: &p4v1.FieldMatch_Exact{Value: g.value(width)}}
	}
	return m
}

func (g *generator) action(table *configv1.Table) *p4v1.Action {
	a := &p4v1.Action{ActionId: pick(g, table.GetActionRefs()...).GetId()}
	if g.slip() {
		a.ActionId = pick(g, g.program.Info().GetActions()...).GetPreamble().GetId()
	}
	for _, param := range g.program.Action(a.ActionId).GetParams() {
		a.Params = append(a.Params, &p4v1.Action_Param{ParamId: param.GetId(), Value: g.value(param.GetBitwidth())})
	}
	a.Params = shuffled(g, a.Params)
	return a
}
