package symbolic

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
)

// Survey is a quick look at where the packets of a behaviour might go, which takes every rule to match.
// What it rules out needs no [Graph], and for most changes it rules out everything. It does not follow jumps.
type Survey struct {
	// MayLoop, MayBeLost and MayMeetUnknown say what it could not rule out. Lost is a miss or a dead port.
	MayLoop, MayBeLost, MayMeetUnknown bool

	store     *store.Store
	world     *store.World
	topology  *network.Topology
	behaviour *store.Behaviour
	// A place is on the current path if it has the stamp, and is done if it has the next number.
	// Places are ports, and after those the nodes.
	marks, entered []uint64
	stamp          uint64
}

// Run surveys the packets that start at any of the nodes, on any port, after the staged changes.
func (s *Survey) Run(st *store.Store, b *store.Behaviour, from []network.Node) {
	s.store, s.world, s.topology, s.behaviour = st, st.World(store.After), st.Topology, b
	s.MayLoop, s.MayBeLost, s.MayMeetUnknown = false, false, false
	s.marks, s.entered = fit(s.marks, s.topology.Ports()+s.topology.Nodes()), fit(s.entered, s.topology.Nodes())
	s.stamp += 2
	for _, n := range from {
		s.enter(n, network.NoPort)
		if info := s.topology.Node(n); info.Host {
			for _, port := range info.Ports {
				s.send(port)
			}
		}
	}
}

// MayEnter reports whether a packet might enter the target.
func (s *Survey) MayEnter(target Target) bool {
	for _, n := range target {
		if s.entered[n] == s.stamp {
			return true
		}
	}
	return len(target) == 0
}

// MaySend reports whether a node might send a packet of a behaviour to one of its ports.
func MaySend(w *store.World, b *store.Behaviour, port network.Port) bool {
	info := w.Topology().Node(w.Topology().Port(port).Node)
	sends := func(a *store.Action) bool { return slices.Contains(a.Ports, port) }
	for _, t := range info.Tables {
		if wide := w.Wide(t); slices.ContainsFunc(w.List(b, t).Actions, sends) || wide != nil && slices.ContainsFunc(wide.Actions, sends) {
			return true
		}
	}
	return info.Host
}

func (s *Survey) enter(n network.Node, in network.Port) {
	place := int(in)
	if in == network.NoPort || !s.store.SeesArrival(n) {
		in, place = network.NoPort, s.topology.Ports()+int(n)
	}
	if mark := s.marks[place]; mark >= s.stamp {
		s.MayLoop = s.MayLoop || mark == s.stamp
		return
	}
	s.marks[place], s.entered[n] = s.stamp, s.stamp
	for _, t := range s.topology.Node(n).Tables {
		list := s.world.List(s.behaviour, t)
		s.MayBeLost = s.MayBeLost || !list.Total
		s.act(list, t, in)
		if wide := s.world.Wide(t); wide != nil {
			s.act(wide, t, in)
		}
	}
	s.marks[place]++
}

func (s *Survey) act(list *store.List, t network.Table, in network.Port) {
	if list.Route != network.NoPort && list.Route != in {
		s.send(list.Route)
		return
	}
	for _, a := range list.Actions {
		s.MayLoop = s.MayLoop || a.Gotos && a.FirstGoto <= t
		s.MayBeLost = s.MayBeLost || a.Misses || a.Watches
		s.MayMeetUnknown = s.MayMeetUnknown || a.Unsure
		for _, port := range a.Ports {
			if port != in || !s.topology.NoHairpin {
				s.send(port)
			}
		}
	}
}

func (s *Survey) send(port network.Port) {
	if wire := s.world.Wire(port); wire != nil {
		s.enter(wire.Node, wire.Peer)
		return
	}
	if !s.world.Live(port) {
		s.MayBeLost = true
		return
	}
	for _, peer := range s.topology.Port(port).Peers {
		s.enter(s.topology.Port(peer).Node, peer)
	}
}
