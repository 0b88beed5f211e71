package network

import (
	"fmt"
	"strings"

	"github.com/interlock-net/interlock/engine/packet"
)

// DescribeRule returns the rule's label, or else its match and action on one line.
func (t *Topology) DescribeRule(r Rule) string {
	if r.Label != nil {
		return r.Label.String()
	}
	text := t.Fields.FormatMatch(r.Match)
	if len(r.In) > 0 {
		names := make([]string, len(r.In))
		for i, p := range r.In {
			names[i] = t.ports[p].Name
		}
		text += " from port " + strings.Join(names, "|")
	}
	if int(r.Priority) != max(r.Match.Dst.Bits(), 0) {
		text += fmt.Sprintf(" priority %d", r.Priority)
	}
	if r.Action == nil {
		return text
	}
	return text + " => " + t.DescribeAction(r.Action)
}

// DescribeAction writes an action on one line.
func (t *Topology) DescribeAction(a *Action) string {
	return strings.Join(append(t.describeEdits(a.Edits), t.describeVerb(a)), ", ")
}

func (t *Topology) describeVerb(a *Action) string {
	switch a.Verb {
	case Drop:
		return "drop"
	case Miss:
		return "no rule"
	case Output:
		return "out " + t.ports[a.Port].Name
	case Goto:
		return "goto " + t.tables[a.Table].Name
	case Unknown:
		return "unknown: " + a.Reason
	case Absent:
		return "absent"
	default:
		parts := make([]string, len(a.Branches))
		for i, b := range a.Branches {
			parts[i] = t.DescribeAction(b)
		}
		if a.Verb == All {
			return "all of (" + strings.Join(parts, "; ") + ")"
		}
		return "one of (" + strings.Join(parts, "; ") + ")"
	}
}

func (t *Topology) describeEdits(edits []Edit) []string {
	var parts []string
	family := packet.NotIP
	for i, e := range edits {
		spec := t.Fields.Spec(e.Field)
		switch e.Kind {
		case Push:
			parts = append(parts, "push "+spec.Name)
		case Pop:
			parts = append(parts, "pop "+spec.Name)
		case Move:
			parts = append(parts, "set "+spec.Name+"="+t.Fields.Spec(e.From).Name)
		case Set:
			if e.Field == packet.EthType && i+1 < len(edits) && t.Fields.Spec(edits[i+1].Field).Notation == packet.Address {
				family = packet.Packet{e.Value}.Family()
				continue
			}
			text := "set " + spec.Name + "=" + t.Fields.FormatValue(e.Field, e.Value, family)
			if !packet.Ones(spec.Width).AndNot(e.Mask).IsZero() {
				text += "&&&" + t.Fields.FormatValue(e.Field, e.Mask, family)
			}
			parts = append(parts, text)
		}
	}
	return parts
}
