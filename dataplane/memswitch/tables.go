package memswitch

import (
	"cmp"
	"maps"
	"slices"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// tables is one pipeline and all that is installed in it. A stored message is replaced, never changed.
type tables struct {
	config  *p4v1.ForwardingPipelineConfig
	program *entry.Program
	initial map[uint32]*p4v1.TableAction // the default action that each table starts with

	records  map[entry.Key]record
	inserted uint64
	sizes    map[entry.Key]int // records by kind and parent
	users    map[entry.Key]int // references to each member and group
	oneShots map[uint32]int    // by action profile

	counters map[cell]*p4v1.CounterData
	meters   map[cell]*p4v1.MeterConfig
	digests  map[uint32]digest
}

type record struct {
	entity *p4v1.Entity
	age    uint64
}

func newTables(config *p4v1.ForwardingPipelineConfig, initial []*p4v1.TableEntry) (*tables, error) {
	program, err := entry.NewProgram(config.GetP4Info())
	if err != nil {
		return nil, err
	}
	t := &tables{
		config: config, program: program, initial: map[uint32]*p4v1.TableAction{},
		records: map[entry.Key]record{}, sizes: map[entry.Key]int{}, users: map[entry.Key]int{}, oneShots: map[uint32]int{},
		counters: map[cell]*p4v1.CounterData{}, meters: map[cell]*p4v1.MeterConfig{}, digests: map[uint32]digest{},
	}
	for _, table := range program.Info().GetTables() {
		t.initial[table.GetPreamble().GetId()] = t.declaredDefault(table)
	}
	for _, e := range initial {
		switch {
		case program.Table(e.GetTableId()) == nil:
		case e.GetIsDefaultAction():
			t.initial[e.GetTableId()] = e.GetAction()
		default:
			canonical, err := program.Canonical(&p4v1.Update{Type: p4v1.Update_INSERT, Entity: entry.Table(e)})
			if err != nil {
				return nil, err
			}
			t.put(entry.KeyOf(canonical), canonical)
		}
	}
	return t, nil
}

func (t *tables) declaredDefault(table *configv1.Table) *p4v1.TableAction {
	if table.GetImplementationId() != 0 {
		return nil
	}
	call := table.GetInitialDefaultAction()
	action := &p4v1.Action{ActionId: cmp.Or(call.GetActionId(), table.GetConstDefaultActionId())}
	for _, argument := range call.GetArguments() {
		action.Params = append(action.Params, &p4v1.Action_Param{ParamId: argument.GetParamId(), Value: entry.Shortest(argument.GetValue())})
	}
	for _, ref := range table.GetActionRefs() {
		if action.ActionId == 0 && t.program.Action(ref.GetId()).GetPreamble().GetName() == "NoAction" {
			action.ActionId = ref.GetId()
		}
	}
	if action.ActionId == 0 {
		return nil
	}
	return &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: action}}
}

func (t *tables) clone() *tables {
	c := *t
	c.records, c.sizes, c.users, c.oneShots = maps.Clone(t.records), maps.Clone(t.sizes), maps.Clone(t.users), maps.Clone(t.oneShots)
	c.counters, c.meters, c.digests = maps.Clone(t.counters), maps.Clone(t.meters), maps.Clone(t.digests)
	return &c
}

func (t *tables) get(key entry.Key) *p4v1.Entity { return t.records[key].entity }

func (t *tables) put(key entry.Key, entity *p4v1.Entity) {
	r, exists := t.records[key]
	if exists {
		t.count(key, r.entity, -1)
	} else {
		t.inserted++
		r.age = t.inserted
	}
	t.records[key] = record{entity, r.age}
	t.count(key, entity, +1)
}

func (t *tables) remove(key entry.Key) {
	if entity := t.get(key); entity != nil {
		t.count(key, entity, -1)
		delete(t.records, key)
		delete(t.counters, cell{entry: key})
		delete(t.meters, cell{entry: key})
	}
}

func (t *tables) count(key entry.Key, entity *p4v1.Entity, delta int) {
	t.sizes[entry.Key{Kind: key.Kind, Parent: key.Parent}] += delta
	if e := entity.GetTableEntry(); e.GetAction().GetActionProfileActionSet() != nil {
		t.oneShots[t.program.Table(e.GetTableId()).GetImplementationId()] += delta
	}
	for _, used := range t.references(entity) {
		if t.users[used] += delta; t.users[used] == 0 {
			delete(t.users, used)
		}
	}
}

func (t *tables) size(kind entry.Kind, parent uint32) int {
	return t.sizes[entry.Key{Kind: kind, Parent: parent}]
}

// references returns the members and groups that an entity names.
func (t *tables) references(entity *p4v1.Entity) (keys []entry.Key) {
	group := entity.GetActionProfileGroup()
	for _, m := range group.GetMembers() {
		keys = append(keys, entry.Key{Kind: entry.KindMember, Parent: group.GetActionProfileId(), ID: m.GetMemberId()})
	}
	profile := t.program.Table(entity.GetTableEntry().GetTableId()).GetImplementationId()
	switch action := entity.GetTableEntry().GetAction().GetType().(type) {
	case *p4v1.TableAction_ActionProfileMemberId:
		keys = append(keys, entry.Key{Kind: entry.KindMember, Parent: profile, ID: action.ActionProfileMemberId})
	case *p4v1.TableAction_ActionProfileGroupId:
		keys = append(keys, entry.Key{Kind: entry.KindGroup, Parent: profile, ID: action.ActionProfileGroupId})
	}
	return keys
}

func (t *tables) isConst(key entry.Key) bool {
	return key.Kind == entry.KindTable && t.program.Table(key.Parent).GetIsConstTable()
}

// list returns the chosen entities, oldest first.
func (t *tables) list(chosen func(entry.Key) bool) []*p4v1.Entity {
	var found []record
	for key, r := range t.records {
		if chosen(key) {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(a, b record) int { return cmp.Compare(a.age, b.age) })
	entities := make([]*p4v1.Entity, len(found))
	for i, r := range found {
		entities[i] = r.entity
	}
	return entities
}

func (t *tables) children(kind entry.Kind, parent uint32) []*p4v1.Entity {
	if t.size(kind, parent) == 0 {
		return nil
	}
	return t.list(func(k entry.Key) bool { return k.Kind == kind && k.Parent == parent })
}
