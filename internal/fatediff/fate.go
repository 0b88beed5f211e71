package fatediff

import (
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// end is one way for a packet, or a copy of it, to end. Where it is discarded makes no difference.
type end struct {
	fate flow.Fate
	// place and rewritten say where it arrives, and with which fields changed.
	place, rewritten string
}

func (e end) discards() bool {
	return e.fate == flow.Dropped || e.fate == flow.NoRule || e.fate == flow.DeadPort
}

func (e end) String() string {
	text := map[flow.Fate]string{
		flow.Delivered: "delivered to ", flow.Exited: "sent out at ", flow.Dropped: "dropped", flow.NoRule: "without a rule",
		flow.DeadPort: "sent to a dead port", flow.Looped: "looping", flow.Uncertain: "undecided",
	}[e.fate] + e.place
	if e.rewritten != "" {
		text += " with " + e.rewritten
	}
	return text
}

// endSet holds sorted indexes into [follower.ends]. It is never changed in place.
type endSet []int

func (s endSet) union(other endSet) endSet {
	switch {
	case len(s) == 0:
		return other
	case len(other) == 0 || slices.Equal(s, other):
		return s
	}
	all := slices.Concat(s, other)
	slices.Sort(all)
	return slices.Compact(all)
}

func (s endSet) keep(wanted func(int) bool) endSet {
	unwanted := func(e int) bool { return !wanted(e) }
	if !slices.ContainsFunc(s, unwanted) {
		return s
	}
	return slices.DeleteFunc(slices.Clone(s), unwanted)
}

// fate is how a packet may end, and where it arrives whichever way it goes.
type fate struct{ may, must endSet }

func (f fate) equal(g fate) bool { return slices.Equal(f.may, g.may) && slices.Equal(f.must, g.must) }

type vertexState struct {
	fate
	seen, open, loops bool
}

// follower works out the fate of one packet from each vertex of its graph, without listing paths.
type follower struct {
	*flow.Graph
	pair   *Pair
	packet packet.Packet
	ends   []end
	byEnd  map[end]endSet
	states []vertexState
	// order has each vertex after those that it leads to, but for cycles.
	order  []*flow.Vertex
	cyclic bool
	// actions holds those of every rule that the packet meets.
	actions map[*network.Action]bool
}

func (p *Pair) follow(state flow.State, header packet.Packet, sources []source) *follower {
	f := &follower{Graph: flow.NewGraph(state, header), pair: p, packet: header, byEnd: map[end]endSet{}, actions: map[*network.Action]bool{}}
	for _, s := range sources {
		for _, at := range s.starts {
			f.explore(f.Start(at.node, at.in))
		}
	}
	for changed := true; changed; changed = changed && f.cyclic {
		changed = false
		for _, v := range f.order {
			next := f.outcome(v, f.Next(v))
			if f.states[v.ID].loops {
				next.may = next.may.union(f.only(end{fate: flow.Looped}))
			}
			changed = changed || !next.equal(f.states[v.ID].fate)
			f.states[v.ID].fate = next
		}
	}
	return f
}

func (f *follower) explore(v *flow.Vertex) {
	for len(f.states) <= v.ID {
		f.states = append(f.states, vertexState{})
	}
	if f.states[v.ID].seen {
		return
	}
	f.states[v.ID] = vertexState{seen: true, open: true}
	for leaf := range f.Next(v).Leaves() {
		for _, step := range leaf.Steps {
			if step.Rule != nil {
				f.actions[step.Rule.Action] = true
			}
		}
		if leaf.To == nil {
			continue
		}
		if f.explore(leaf.To); f.states[leaf.To.ID].open {
			f.states[v.ID].loops, f.cyclic = true, true
		}
	}
	f.states[v.ID].open = false
	f.order = append(f.order, v)
}

func (f *follower) from(at start) fate { return f.states[f.Start(at.node, at.in).ID].fate }

func (f *follower) only(e end) endSet {
	if f.byEnd[e] == nil {
		f.byEnd[e], f.ends = endSet{len(f.ends)}, append(f.ends, e)
	}
	return f.byEnd[e]
}

func (f *follower) outcome(at *flow.Vertex, o *flow.Outcome) fate {
	switch {
	case len(o.Branches) > 0:
		return f.combine(at, o)
	case o.To != nil:
		return f.states[o.To.ID].fate
	case o.Fate != flow.Delivered:
		return fate{may: f.only(end{fate: o.Fate})}
	}
	arrival := f.pair.arrivals[at.Node]
	arrival.rewritten = rewritten(f.pair.Fields, f.packet, at.Packet)
	return fate{f.only(arrival), f.only(arrival)}
}

func (f *follower) combine(at *flow.Vertex, o *flow.Outcome) (all fate) {
	discards := func(e int) bool { return f.ends[e].discards() }
	survives := false
	for i, branch := range o.Branches {
		one := f.outcome(at, branch)
		all.may = all.may.union(one.may)
		if i == 0 || o.Copies {
			all.must = all.must.union(one.must)
		} else {
			all.must = all.must.keep(func(e int) bool { return slices.Contains(one.must, e) })
		}
		survives = survives || !slices.ContainsFunc(one.may, discards)
	}
	// A flood discards copies all the time. That is the packet's fate only if every copy may go so.
	if o.Copies && survives {
		all.may = all.may.keep(func(e int) bool { return !discards(e) })
	}
	return all
}

func rewritten(fields *packet.Fields, sent, arrived packet.Packet) string {
	var parts []string
	for f := range packet.Field(fields.Len()) {
		if spec := fields.Spec(f); sent.Get(f) != arrived.Get(f) && !spec.Scratch {
			parts = append(parts, spec.Name+"="+fields.FormatValue(f, arrived.Get(f), arrived.Family()))
		}
	}
	return strings.Join(parts, ",")
}

func (f *follower) undecided(x fate) bool {
	return slices.ContainsFunc(x.may, func(e int) bool { return f.ends[e].fate == flow.Uncertain })
}

func (f *follower) describe(x fate) string {
	var certain, possible []string
	for _, e := range x.may {
		if slices.Contains(x.must, e) {
			certain = append(certain, f.ends[e].String())
		} else {
			possible = append(possible, f.ends[e].String())
		}
	}
	slices.Sort(certain)
	slices.Sort(possible)
	if len(certain) > 0 && len(possible) > 0 {
		return strings.Join(certain, " and ") + ", and maybe " + strings.Join(possible, " or ")
	}
	return strings.Join(certain, " and ") + strings.Join(possible, " or ")
}
