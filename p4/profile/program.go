package profile

import (
	"fmt"
	"math"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/p4/schema/configv1"
)

// An entry has its own priority, or the length of its prefix. These lie outside that range.
const (
	veilPriority      = math.MaxInt32
	defaultPriority   = -1
	otherwisePriority = -2
)

// Program is a device with the P4 program that it runs.
type Program struct {
	device  *Device
	tables  map[uint32]*table
	actions map[uint32]*configv1.Action
	// users lists the tables that each action profile serves.
	users map[uint32][]*table
	// others holds the registers, value sets and externs, which may steer packets in ways that no profile tells.
	others                      map[uint32]*configv1.Preamble
	multicastTable, egressTable network.Table
}

// table is a table of the program. Spec is nil if the profile does not describe it.
type table struct {
	info    *configv1.Table
	spec    *tableSpec
	ignored bool
	// members and groups are set if the table has an action profile.
	members, groups network.Table
}

// Bind joins the profile with a program, by the names or aliases in its P4Info.
// What does not fit is no error: it is not understood.
func (d *Device) Bind(info *configv1.P4Info) *Program {
	p := &Program{
		device: d, tables: map[uint32]*table{}, actions: map[uint32]*configv1.Action{},
		users: map[uint32][]*table{}, others: map[uint32]*configv1.Preamble{},
	}
	for _, a := range info.GetActions() {
		p.actions[a.GetPreamble().GetId()] = a
	}
	taken := map[*tableSpec]bool{}
	for _, t := range info.GetTables() {
		bound := &table{info: t, spec: d.findTable(t.GetPreamble().GetName()), ignored: d.ignores(t.GetPreamble())}
		if bound.spec == nil {
			bound.spec = d.findTable(t.GetPreamble().GetAlias())
		}
		if taken[bound.spec] || p.tables[t.GetPreamble().GetId()] != nil {
			bound.spec = nil
		}
		if id := t.GetImplementationId(); id != 0 {
			p.users[id] = append(p.users[id], bound)
			if bound.spec != nil {
				bound.members, bound.groups = d.addTable(bound.spec.name+" members"), d.addTable(bound.spec.name+" groups")
			}
		}
		p.tables[t.GetPreamble().GetId()], taken[bound.spec] = bound, true
	}
	for _, r := range info.GetRegisters() {
		p.others[r.GetPreamble().GetId()] = r.GetPreamble()
	}
	for _, v := range info.GetValueSets() {
		p.others[v.GetPreamble().GetId()] = v.GetPreamble()
	}
	for _, e := range info.GetExterns() {
		for _, instance := range e.GetInstances() {
			p.others[instance.GetPreamble().GetId()] = instance.GetPreamble()
		}
	}
	if d.usesMulticast {
		p.multicastTable = d.addTable("multicast groups")
	}
	if d.usesEgress {
		p.egressTable = d.addTable("egress ports")
	}
	return p
}

func (d *Device) ignores(object *configv1.Preamble) bool {
	return object != nil && (slices.Contains(d.ignore, object.GetName()) || slices.Contains(d.ignore, object.GetAlias()))
}

// UsesMulticast reports whether multicast groups bear on forwarding.
func (d *Device) UsesMulticast() bool { return d.usesMulticast }

// Ignores reports whether the profile says that a table does not bear on forwarding.
func (d *Device) Ignores(t *configv1.Table) bool { return d.ignores(t.GetPreamble()) }

// Fixed returns the rules that the device has whatever its entries are.
func (p *Program) Fixed() []network.Rule {
	d := p.device
	present := map[*tableSpec]bool{}
	for _, t := range p.tables {
		present[t.spec] = true
	}
	var rules []network.Rule
	for _, spec := range d.tables {
		switch {
		case !present[spec]:
			rules = append(rules, network.Rule{
				Table: spec.table, Priority: veilPriority,
				Action: unknown("runs a program without the table %s of its profile", spec.name),
			})
		case spec.otherwise != nil:
			rules = append(rules, network.Rule{
				Table: spec.table, Priority: otherwisePriority, Action: p.perform(spec.otherwise, call{}),
				Label: network.Name(textfile.Printable(spec.name) + " is not applied"),
			})
		}
	}
	if d.usesEgress {
		choose := func(port network.Port, a network.Action) {
			rules = append(rules, network.Rule{Table: p.egressTable, Match: is(d.egress, uint32(port)), Action: &a})
		}
		for _, declared := range d.ports.declared {
			choose(declared.port, d.output(declared.id))
		}
		choose(egressSink, network.Action{Verb: network.Drop})
		choose(egressUnlinked, network.Action{Verb: network.Output, Port: d.unlinked("other")})
	}
	return rules
}

// The values of the egress field that are not declared ports.
const (
	egressSink network.Port = math.MaxInt32 - iota
	egressUnlinked
)

func is(f packet.Field, n uint32) packet.Match {
	return packet.Match{Terms: []packet.Term{packet.Exact(f, packet.Uint(uint64(n)))}}
}

// via returns the action that looks n up in a table.
func via(t network.Table, f packet.Field, n uint32) *network.Action {
	return &network.Action{Verb: network.Goto, Table: t, Edits: []network.Edit{network.SetField(f, packet.Uint(uint64(n)))}}
}

// unknown returns an action that is not understood. The reason is what the device does, without the subject.
func unknown(format string, args ...any) *network.Action {
	return &network.Action{Verb: network.Unknown, Reason: "it " + textfile.Printable(fmt.Sprintf(format, args...))}
}
