package randnet

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

var absent = &network.Action{Verb: network.Absent}

// Changes returns n changes that are valid, in order, for a network that has these rules.
func (g *Generator) Changes(rules []network.Rule, n int) []network.Change {
	rules = slices.Clone(rules)
	changes := make([]network.Change, n)
	for i := range changes {
		switch {
		case g.sometimes(Failures, 0.25):
			changes[i] = g.event()
		case len(rules) == 0 || g.chance(0.45):
			rules = append(rules, g.rule(rules))
			changes[i] = network.Change{Op: pick(g, network.Insert, network.Put), Rule: rules[len(rules)-1]}
		case g.chance(0.45):
			at := g.rand.IntN(len(rules))
			changes[i] = network.Change{Op: network.Delete, Rule: rules[at]}
			rules = slices.Delete(rules, at, at+1)
		default:
			at := g.rand.IntN(len(rules))
			rules[at] = g.modified(rules[at])
			changes[i] = network.Change{Op: pick(g, network.Modify, network.Put), Rule: rules[at]}
		}
	}
	return changes
}

// event fails or restores something. It prefers a few ports and devices, so that they also come back up.
func (g *Generator) event() network.Change {
	favouring := func(n int) int { return min(g.rand.IntN(n), g.rand.IntN(n), g.rand.IntN(n)) }
	if g.chance(0.3) {
		return network.Change{Op: pick(g, network.DeviceDown, network.DeviceUp, network.DeviceUp), Device: g.Devices[favouring(len(g.Devices))]}
	}
	return network.Change{Op: pick(g, network.PortDown, network.PortUp), Port: network.Port(1 + favouring(g.Ports()-1))}
}

func (g *Generator) modified(r network.Rule) network.Rule {
	old := r.Action
	switch {
	case len(r.Former) > 0 && old.Verb != network.Absent && g.chance(0.7):
		r.Former = nil
	case g.sometimes(Former, 0.6):
		r.Action, r.Former = pick(g, absent, g.action(r, 0), g.action(r, 0)), append(slices.Clip(r.Former), old)
	default:
		r.Action, r.Former = g.action(r, 0), nil
	}
	return r
}

// rule returns a rule that is none of the others.
func (g *Generator) rule(others []network.Rule) network.Rule {
	device := g.Node(pick(g, g.Devices...))
	r := network.Rule{Table: pick(g, device.Tables...), Match: g.Match()}
	r.Action = g.action(r, 0)
	if g.sometimes(Scratch, 0.3) {
		r.Match = r.Match.And(packet.Exact(g.memo, g.twoBits()))
	}
	if g.sometimes(Arrival, 0.4) {
		r.In = some(g, 2, device.Ports)
		slices.Sort(r.In)
	}
	if g.sometimes(Former, 0.4) {
		r.Former = []*network.Action{absent}
	}
	r.Priority = int32(max(r.Match.Dst.Bits(), 0))
	if len(r.Match.Terms)+len(r.In) > 0 || g.chance(0.2) {
		r.Priority = pick[int32](g, -1, 0, 30, 32, 128, 200)
	}
	for slices.ContainsFunc(others, func(o network.Rule) bool { return g.clash(r, o) }) {
		if g.has(Ties) {
			r.Tag++
		} else {
			r.Priority++
		}
	}
	return r
}

// clash reports whether two rules may be taken for the same rule, or tie where no ties are wanted.
func (g *Generator) clash(a, b network.Rule) bool {
	if a.Table != b.Table || a.Priority != b.Priority || a.Tag != b.Tag {
		return false
	}
	onWire := func(m packet.Match) packet.Match {
		m.Terms = slices.DeleteFunc(slices.Clone(m.Terms), func(t packet.Term) bool { return g.Fields.Spec(t.Field).Scratch })
		return m
	}
	x, y := onWire(a.Match), onWire(b.Match)
	if g.has(Ties) {
		return !slices.ContainsFunc(g.Packets, func(p packet.Packet) bool { return x.Contains(p) != y.Contains(p) })
	}
	return slices.ContainsFunc(g.Packets, func(p packet.Packet) bool { return x.Contains(p) && y.Contains(p) })
}

func (g *Generator) action(r network.Rule, depth int) *network.Action {
	device := g.Node(g.Table(r.Table).Device)
	later := device.Tables[slices.Index(device.Tables, r.Table)+1:]
	a := &network.Action{}
	if depth == 0 || g.chance(0.3) {
		a.Edits = g.edits(r.Match)
	}
	if g.has(Translation) {
		r.Match = packet.Match{} // the branches cannot know the family
	}
	nests := []float64{0.3, 0.1, 0}[depth]
	switch {
	case g.sometimes(ECMP|Watch, nests):
		a.Verb, a.Branches = network.Any, g.branches(r, depth)
		for _, b := range a.Branches {
			b.Weight = pick[uint32](g, 0, 1, 1, 3)
			if g.sometimes(Watch, 0.7) {
				b.Watch = b.Port
			}
			if g.sometimes(Watch, 0.15) {
				b.Watch = pick(g, device.Ports...)
			}
		}
	case g.sometimes(Copies, nests):
		a.Verb, a.Branches = network.All, g.branches(r, depth)
	case len(later) > 0 && g.chance(0.4):
		a.Verb, a.Table = network.Goto, pick(g, later...)
	case depth == 0 && g.sometimes(Tables, 0.04):
		a.Verb, a.Table = network.Goto, pick(g, device.Tables...)
	case g.sometimes(Unknown, 0.12):
		a.Verb, a.Reason = network.Unknown, "it is random"
	case g.chance(0.12):
		a.Verb = pick(g, network.Drop, network.Drop, network.Miss)
	default:
		a.Verb, a.Port, a.SkipArrival = network.Output, pick(g, device.Ports...), g.sometimes(Arrival, 0.3)
	}
	return a
}

func (g *Generator) branches(r network.Rule, depth int) []*network.Action {
	branches := make([]*network.Action, pick(g, 0, 1, 2, 2, 2, 2, 2, 2, 2, 3))
	for i := range branches {
		branches[i] = g.action(r, depth+1)
	}
	return branches
}
