package twin

import (
	"math"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// End is how a path ends.
type End string

// The ends. They are spelt as the engine spells its fates.
const (
	Delivered End = "delivered"
	Exited    End = "exited"
	Dropped   End = "dropped"
	NoRule    End = "no-rule"
	DeadPort  End = "dead-port"
	Looped    End = "looped"
	Uncertain End = "undecided"
)

// move is one thing that a node may do with a packet: make a choice or copies, send it on, or end it.
type move struct {
	oneOf, allOf []*move
	// weight is the share of a member of oneOf, and zero for one share.
	weight uint32

	tables []network.Table
	out    network.Port
	// The packet arrives on the port to with this header, unless end is set.
	to     network.Port
	header packet.Packet
	end    End
}

// leaves returns the moves within m that send or end.
func (m *move) leaves() []*move {
	if m.oneOf == nil && m.allOf == nil {
		return []*move{m}
	}
	var leaves []*move
	for _, c := range slices.Concat(m.oneOf, m.allOf) {
		leaves = append(leaves, c.leaves()...)
	}
	return leaves
}

// chance returns how likely it is that some copy does a thing, given how likely that is after each leaf.
func (m *move) chance(after func(leaf *move) float64) float64 {
	switch {
	case m.allOf != nil:
		none := 1.0
		for _, c := range m.allOf {
			none *= 1 - c.chance(after)
		}
		return 1 - none
	case m.oneOf != nil:
		sum, total := 0.0, 0.0
		for _, c := range m.oneOf {
			weight := float64(max(c.weight, 1))
			sum, total = sum+weight*c.chance(after), total+weight
		}
		return sum / total
	}
	return after(m)
}

// surely reports whether some copy takes a good leaf whichever way the choices go.
func (m *move) surely(good func(leaf *move) bool) bool {
	switch {
	case m.allOf != nil:
		return slices.ContainsFunc(m.allOf, func(c *move) bool { return c.surely(good) })
	case m.oneOf != nil:
		return !slices.ContainsFunc(m.oneOf, func(c *move) bool { return !c.surely(good) })
	}
	return good(m)
}

// transit is one copy of a packet inside a node.
type transit struct {
	in     network.Port
	header packet.Packet
	tables []network.Table
	// headers has the header as it entered each of tables.
	headers []packet.Packet
}

func (t transit) ends(end End) *move { return &move{tables: t.tables, end: end} }

func (s *State) handle(node network.Node, in network.Port, header packet.Packet) *move {
	t := transit{in: in, header: header}
	switch {
	case !s.NodeUp(node):
		return t.ends(DeadPort)
	case !s.isHost(node):
		return s.lookUp(s.topology.Node(node).Tables[0], t)
	case in != network.NoPort:
		return t.ends(Delivered)
	}
	m := &move{}
	for _, port := range s.topology.Node(node).Ports {
		if s.live(port) {
			m.oneOf = append(m.oneOf, s.emit(port, t))
		}
	}
	if m.oneOf == nil {
		return t.ends(DeadPort)
	}
	return m
}

func (s *State) lookUp(table network.Table, t transit) *move {
	for i := range t.tables {
		if t.tables[i] == table && slices.Equal(t.headers[i], t.header) {
			return t.ends(Looped)
		}
	}
	t.tables, t.headers = append(slices.Clip(t.tables), table), append(slices.Clip(t.headers), t.header)

	// A rule may act unless one that is certainly there outranks it.
	var matching []*network.Rule
	floor := int64(math.MinInt64)
	for i := range s.rules {
		r := &s.rules[i]
		if r.Table == table && (len(r.In) == 0 || slices.Contains(r.In, t.in)) && Matches(r.Match, t.header) {
			matching = append(matching, r)
			if !slices.ContainsFunc(actionsOf(r), isAbsent) {
				floor = max(floor, int64(r.Priority))
			}
		}
	}
	m := &move{}
	for _, r := range matching {
		for _, a := range actionsOf(r) {
			if int64(r.Priority) >= floor && !isAbsent(a) {
				m.oneOf = append(m.oneOf, s.perform(a, t))
			}
		}
	}
	if floor == math.MinInt64 {
		m.oneOf = append(m.oneOf, t.ends(NoRule))
	}
	return m
}

func actionsOf(r *network.Rule) []*network.Action { return append(slices.Clone(r.Former), r.Action) }

func isAbsent(a *network.Action) bool { return a.Verb == network.Absent }

func (s *State) perform(a *network.Action, t transit) *move {
	for _, e := range a.Edits {
		t.header = s.edited(t.header, e)
	}
	m := &move{}
	switch {
	case a.Verb == network.Miss:
		return t.ends(NoRule)
	case a.Verb == network.Unknown:
		return t.ends(Uncertain)
	case a.Verb == network.Goto:
		return s.lookUp(a.Table, t)
	case a.Verb == network.Output && (a.Port != t.in || !a.SkipArrival && !s.topology.NoHairpin):
		return s.emit(a.Port, t)
	case a.Verb == network.All && len(a.Branches) > 0:
		for _, b := range a.Branches {
			m.allOf = append(m.allOf, s.perform(b, t))
		}
	case a.Verb == network.Any && len(a.Branches) > 0:
		for _, b := range a.Branches {
			if b.Watch == network.NoPort || s.live(b.Watch) {
				m.oneOf = append(m.oneOf, &move{weight: b.Weight, oneOf: []*move{s.perform(b, t)}})
			}
		}
		if m.oneOf == nil {
			return t.ends(DeadPort)
		}
	default:
		return t.ends(Dropped)
	}
	return m
}

func (s *State) emit(port network.Port, t transit) *move {
	m := &move{}
	for _, to := range s.receivers(port) {
		m.allOf = append(m.allOf, &move{tables: t.tables, out: port, to: to, header: s.onWire(t.header)})
	}
	switch {
	case s.isExit(port):
		return &move{tables: t.tables, out: port, header: s.onWire(t.header), end: Exited}
	case m.allOf == nil:
		return &move{tables: t.tables, out: port, end: DeadPort}
	}
	return m
}

// onWire returns the header with a value for every field, and no scratch metadata.
func (s *State) onWire(header packet.Packet) packet.Packet {
	wire := make(packet.Packet, s.topology.Fields.Len())
	for i := range wire {
		if f := packet.Field(i); !s.topology.Fields.Spec(f).Scratch {
			wire[f] = header.Get(f)
		}
	}
	return wire
}

func (s *State) edited(old packet.Packet, e network.Edit) packet.Packet {
	header := slices.Clone(old)
	stack := s.topology.Fields.Stack(e.Field)
	switch e.Kind {
	case network.Set:
		differing := old[e.Field].Xor(e.Value).And(e.Mask).And(packet.Ones(s.topology.Fields.Spec(e.Field).Width))
		header[e.Field] = old[e.Field].Xor(differing)
	case network.Move:
		header[e.Field] = old[e.From]
	case network.Push:
		for depth, f := range stack[1:] {
			header[f] = old[stack[depth]]
		}
	case network.Pop:
		header[stack[len(stack)-1]] = packet.Value{}
		for depth, f := range stack[1:] {
			header[stack[depth]] = old[f]
		}
	}
	return header
}
