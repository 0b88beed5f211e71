package profile

import (
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/matchyaml"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// Device is a profile applied to one device of a topology. It and its programs add ports and tables to
// the topology as entries name them, so they must not be used while anything else uses the topology.
type Device struct {
	topology *network.Topology
	node     network.Node
	ports    ports
	tables   []*tableSpec
	ignore   []string
	prune    bool
	// These scratch fields carry a packet to a member, a group, a multicast group and a port that was chosen earlier.
	member, group, multicast, egress packet.Field
	// usesMulticast and usesEgress say whether any action needs the tables behind those fields.
	usesMulticast, usesEgress bool
}

type tableSpec struct {
	name      string
	table     network.Table
	when      packet.Match
	otherwise *actionSpec
	fields    map[string]fieldSpec
	actions   map[string]*actionSpec
	// initial names the default action that the program was compiled with, and may be empty.
	initial string
}

// fieldSpec is what a match field of a table stands for.
type fieldSpec struct {
	inPort bool
	field  packet.Field
	// when must hold for the header that has the field to be there.
	when packet.Match
}

// Attach applies the profile to a device, and declares its fields and tables in the topology.
// Numbers gives the P4 port of each of the device's ports whose name is not that number.
func (p *Profile) Attach(t *network.Topology, device network.Node, numbers map[string]uint32) (*Device, error) {
	d := &Device{topology: t, node: device, ignore: p.doc.Ignore, prune: p.doc.Multicast.PruneIngress}
	if err := d.declareFields(&p.doc); err != nil {
		return nil, err
	}
	if err := d.numberPorts(p.doc.Ports, numbers); err != nil {
		return nil, err
	}
	for i, doc := range p.doc.Tables {
		if d.findTable(doc.Name) != nil || slices.Contains(d.ignore, doc.Name) {
			return nil, doc.Pos.Errorf("table %s is described twice, or also ignored", doc.Name)
		}
		spec := &tableSpec{name: doc.Name, table: t.Node(device).Tables[0]}
		if i > 0 {
			spec.table = d.addTable(doc.Name)
		}
		d.tables = append(d.tables, spec)
	}
	for i, doc := range p.doc.Tables {
		if err := d.readTable(d.tables[i], doc); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// addTable returns a table other than the first, which the topology has named already.
func (d *Device) addTable(name string) network.Table {
	table := d.topology.AddTable(d.node, name)
	if table == d.topology.Node(d.node).Tables[0] {
		return d.topology.AddTable(d.node, name+" (again)")
	}
	return table
}

func (d *Device) findTable(name string) *tableSpec {
	if i := slices.IndexFunc(d.tables, func(t *tableSpec) bool { return t.name == name }); i >= 0 {
		return d.tables[i]
	}
	return nil
}

func (d *Device) declareFields(doc *document) error {
	for _, declared := range []*yamlfile.Node{doc.Fields, doc.Metadata} {
		entries, err := declared.Entries()
		if err != nil {
			return err
		}
		for _, e := range entries {
			width, err := e.Value.Int(1, packet.MaxWidth)
			if err != nil {
				return err
			}
			if strings.HasPrefix(e.Name, "p4.") {
				return e.Key.Errorf("field names that start with p4. are reserved")
			}
			if _, err := d.topology.Fields.Add(packet.Spec{Name: e.Name, Width: int(width), Scratch: declared == doc.Metadata}); err != nil {
				return e.Key.Wrap(err)
			}
		}
	}
	for i, field := range []*packet.Field{&d.member, &d.group, &d.multicast, &d.egress} {
		name := [...]string{"p4.member", "p4.group", "p4.multicast", "p4.egress"}[i]
		var err error
		if *field, err = d.topology.Fields.Add(packet.Spec{Name: name, Width: 32, Scratch: true}); err != nil {
			return doc.Pos.Wrap(err)
		}
	}
	return nil
}

func (d *Device) readTable(spec *tableSpec, doc tableDoc) (err error) {
	if spec.when, err = d.readCondition(doc.When); err != nil {
		return err
	}
	if doc.Otherwise != nil {
		if spec.otherwise, err = d.readAction(doc.Otherwise); err != nil {
			return err
		}
		if doc.When == nil || spec.otherwise.hasParameters() {
			return doc.Otherwise.Errorf(`"otherwise" needs a "when", and has no parameters to use`)
		}
	}
	fields, err := doc.Match.Entries()
	if err != nil {
		return err
	}
	spec.fields = map[string]fieldSpec{}
	for _, e := range fields {
		if spec.fields[e.Name], err = d.readField(e.Value); err != nil {
			return err
		}
	}
	actions, err := doc.Actions.Entries()
	if err != nil {
		return err
	}
	spec.actions = map[string]*actionSpec{}
	var names []string
	for _, e := range actions {
		if spec.actions[e.Name], err = d.readAction(e.Value); err != nil {
			return err
		}
		names = append(names, e.Name)
	}
	if doc.Default == nil {
		return nil
	}
	if spec.initial, err = doc.Default.Text(); err != nil {
		return err
	}
	switch initial := spec.actions[spec.initial]; {
	case initial == nil:
		return doc.Default.Unknown("action", spec.initial, names)
	case initial.hasParameters():
		return doc.Default.Errorf("the default action %s has parameters", spec.initial).WithFix(`leave "default" out`)
	}
	return nil
}

func (d *Device) readField(n *yamlfile.Node) (spec fieldSpec, err error) {
	if n.Kind() == yamlfile.Mapping {
		if err := n.Object("field", "when"); err != nil {
			return spec, err
		}
		if spec.when, err = d.readCondition(n.Get("when")); err != nil {
			return spec, err
		}
		if n, err = n.Require("field"); err != nil {
			return spec, err
		}
	}
	if name, _ := n.Text(); strings.EqualFold(strings.TrimSpace(name), "in_port") {
		spec.inPort = true
		return spec, nil
	}
	spec.field, err = matchyaml.Field(d.topology.Fields, n)
	return spec, err
}

func (d *Device) readCondition(n *yamlfile.Node) (packet.Match, error) {
	if n == nil {
		return packet.Match{}, nil
	}
	return matchyaml.Parse(d.topology.Fields, n)
}

func (d *Device) readTableName(n *yamlfile.Node) (network.Table, error) {
	name, err := n.Text()
	if err != nil {
		return 0, err
	}
	if spec := d.findTable(name); spec != nil {
		return spec.table, nil
	}
	var names []string
	for _, t := range d.tables {
		names = append(names, t.name)
	}
	return 0, n.Unknown("table", name, names)
}
