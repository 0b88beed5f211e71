package entry

import (
	"slices"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// tableAction returns nil for a default entry that is being reset.
func (p *Program) tableAction(e *p4v1.TableEntry) (*p4v1.TableAction, error) {
	table, action := p.tables[e.GetTableId()], e.GetAction()
	profile := p.profiles[table.GetImplementationId()]
	switch isDefault := e.GetIsDefaultAction(); {
	case isDefault && profile != nil:
		return nil, invalid("the default entry of %q cannot be changed, because the table has an action profile", name(table))
	case isDefault && table.GetConstDefaultActionId() != 0:
		return nil, errorf(codes.PermissionDenied, "the default action of %q is constant", name(table))
	case isDefault && action == nil:
		return nil, nil
	case action.GetType() == nil:
		return nil, invalid("the entry has no action")
	case profile == nil && action.GetAction() == nil:
		return nil, invalid("%q has no action profile, so an entry must hold its action itself", name(table))
	case profile == nil:
		direct, err := p.directAction(action.GetAction(), table, isDefault)
		return &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: direct}}, err
	case action.GetAction() != nil:
		return nil, invalid("an entry of %q must name a member, a group or a set of actions", name(table))
	case action.GetActionProfileActionSet() != nil:
		set, err := p.actionSet(action.GetActionProfileActionSet(), profile)
		return &p4v1.TableAction{Type: &p4v1.TableAction_ActionProfileActionSet{ActionProfileActionSet: set}}, err
	}
	return action, nil
}

func actionRef(table *configv1.Table, id uint32) *configv1.ActionRef {
	for _, ref := range table.GetActionRefs() {
		if ref.GetId() == id {
			return ref
		}
	}
	return nil
}

func (p *Program) directAction(a *p4v1.Action, table *configv1.Table, isDefault bool) (*p4v1.Action, error) {
	switch ref := actionRef(table, a.GetActionId()); {
	case ref == nil:
		return nil, invalid("%q has no action with the id %d", name(table), a.GetActionId())
	case ref.GetScope() == configv1.ActionRef_TABLE_ONLY && isDefault:
		return nil, errorf(codes.PermissionDenied, "%q cannot be a default action", name(p.actions[ref.GetId()]))
	case ref.GetScope() == configv1.ActionRef_DEFAULT_ONLY && !isDefault:
		return nil, errorf(codes.PermissionDenied, "%q can only be a default action", name(p.actions[ref.GetId()]))
	}
	return p.arguments(a)
}

func (p *Program) profileAction(a *p4v1.Action, profile *configv1.ActionProfile) (*p4v1.Action, error) {
	for _, table := range p.info.GetTables() {
		if table.GetImplementationId() == profile.GetPreamble().GetId() && actionRef(table, a.GetActionId()) != nil {
			return p.arguments(a)
		}
	}
	return nil, invalid("%q has no action with the id %d", name(profile), a.GetActionId())
}

// arguments puts the parameters of a known action in the P4Info's order and their shortest form.
func (p *Program) arguments(a *p4v1.Action) (*p4v1.Action, error) {
	action := p.actions[a.GetActionId()]
	params := action.GetParams()
	if len(a.GetParams()) != len(params) {
		return nil, invalid("%q takes %d parameters, not %d", name(action), len(params), len(a.GetParams()))
	}
	out := &p4v1.Action{ActionId: a.GetActionId(), Params: make([]*p4v1.Action_Param, len(params))}
	for _, given := range a.GetParams() {
		i := slices.IndexFunc(params, func(param *configv1.Action_Param) bool { return param.GetId() == given.GetParamId() })
		if i < 0 {
			return nil, invalid("%q has no parameter with the id %d", name(action), given.GetParamId())
		}
		if out.Params[i] != nil {
			return nil, ambiguous("the parameter %q of %q is given twice", params[i].GetName(), name(action))
		}
		value, err := canonicalValue(given.GetValue(), params[i])
		if err != nil {
			return nil, err
		}
		out.Params[i] = &p4v1.Action_Param{ParamId: given.GetParamId(), Value: value}
	}
	return out, nil
}

func (p *Program) actionSet(set *p4v1.ActionProfileActionSet, profile *configv1.ActionProfile) (*p4v1.ActionProfileActionSet, error) {
	if len(set.GetActionProfileActions()) == 0 {
		return nil, errorf(codes.Unimplemented, "a set of actions cannot be empty")
	}
	out := &p4v1.ActionProfileActionSet{ActionSelectionMode: set.GetActionSelectionMode(), SizeSemantics: set.GetSizeSemantics()}
	for _, choice := range set.GetActionProfileActions() {
		action, err := p.profileAction(choice.GetAction(), profile)
		if err != nil {
			return nil, err
		}
		if err := checkWeight(choice.GetWeight(), profile); err != nil {
			return nil, err
		}
		out.ActionProfileActions = append(out.ActionProfileActions,
			&p4v1.ActionProfileAction{Action: action, Weight: choice.GetWeight(), WatchKind: choice.GetWatchKind()})
	}
	return out, nil
}

func checkWeight(weight int32, profile *configv1.ActionProfile) error {
	if weight > 0 || weight == 0 && profile.GetWeightsDisallowed() {
		return nil
	}
	return invalid("a weight must be at least 1")
}
