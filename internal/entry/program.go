// Package entry gives P4Runtime entities one form and one key each, checks them against a P4Info, and reads and
// writes the list of errors with which a Write fails.
//
// Where the standard and bmv2 differ, it accepts what bmv2 accepts and refuses with the code that bmv2 uses.
package entry

import (
	"errors"
	"fmt"

	"github.com/interlock-net/interlock/p4/schema/configv1"
)

// maxBitwidth bounds what a P4Info can make a reader allocate for one value.
const maxBitwidth = 1 << 16

// Program is a P4Info that is indexed by id. It never changes, so goroutines may share it.
type Program struct {
	info     *configv1.P4Info
	tables   map[uint32]*configv1.Table
	actions  map[uint32]*configv1.Action
	profiles map[uint32]*configv1.ActionProfile
}

// NewProgram indexes a P4Info, which the caller must not change afterwards. It refuses one that contradicts itself.
func NewProgram(info *configv1.P4Info) (*Program, error) {
	tables, tableErr := index("table", info.GetTables())
	actions, actionErr := index("action", info.GetActions())
	profiles, profileErr := index("action profile", info.GetActionProfiles())
	if err := errors.Join(tableErr, actionErr, profileErr); err != nil {
		return nil, err
	}
	p := &Program{info, tables, actions, profiles}
	for _, action := range info.GetActions() {
		if err := checkOperands(action.GetParams()); err != nil {
			return nil, fmt.Errorf("action %q: %w", name(action), err)
		}
	}
	for _, table := range info.GetTables() {
		if err := p.checkTable(table); err != nil {
			return nil, fmt.Errorf("table %q: %w", name(table), err)
		}
	}
	return p, nil
}

// Info returns the P4Info.
func (p *Program) Info() *configv1.P4Info { return p.info }

// Table returns the table with that id, or nil.
func (p *Program) Table(id uint32) *configv1.Table { return p.tables[id] }

// Action returns the action with that id, or nil.
func (p *Program) Action(id uint32) *configv1.Action { return p.actions[id] }

// ActionProfile returns the action profile with that id, or nil.
func (p *Program) ActionProfile(id uint32) *configv1.ActionProfile { return p.profiles[id] }

// Named is an object of a P4Info: a table, an action, a counter and so on.
type Named interface{ GetPreamble() *configv1.Preamble }

func name(object Named) string { return object.GetPreamble().GetName() }

func index[T Named](what string, objects []T) (map[uint32]T, error) {
	byID := make(map[uint32]T, len(objects))
	for _, object := range objects {
		id := object.GetPreamble().GetId()
		if id == 0 {
			return nil, fmt.Errorf("%s %q has no id", what, name(object))
		}
		if other, taken := byID[id]; taken {
			return nil, fmt.Errorf("the %ss %q and %q both have the id %d", what, name(other), name(object), id)
		}
		byID[id] = object
	}
	return byID, nil
}

func (p *Program) checkTable(table *configv1.Table) error {
	for _, ref := range table.GetActionRefs() {
		if p.actions[ref.GetId()] == nil {
			return fmt.Errorf("no action has the id %d", ref.GetId())
		}
	}
	if id := table.GetImplementationId(); id != 0 && p.profiles[id] == nil {
		return fmt.Errorf("no action profile has the id %d", id)
	}
	return checkOperands(table.GetMatchFields())
}

// operand is a match field or an action's parameter.
type operand interface {
	GetId() uint32
	GetName() string
	GetBitwidth() int32
}

func checkOperands[T operand](operands []T) error {
	seen := make(map[uint32]bool, len(operands))
	for _, o := range operands {
		if width := o.GetBitwidth(); width < 0 || width > maxBitwidth {
			return fmt.Errorf("%q is %d bits wide: the limit is %d", o.GetName(), width, maxBitwidth)
		}
		if seen[o.GetId()] {
			return fmt.Errorf("%q repeats the id %d", o.GetName(), o.GetId())
		}
		seen[o.GetId()] = true
	}
	return nil
}
