package flightsim

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/twin"
)

// maxCopies keeps a broadcast storm from running on. A packet with more copies is not judged for delivery.
const maxCopies = 1 << 10

// family is a packet with all its copies.
type family struct {
	*stream
	epoch        int
	alive, made  int
	arrived      bool
	lastStranded []twin.Hop
}

// flight is one copy. Its last hop is the node that it is in, or waits to enter.
type flight struct {
	*family
	hops []twin.Hop
}

// transit is a copy within a node.
type transit struct {
	*flight
	header packet.Packet
	tables []network.Table
	// entered has the header as it entered each of tables.
	entered []packet.Packet
}

func (f *flight) here() twin.Hop { return f.hops[len(f.hops)-1] }

// path returns the hops so far, the last one completed.
func (t transit) path(out network.Port) []twin.Hop {
	hops := slices.Clone(t.hops)
	hops[len(hops)-1].Out, hops[len(hops)-1].Tables = out, t.tables
	return hops
}

func (s *Sim) install(state *twin.State) {
	var skips func(a *network.Action) bool
	skips = func(a *network.Action) bool { return a.SkipArrival || slices.ContainsFunc(a.Branches, skips) }
	s.state, s.tables = state, make([][]network.Rule, s.topology.Tables())
	for _, r := range state.Rules() {
		if s.tables[r.Table] = append(s.tables[r.Table], r); len(r.In) > 0 || skips(r.Action) {
			s.seesArrival[s.topology.Table(r.Table).Device] = true
		}
	}
}

func (s *Sim) inject(st *stream) {
	if !s.state.NodeUp(st.source) && st.From == nil {
		return
	}
	f := &flight{
		family: &family{stream: st, epoch: len(s.inFlight) - 1, alive: 1},
		hops:   []twin.Hop{{Node: st.source, In: st.in, Header: s.onWire(s.packets[st.packet])}},
	}
	s.inFlight[f.epoch]++
	s.process(f)
}

// advance lets the first packet on a busy link enter its node.
func (s *Sim) advance(i int) {
	port := s.busy[i]
	f := s.links[port][0]
	if s.links[port] = s.links[port][1:]; len(s.links[port]) == 0 {
		s.busy = slices.Delete(s.busy, i, i+1)
	}
	s.process(f)
}

func (s *Sim) process(f *flight) {
	here := f.here()
	t, info := transit{flight: f, header: here.Header}, s.topology.Node(here.Node)
	returns := func(h twin.Hop) bool {
		return h.Node == here.Node && slices.Equal(h.Header, here.Header) && (h.In == here.In || !s.seesArrival[here.Node])
	}
	switch first := len(f.hops) == 1; {
	case !s.state.NodeUp(here.Node):
		s.end(f, f.hops, twin.DeadPort)
	case !first && (info.Host || slices.Contains(f.target, here.Node)):
		s.end(f, f.hops, twin.Delivered)
	case slices.ContainsFunc(f.hops[:len(f.hops)-1], returns):
		s.end(f, f.hops, twin.Looped)
	case !info.Host:
		s.lookUp(t, info.Tables[0])
	default:
		if live := slices.DeleteFunc(slices.Clone(info.Ports), s.dead); len(live) > 0 {
			s.send(t, live[s.rng.IntN(len(live))])
		} else {
			s.end(f, f.hops, twin.DeadPort)
		}
	}
	if f.alive--; f.alive == 0 {
		s.inFlight[f.epoch]--
		s.finish(f.family)
	}
}

func (s *Sim) lookUp(t transit, table network.Table) {
	for i := range t.tables {
		if t.tables[i] == table && slices.Equal(t.entered[i], t.header) {
			s.end(t.flight, t.path(network.NoPort), twin.Looped)
			return
		}
	}
	t.tables, t.entered = append(slices.Clip(t.tables), table), append(slices.Clip(t.entered), t.header)
	var best []network.Rule
	for _, r := range s.tables[table] {
		switch {
		case r.Action.Verb == network.Absent || len(r.In) > 0 && !slices.Contains(r.In, t.here().In) || !twin.Matches(r.Match, t.header):
		case len(best) == 0 || r.Priority > best[0].Priority:
			best = append(best[:0], r)
		case r.Priority == best[0].Priority:
			best = append(best, r)
		}
	}
	if len(best) == 0 {
		s.end(t.flight, t.path(network.NoPort), twin.NoRule)
		return
	}
	s.act(t, best[s.rng.IntN(len(best))].Action)
}

func (s *Sim) act(t transit, a *network.Action) {
	if len(a.Edits) > 0 {
		t.header = flow.Edit(s.topology.Fields, t.header, a.Edits)
	}
	end := twin.Dropped
	switch {
	case a.Verb == network.Output && (a.Port != t.here().In || !a.SkipArrival && !s.topology.NoHairpin):
		s.send(t, a.Port)
		return
	case a.Verb == network.Goto:
		s.lookUp(t, a.Table)
		return
	case a.Verb == network.All && len(a.Branches) > 0:
		for _, b := range a.Branches {
			s.act(t, b)
		}
		return
	case a.Verb == network.Any && len(a.Branches) > 0:
		live := slices.DeleteFunc(slices.Clone(a.Branches), func(b *network.Action) bool { return b.Watch != network.NoPort && s.dead(b.Watch) })
		if end = twin.DeadPort; len(live) > 0 {
			s.act(t, live[s.rng.IntN(len(live))])
			return
		}
	case a.Verb == network.Miss:
		end = twin.NoRule
	case a.Verb == network.Unknown:
		end = twin.Uncertain
	}
	s.end(t.flight, t.path(network.NoPort), end)
}

func (s *Sim) dead(port network.Port) bool {
	info := s.topology.Port(port)
	return !s.state.PortUp(port) || !slices.ContainsFunc(info.Peers, s.state.PortUp) && (len(info.Peers) > 0 || !info.External)
}

func (s *Sim) send(t transit, port network.Port) {
	hops, peers := t.path(port), s.topology.Port(port).Peers
	if s.dead(port) {
		s.end(t.flight, hops, twin.DeadPort)
		return
	}
	if len(peers) == 0 {
		s.end(t.flight, hops, twin.Exited)
	}
	for _, peer := range peers {
		if !s.state.PortUp(peer) || t.made > maxCopies+s.topology.Nodes() {
			continue
		}
		if len(s.links[peer]) == 0 {
			s.busy = append(s.busy, peer)
		}
		t.alive, t.made = t.alive+1, t.made+1
		next := twin.Hop{Node: s.topology.Port(peer).Node, In: peer, Header: s.onWire(t.header)}
		s.links[peer] = append(s.links[peer], &flight{t.family, append(slices.Clip(hops), next)})
	}
}

// onWire returns a header with every field, and no metadata.
func (s *Sim) onWire(p packet.Packet) packet.Packet {
	header := make(packet.Packet, s.topology.Fields.Len())
	for f := range packet.Field(len(header)) {
		if !s.topology.Fields.Spec(f).Scratch {
			header[f] = p.Get(f)
		}
	}
	return header
}
