package extract

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// maxLookups bounds the tables that one packet may visit in a device before it counts as not understood.
const maxLookups = 256

// decision is what a device does with a packet once every change has drained, as one choice or one set of copies.
type decision struct {
	// table is where a repair puts its rule, and rule is what acts there now, if anything.
	table network.Table
	rule  *network.Rule
	// edits are made from that table on, before the packet's way forks. They leave it with header.
	edits    []network.Edit
	header   packet.Packet
	branches []branch

	editable, forked, copies, miss bool
	// mixed is set if it has both choices and copies, which the model takes for one or the other.
	mixed bool
}

// branch sends the packet out of a port, or else ends it.
type branch struct {
	port, watch network.Port
	end         model.Vertex
	weight      uint32
	skipArrival bool
	// original is the part of the rule's action that leads to this branch alone, if there is one.
	original *network.Action
	// edits follow those of the decision.
	edits  []network.Edit
	header packet.Packet
}

// decider follows a packet through the tables of one device.
type decider struct {
	decision
	state   flow.State
	fields  *packet.Fields
	in      network.Port
	entered packet.Packet
	// chosen is the only table that may be edited, if pinned is set.
	chosen  network.Table
	pinned  bool
	lookups int
}

func (b *builder) decide(state flow.State, device network.Node, in network.Port, p packet.Packet) decision {
	d := decider{state: state, fields: b.topology.Fields, in: in, entered: p}
	d.header, d.branches = p, b.arena[len(b.arena):]
	if !state.NodeUp(device) {
		d.branches = []branch{{end: model.Lost, weight: 1}}
		return d.decision
	}
	editable := true
	if b.Table != nil {
		d.chosen, editable = b.Table(device)
		d.pinned = true
	}
	d.lookup(b.topology.Node(device).Tables[0], branch{header: p, weight: 1})
	if n := len(d.branches); n <= cap(b.arena)-len(b.arena) {
		b.arena = b.arena[:len(b.arena)+n]
	}
	d.branches = slices.Clip(d.branches)
	d.editable = d.editable && editable && !slices.ContainsFunc(d.branches, func(b branch) bool { return b.end == model.Unknown })
	return d.decision
}

func (d *decider) lookup(table network.Table, at branch) {
	if d.lookups++; d.lookups > maxLookups {
		d.end(at, model.Unknown)
		return
	}
	rules := winners(d.state.Matching(table, d.in, at.header))
	if !d.forked && d.anchors(table, rules, at.header) {
		d.table, d.editable, d.edits, d.rule = table, true, nil, nil
		if len(rules) > 0 {
			d.rule = &rules[0]
		}
	}
	if len(rules) == 0 {
		d.act(&network.Action{Verb: network.Miss}, at)
	} else if len(rules) > 1 {
		d.fork(false)
	}
	for i := range rules {
		d.act(rules[i].Action, at)
	}
}

// winners returns the rules of the highest priority among those that are not on their way out.
func winners(rules []network.Rule) []network.Rule {
	leaving := func(r network.Rule) bool { return r.Action.Verb == network.Absent }
	if slices.ContainsFunc(rules, leaving) {
		rules = slices.DeleteFunc(slices.Clone(rules), leaving)
	}
	n := 0
	for n < len(rules) && rules[n].Priority == rules[0].Priority {
		n++
	}
	return rules[:n]
}

// anchors reports whether a repair's rule belongs in this table rather than in an earlier one: it is the last that
// routes by destination or has no rule, and sees the header as it entered the device.
func (d *decider) anchors(table network.Table, rules []network.Rule, header packet.Packet) bool {
	if d.lookups == 1 {
		return !d.pinned || table == d.chosen
	}
	for f := range d.fields.Len() {
		if field := packet.Field(f); !d.fields.Spec(field).Scratch && header.Get(field) != d.entered.Get(field) {
			return false
		}
	}
	if d.pinned {
		return table == d.chosen
	}
	return len(rules) == 0 || rules[0].Match.Dst.IsValid() || rules[0].Action.Verb == network.Miss
}

func (d *decider) fork(copies bool) {
	if d.mixed = d.mixed || d.forked && d.copies != copies; !d.forked {
		d.forked, d.copies = true, copies
	}
}

func (d *decider) end(at branch, end model.Vertex) {
	if at.end = end; d.forked || end != model.Dropped {
		d.branches = append(d.branches, at)
	}
}

func (d *decider) act(a *network.Action, at branch) {
	if len(a.Edits) > 0 {
		at.header = flow.Edit(d.fields, at.header, a.Edits)
		if d.forked {
			at.edits = slices.Concat(at.edits, a.Edits)
		} else {
			d.edits, d.header = slices.Concat(d.edits, a.Edits), at.header
		}
	}
	switch a.Verb {
	case network.Output:
		at.port, at.skipArrival = a.Port, a.SkipArrival
		d.branches = append(d.branches, at)
	case network.Goto:
		d.lookup(a.Table, at)
	case network.Any, network.All:
		d.spread(a, at)
	case network.Unknown:
		d.end(at, model.Unknown)
	case network.Miss:
		if d.miss = !d.forked; d.forked {
			d.end(at, model.Unrouted)
		}
	default:
		d.end(at, model.Dropped)
	}
}

func (d *decider) spread(a *network.Action, at branch) {
	top := !d.forked && d.rule != nil && d.rule.Action == a
	if len(a.Branches) > 1 {
		d.fork(a.Verb == network.All)
	}
	taken := false
	for _, b := range a.Branches {
		if a.Verb == network.Any && b.Watch != network.NoPort && !flow.Live(d.state, b.Watch) {
			continue
		}
		next := at
		next.weight, next.watch, taken = at.weight*max(b.Weight, 1), b.Watch, true
		known := len(d.branches)
		if d.act(b, next); top && d.forked && len(d.branches) == known+1 {
			d.branches[known].original = b
		}
	}
	if len(a.Branches) == 0 {
		d.end(at, model.Dropped)
	} else if !taken {
		d.end(at, model.Lost)
	}
}

// same reports whether two decisions of a device do the same.
func (d *decision) same(other *decision) bool {
	return d.table == other.table && d.editable == other.editable && d.copies == other.copies && d.miss == other.miss &&
		slices.Equal(d.edits, other.edits) && slices.EqualFunc(d.branches, other.branches, func(a, b branch) bool {
		return a.port == b.port && a.end == b.end && a.weight == b.weight && a.skipArrival == b.skipArrival &&
			slices.Equal(a.edits, b.edits)
	})
}

func (d *decision) uses(port network.Port) bool {
	return slices.ContainsFunc(d.branches, func(b branch) bool { return b.port == port })
}
