package profile

import (
	"errors"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// choice is an action that an entry of some table may have.
type choice struct {
	info *configv1.Action
	spec *actionSpec
}

func (p *Program) choices(t *table) (choices []choice) {
	for _, ref := range t.info.GetActionRefs() {
		info := p.actions[ref.GetId()]
		spec := t.spec.actions[info.GetPreamble().GetName()]
		if spec == nil {
			spec = t.spec.actions[info.GetPreamble().GetAlias()]
		}
		if spec != nil && ref.GetScope() != configv1.ActionRef_DEFAULT_ONLY {
			choices = append(choices, choice{info, spec})
		}
	}
	return choices
}

// port returns what chooses the port, or nil.
func (a *actionSpec) port() *operand {
	if a.ending == out {
		return a.target
	}
	return a.egress
}

// encodeAction writes a one-shot for a table with an action profile.
func (p *Program) encodeAction(t *table, a *network.Action, like []*network.Action) (*p4v1.TableAction, error) {
	if t.info.GetImplementationId() == 0 {
		direct, err := p.encodeCall(t, a, like)
		return &p4v1.TableAction{Type: &p4v1.TableAction_Action{Action: direct}}, err
	}
	branches := []*network.Action{a}
	if a.Verb == network.Any {
		branches = a.Branches
	}
	set := new(p4v1.ActionProfileActionSet)
	for _, b := range branches {
		one := *b
		if b != a {
			one.Edits = slices.Concat(a.Edits, b.Edits)
		}
		direct, err := p.encodeCall(t, &one, like)
		if err != nil {
			return nil, err
		}
		member := &p4v1.ActionProfileAction{Action: direct, Weight: int32(max(b.Weight, 1))}
		if watched, ok := p.device.ports.encode(b.Watch); ok {
			member.WatchKind = &p4v1.ActionProfileAction_WatchPort{WatchPort: watched}
		}
		set.ActionProfileActions = append(set.ActionProfileActions, member)
	}
	return &p4v1.TableAction{Type: &p4v1.TableAction_ActionProfileActionSet{ActionProfileActionSet: set}}, nil
}

// encodeCall picks, of the actions that do what is asked, the one that does the least besides.
func (p *Program) encodeCall(t *table, a *network.Action, like []*network.Action) (*p4v1.Action, error) {
	if a.Verb == network.Any || a.Verb == network.All {
		return nil, errors.New("cannot send to several ports")
	}
	var best *p4v1.Action
	least := 0
	for _, c := range p.choices(t) {
		arguments, ok := p.arguments(c, a, like)
		if !ok || !p.does(p.perform(c.spec, call{c.info, arguments}), c.spec, a) {
			continue
		}
		extra := len(c.spec.edits) + len(arguments)
		if a.Verb == network.Drop && shortName(c.info.GetPreamble()) != "drop" {
			extra++ // sending to the CPU is a drop too
		}
		if best == nil || extra < least {
			best, least = &p4v1.Action{ActionId: c.info.GetPreamble().GetId(), Params: arguments}, extra
		}
	}
	if best == nil {
		return nil, errors.New("has no action that does what the rule does, or none whose parameters are known")
	}
	return best, nil
}

// does reports whether got, which spec gave, is what is wanted. It may also edit the link's addresses and metadata.
func (p *Program) does(got *network.Action, spec *actionSpec, want *network.Action) bool {
	fields := p.device.topology.Fields
	sameEnd := got.Verb == want.Verb && got.Port == want.Port && got.Table == want.Table
	switch {
	case want.Verb == network.Drop || want.Verb == network.Miss:
		return sameEnd
	case want.Verb == network.Output && spec.egress != nil && got.Verb == network.Goto:
		sameEnd = slices.Contains(got.Edits, network.SetField(p.device.egress, packet.Uint(uint64(want.Port))))
	}
	among := func(edits []network.Edit, e network.Edit) bool {
		return slices.ContainsFunc(edits, func(other network.Edit) bool {
			all := packet.Ones(fields.Spec(e.Field).Width)
			e.Mask, other.Mask = e.Mask.And(all), other.Mask.And(all)
			return e == other
		})
	}
	setsAddress := slices.ContainsFunc(want.Edits, func(e network.Edit) bool { return fields.Spec(e.Field).Notation == packet.Address })
	return sameEnd && got.Verb != network.Unknown && !want.SkipArrival &&
		!slices.ContainsFunc(want.Edits, func(e network.Edit) bool {
			return !among(got.Edits, e) && (e.Field != packet.EthType || !setsAddress) && e.Field != p.device.egress
		}) &&
		!slices.ContainsFunc(got.Edits, func(e network.Edit) bool {
			return !among(want.Edits, e) && fields.Spec(e.Field).Notation != packet.MAC && !fields.Spec(e.Field).Scratch
		})
}

// arguments reports false if the value of some parameter is not known.
func (p *Program) arguments(c choice, a *network.Action, like []*network.Action) (arguments []*p4v1.Action_Param, ok bool) {
	for _, parameter := range c.info.GetParams() {
		var value []byte
		name, width := parameter.GetName(), int(parameter.GetBitwidth())
		if port := c.spec.port(); port != nil && port.parameter == name {
			value, ok = p.device.ports.encode(a.Port)
		} else if i := slices.IndexFunc(c.spec.edits, func(e editSpec) bool { return e.parameter == name }); i >= 0 {
			value, ok = p.device.argument(c.spec.edits[i].Field, width, append([]*network.Action{a}, like...))
		} else {
			ok = false
		}
		if !ok {
			return nil, false
		}
		arguments = append(arguments, &p4v1.Action_Param{ParamId: parameter.GetId(), Value: value})
	}
	return arguments, true
}

// argument returns the value that the first of the actions gives a field. A next hop whose address
// nobody knows gets the broadcast address, which every neighbour takes.
func (d *Device) argument(field packet.Field, width int, actions []*network.Action) ([]byte, bool) {
	place, fits := d.place(field, width)
	for _, a := range actions {
		for _, e := range slices.Backward(a.Edits) {
			if e.Kind == network.Set && e.Field == field {
				return bytesOf(e.Value.Shr(place.shift)), fits && width > 0
			}
		}
	}
	return bytesOf(packet.Ones(width)), fits && field == packet.EthDst
}

func (p *ports) find(port network.Port) (declaredPort, bool) {
	if i := slices.IndexFunc(p.declared, func(d declaredPort) bool { return d.port == port }); i >= 0 {
		return p.declared[i], true
	}
	return declaredPort{}, false
}

// encode is the inverse of decode, for a declared port.
func (p *ports) encode(port network.Port) ([]byte, bool) {
	declared, ok := p.find(port)
	if p.named {
		return []byte(declared.id), ok
	}
	return entry.Uint(declared.number), ok
}

// term returns the condition that the number of a port is that of a declared one.
func (p *ports) term(port network.Port) (packet.Term, bool) {
	declared, ok := p.find(port)
	return packet.Exact(0, packet.Uint(declared.number)), ok
}
