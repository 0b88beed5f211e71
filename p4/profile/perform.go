package profile

import (
	"crypto/sha256"
	"math"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// call is an action of the program with its arguments.
type call struct {
	info      *configv1.Action
	arguments []*p4v1.Action_Param
}

// argument returns the value of a parameter and its width, which is zero for a string.
func (c call) argument(name string) (value []byte, width int, ok bool) {
	for _, parameter := range c.info.GetParams() {
		if parameter.GetName() != name {
			continue
		}
		for _, a := range c.arguments {
			if a.GetParamId() == parameter.GetId() {
				return a.GetValue(), int(parameter.GetBitwidth()), true
			}
		}
	}
	return nil, 0, false
}

func (c call) misfit(parameter string) *network.Action {
	return unknown("uses the action %s, whose parameter %s is missing or does not fit the profile", c.info.GetPreamble().GetName(), parameter)
}

// tableAction returns what an entry does.
func (p *Program) tableAction(t *table, a *p4v1.TableAction) *network.Action {
	if direct := a.GetAction(); direct != nil {
		return p.action(t, direct)
	}
	if t.info.GetImplementationId() != 0 {
		switch a := a.GetType().(type) {
		case *p4v1.TableAction_ActionProfileMemberId:
			return via(t.members, p.device.member, a.ActionProfileMemberId)
		case *p4v1.TableAction_ActionProfileGroupId:
			return via(t.groups, p.device.group, a.ActionProfileGroupId)
		case *p4v1.TableAction_ActionProfileActionSet:
			choice := &network.Action{Verb: network.Any}
			for _, one := range a.ActionProfileActionSet.GetActionProfileActions() {
				choice.Branches = append(choice.Branches, p.branch(p.action(t, one.GetAction()), one))
			}
			return orMiss(choice)
		}
	}
	return unknown("has an entry in %s whose action is not stated", t.spec.name)
}

// weighted is a member of a group or of a one-shot.
type weighted interface {
	GetWeight() int32
	GetWatch() int32
	GetWatchPort() []byte
}

func (p *Program) branch(a *network.Action, w weighted) *network.Action {
	ports := &p.device.ports
	a.Weight = uint32(max(w.GetWeight(), 0))
	// Of a port that is not declared the state is not known, so its branch stays possible.
	watched := network.NoPort
	if len(w.GetWatchPort()) > 0 {
		watched = ports.byID[ports.decode(w.GetWatchPort())]
	} else if w.GetWatch() > 0 {
		watched = ports.byID[numbered(uint64(w.GetWatch()))]
	}
	if ports.isDeclared(watched) {
		a.Watch = watched
	}
	return a
}

// orMiss turns an empty group into a miss, for nobody asked that its packets be dropped.
func orMiss(a *network.Action) *network.Action {
	if len(a.Branches) == 0 {
		return &network.Action{Verb: network.Miss}
	}
	return a
}

func (p *Program) action(t *table, a *p4v1.Action) *network.Action {
	info := p.actions[a.GetActionId()]
	spec := t.spec.actions[info.GetPreamble().GetName()]
	if spec == nil {
		spec = t.spec.actions[info.GetPreamble().GetAlias()]
	}
	if spec == nil || info == nil {
		return unknown("uses the action %s in %s, which its profile does not describe", info.GetPreamble().GetName(), t.spec.name)
	}
	return p.perform(spec, call{info, a.GetParams()})
}

// perform returns a new action.
func (p *Program) perform(spec *actionSpec, c call) *network.Action {
	d := p.device
	edits := make([]network.Edit, 0, len(spec.edits))
	for _, e := range spec.edits {
		if e.parameter != "" {
			raw, width, given := c.argument(e.parameter)
			place, fits := d.place(e.Field, width)
			value, read := place.value(raw)
			if !given || !fits || !read {
				return c.misfit(e.parameter)
			}
			e.Value = value
		}
		edits = append(edits, e.Edit)
	}
	if spec.egress != nil {
		id, ok := d.port(spec.egress, c)
		if !ok {
			return c.misfit(spec.egress.parameter)
		}
		port := d.ports.byID[id]
		if d.ports.sinks[id] {
			port = egressSink
		} else if !d.ports.isDeclared(port) {
			port = egressUnlinked
		}
		edits = append(edits, network.SetField(d.egress, packet.Uint(uint64(port))))
	}
	a := p.end(spec, c)
	if a.Verb == network.Output || a.Verb == network.Goto {
		a.Edits = append(edits, a.Edits...)
	}
	return a
}

func (p *Program) end(spec *actionSpec, c call) *network.Action {
	switch spec.ending {
	case drop:
		return &network.Action{Verb: network.Drop}
	case miss:
		return &network.Action{Verb: network.Miss}
	case send:
		return &network.Action{Verb: network.Goto, Table: p.egressTable}
	case goTo:
		return &network.Action{Verb: network.Goto, Table: spec.table}
	case out:
		id, ok := p.device.port(spec.target, c)
		if !ok {
			return c.misfit(spec.target.parameter)
		}
		return new(p.device.output(id))
	default:
		group := spec.target.group
		if name := spec.target.parameter; name != "" {
			raw, width, given := c.argument(name)
			value, read := packet.Bytes(raw)
			if !given || width == 0 || !read || value.Hi != 0 || value.Lo > math.MaxUint32 {
				return c.misfit(name)
			}
			group = value.Lo
		}
		return via(p.multicastTable, p.device.multicast, uint32(group))
	}
}

func (d *Device) port(o *operand, c call) (portID, bool) {
	if o.parameter == "" {
		return o.port, true
	}
	raw, width, given := c.argument(o.parameter)
	return d.ports.decode(raw), given && (width == 0) == d.ports.named
}

// placement says where the bits of a P4 value lie in a field of the model.
type placement struct {
	// width is zero for a string.
	width, shift int
	family       packet.Family
}

// stringWidth is how much of its hash stands for a string.
const stringWidth = 64

// place reports false if the field cannot hold values of that width.
func (d *Device) place(f packet.Field, width int) (placement, bool) {
	spec := d.topology.Fields.Spec(f)
	switch {
	case spec.Notation == packet.Address && width == 32:
		return placement{width, packet.MaxWidth - width, packet.IPv4}, true
	case spec.Notation == packet.Address:
		return placement{width, 0, packet.IPv6}, width == packet.MaxWidth
	case width == 0:
		return placement{family: packet.NotIP}, spec.Scratch && spec.Width >= stringWidth
	}
	return placement{width, 0, packet.NotIP}, width == spec.Width || spec.Scratch && width > 0 && width < spec.Width
}

func (p placement) value(raw []byte) (packet.Value, bool) {
	if p.width == 0 && len(raw) > 0 {
		sum := sha256.Sum256(raw)
		return packet.Bytes(sum[:stringWidth/8])
	}
	v, ok := packet.Bytes(raw)
	return v.Shl(p.shift), ok && v.Len() <= p.width
}
