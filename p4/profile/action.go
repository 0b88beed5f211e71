package profile

import (
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/matchyaml"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// ending is what an action does after its edits.
type ending uint8

const (
	drop ending = iota
	miss
	// send uses the port that an earlier action chose.
	send
	out
	multicast
	goTo
)

// actionSpec is what a profile says of an action.
type actionSpec struct {
	edits  []editSpec
	ending ending
	// egress, if set, chooses the port for a later send. Target is the port of out or the group of multicast.
	egress, target *operand
	table          network.Table
}

// editSpec is an edit whose value, if parameter is set, comes from the entry.
type editSpec struct {
	network.Edit
	parameter string
}

// operand is a parameter of the action or else a constant.
type operand struct {
	parameter string
	port      portID
	group     uint64
}

func (a *actionSpec) hasParameters() bool {
	return slices.ContainsFunc(a.edits, func(e editSpec) bool { return e.parameter != "" }) ||
		a.egress != nil && a.egress.parameter != "" || a.target != nil && a.target.parameter != ""
}

func parameterName(n *yamlfile.Node) string {
	text, _ := n.Text()
	if name, ok := strings.CutPrefix(strings.TrimSpace(text), "$"); ok {
		return name
	}
	return ""
}

func (d *Device) readAction(n *yamlfile.Node) (*actionSpec, error) {
	spec := new(actionSpec)
	if n.Kind() != yamlfile.Mapping {
		return spec, d.readEnding(spec, "then", n)
	}
	endings := []string{"out", "multicast", "goto", "then"}
	if err := n.Object(append([]string{"move", "set", "egress"}, endings...)...); err != nil {
		return nil, err
	}
	endings = slices.DeleteFunc(endings, func(key string) bool { return n.Get(key) == nil })
	if len(endings) != 1 {
		return nil, n.Errorf("an action needs exactly one of out, multicast, goto and then")
	}
	if err := d.readEdits(spec, n.Get("move"), d.readMove); err != nil {
		return nil, err
	}
	if err := d.readEdits(spec, n.Get("set"), d.readSet); err != nil {
		return nil, err
	}
	if egress := n.Get("egress"); egress != nil {
		var err error
		if spec.egress, err = d.readPort(egress); err != nil {
			return nil, err
		}
	}
	return spec, d.readEnding(spec, endings[0], n.Get(endings[0]))
}

func (d *Device) readEnding(spec *actionSpec, key string, n *yamlfile.Node) (err error) {
	switch key {
	case "out":
		spec.ending = out
		spec.target, err = d.readPort(n)
	case "multicast":
		spec.ending, spec.target, d.usesMulticast = multicast, &operand{parameter: parameterName(n)}, true
		if spec.target.parameter == "" {
			spec.target.group, err = n.Uint(math.MaxUint32)
			err = orParameter(n, err)
		}
	case "goto":
		spec.ending = goTo
		spec.table, err = d.readTableName(n)
	default:
		var choice int
		choice, err = n.Choice("ending", "drop", "miss", "send")
		spec.ending = ending(choice)
		d.usesEgress = d.usesEgress || spec.ending == send
	}
	return err
}

func (d *Device) readPort(n *yamlfile.Node) (*operand, error) {
	if name := parameterName(n); name != "" {
		return &operand{parameter: name}, nil
	}
	port, err := d.ports.read(n)
	return &operand{port: port}, orParameter(n, err)
}

var identifier = regexp.MustCompile(`^[A-Za-z_]\w*$`)

// orParameter reminds whoever wrote a word where a constant was expected how parameters are written.
func orParameter(n *yamlfile.Node, err error) error {
	if text, _ := n.Text(); err != nil && identifier.MatchString(text) {
		return n.Errorf("%q is not a constant", text).WithFix("write a parameter of the action as $%s", text)
	}
	return n.Wrap(err)
}

func (d *Device) readEdits(spec *actionSpec, n *yamlfile.Node, read func(packet.Field, *yamlfile.Node) ([]editSpec, error)) error {
	entries, err := n.Entries()
	if err != nil {
		return err
	}
	for _, e := range entries {
		field, err := matchyaml.Field(d.topology.Fields, e.Key)
		if err != nil {
			return err
		}
		edits, err := read(field, e.Value)
		if err != nil {
			return err
		}
		spec.edits = append(spec.edits, edits...)
	}
	return nil
}

func (d *Device) readMove(to packet.Field, n *yamlfile.Node) ([]editSpec, error) {
	fields := d.topology.Fields
	from, err := matchyaml.Field(fields, n)
	if err != nil {
		return nil, err
	}
	if fields.Spec(to).Width != fields.Spec(from).Width {
		return nil, n.Errorf("%s and %s differ in width", fields.Spec(to).Name, fields.Spec(from).Name)
	}
	return []editSpec{{Edit: network.Edit{Kind: network.Move, Field: to, From: from}}}, nil
}

func (d *Device) readSet(field packet.Field, n *yamlfile.Node) ([]editSpec, error) {
	if name := parameterName(n); name != "" {
		return []editSpec{{network.SetField(field, packet.Value{}), name}}, nil
	}
	text, err := n.Text()
	if err != nil {
		return nil, err
	}
	value, _, err := d.topology.Fields.ParseValue(field, text)
	return []editSpec{{Edit: network.SetField(field, value)}}, orParameter(n, err)
}
