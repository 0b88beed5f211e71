package format

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/matchyaml"
	"github.com/interlock-net/interlock/internal/textfile"
)

func (w *writer) portName(p network.Port) text { return text(w.Port(p).Name) }

func (w *writer) identity(rule *network.Rule) (pairs object) {
	if rule.Label != nil {
		if label := strings.TrimSpace(textfile.Printable(rule.Label.String())); label != "" {
			pairs = append(pairs, pair{"name", text(label)})
		}
	}
	var match object
	// A reader finds the default priority in what is written, which may spell a prefix that Dst does not.
	implied := !packet.Match{Terms: rule.Match.Terms}.Constrains(packet.IPDst)
	for _, e := range matchyaml.Entries(w.Fields, rule.Match) {
		match = append(match, pair{e.Field, text(e.Text)})
	}
	if len(rule.In) > 0 {
		var in list
		for _, p := range rule.In {
			in = append(in, w.portName(p))
		}
		match = append(match, pair{inPort, oneOrMore(in)})
	}
	if match != nil {
		pairs = append(pairs, pair{"match", match})
	}
	if rule.Priority != defaultPriority(*rule) || !implied || len(rule.Match.Terms) > 0 && rule.Priority != 0 {
		pairs = append(pairs, pair{"priority", number(rule.Priority)})
	}
	if rule.Tag != 0 {
		pairs = append(pairs, pair{"tag", number(rule.Tag)})
	}
	return pairs
}

func (w *writer) ruleAction(rule *network.Rule) object {
	if len(rule.Former) > 0 || rule.Action == nil || rule.Action.Verb == network.Absent {
		w.err = cmp.Or(w.err, fmt.Errorf("the rule %s is being changed, which a file cannot say", w.DescribeRule(*rule)))
		return nil
	}
	return w.action(rule.Action)
}

func (w *writer) action(a *network.Action) object {
	pairs := w.edits(a.Edits)
	switch a.Verb {
	case network.Output:
		return append(pairs, output("out", w.portName(a.Port), a.SkipArrival)...)
	case network.Goto:
		return append(pairs, pair{"goto", text(w.Table(a.Table).Name)})
	case network.Any, network.All:
		return append(pairs, w.branches(a)...)
	case network.Miss:
		return append(pairs, pair{"miss", yes})
	case network.Unknown:
		return append(pairs, pair{"unknown", text(cmp.Or(strings.TrimSpace(textfile.Printable(a.Reason)), "no reason is given"))})
	default:
		return append(pairs, pair{"drop", yes})
	}
}

func output(key string, ports value, skipArrival bool) object {
	if skipArrival {
		return object{{key, ports}, {"skip-arrival", yes}}
	}
	return object{{key, ports}}
}

func (w *writer) branches(a *network.Action) object {
	short, long, choice := "copy", "all", a.Verb == network.Any
	if choice {
		short, long = "out", "any"
	}
	special := func(b *network.Action) bool {
		return b.Verb != network.Output || len(b.Edits) > 0 || b.SkipArrival != a.Branches[0].SkipArrival ||
			choice && (b.Weight > 1 || b.Watch != network.NoPort)
	}
	items := make(list, len(a.Branches))
	if len(items) > 0 && !slices.ContainsFunc(a.Branches, special) {
		for i, b := range a.Branches {
			items[i] = w.portName(b.Port)
		}
		return output(short, items, a.Branches[0].SkipArrival)
	}
	for i, b := range a.Branches {
		branch := w.action(b)
		if choice && b.Weight > 1 {
			branch = append(branch, pair{"weight", number(b.Weight)})
		}
		if choice && b.Watch != network.NoPort {
			branch = append(branch, pair{"watch", w.portName(b.Watch)})
		}
		items[i] = branch
	}
	return object{{long, items}}
}

// edits groups edits into as few mappings as keep their order.
func (w *writer) edits(edits []network.Edit) object {
	var stages list
	var stage object
	for len(edits) > 0 {
		var next pair
		next, edits = w.edit(edits)
		if len(stage) > 0 && slices.Index(editKeys, next.key) <= slices.Index(editKeys, stage[len(stage)-1].key) {
			stages, stage = append(stages, stage), nil
		}
		stage = append(stage, next)
	}
	if stages == nil {
		return stage
	}
	return object{{"edits", append(stages, stage)}}
}

// edit writes the first edit, or the first run of sets whose order does not matter, and returns the rest.
func (w *writer) edit(edits []network.Edit) (pair, []network.Edit) {
	switch e := edits[0]; e.Kind {
	case network.Push:
		return pair{"push", w.fieldName(e.Field)}, edits[1:]
	case network.Pop:
		return pair{"pop", w.fieldName(e.Field)}, edits[1:]
	case network.Move:
		return pair{"move", object{{"from", w.fieldName(e.From)}, {"to", w.fieldName(e.Field)}}}, edits[1:]
	default:
	}
	var sets object
	written := map[packet.Field]network.Edit{}
	for len(edits) > 0 && edits[0].Kind == network.Set {
		spelt, taken := w.setValue(edits)
		for _, e := range edits[:taken] {
			if earlier, again := written[e.Field]; again && (earlier != e || e.Field != packet.EthType || taken == 1) {
				return pair{"set", sets}, edits
			}
			written[e.Field] = e
		}
		sets, edits = append(sets, pair{string(w.fieldName(edits[taken-1].Field)), text(spelt)}), edits[taken:]
	}
	return pair{"set", sets}, edits
}

// setValue spells the first edit, or the first two if they are those of [network.SetAddress].
func (w *writer) setValue(edits []network.Edit) (spelt string, taken int) {
	e := edits[0]
	if len(edits) > 1 && hasFamily(edits[1].Field) {
		address := edits[1].Value.Addr(packet.Packet{e.Value}.Family())
		if slices.Equal(edits[:2], network.SetAddress(edits[1].Field, address)) {
			return address.String(), 2
		}
	}
	all := packet.Ones(w.Fields.Spec(e.Field).Width)
	mask := e.Mask.And(all)
	if mask == all && !hasFamily(e.Field) {
		return w.Fields.FormatValue(e.Field, e.Value.And(mask), packet.NotIP), 1
	}
	family := packet.IPv6
	if mask.AndNot(packet.Leading(32)).IsZero() {
		family = packet.IPv4
	}
	return w.Fields.FormatValue(e.Field, e.Value.And(mask), family) + "&&&" + w.Fields.FormatValue(e.Field, mask, family), 1
}
