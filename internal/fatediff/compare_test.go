package fatediff_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/align"
	"github.com/interlock-net/interlock/internal/fatediff"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// endings lists how the twin says that a packet can end. Without copies, that is all of its fate.
func endings(t *network.Topology, s *twin.State, from network.Node, p packet.Packet, discards bool) (ends map[string]bool, complete bool) {
	paths, complete := s.Paths(from, network.NoPort, p)
	ends = map[string]bool{}
	for _, path := range paths {
		switch last := path.Hops[len(path.Hops)-1]; {
		case path.End == twin.Delivered:
			ends[fmt.Sprint(last.Node, t.Fields.FormatPacket(last.Header), last.Header.Get(packet.IPDst))] = true
		case path.End == twin.Exited:
			ends[t.PortName(last.Out)] = true
		case path.End == twin.Looped || discards:
			ends[string(path.End)] = true
		}
	}
	return ends, complete
}

func TestChangesAreThoseOfTheTwin(t *testing.T) {
	changed := 0
	for seed := range uint64(120) {
		g := randnet.New(seed, randnet.Mix(seed, randnet.All&^(randnet.Former|randnet.Unknown|randnet.Failures)))
		before := twin.New(g.Network)
		after, err := before.Apply(g.Changes(g.Rules, int(seed%4))...)
		if err != nil {
			t.Fatal(err)
		}
		pair, err := fatediff.NewPair(g.Network, rebuilt(t, network.Network{Topology: g.Topology, Rules: after.Rules()}, seed%3 == 0))
		if err != nil {
			t.Fatal(err)
		}
		result, err := pair.Compare(nil, packet.Match{}, func(int, int) {})
		if err != nil || len(result.Undecided) > 0 || seed%4 == 0 && len(result.Changes) > 0 {
			t.Fatalf("seed %d: %+v, %v", seed, result, err)
		}
		changed += len(result.Changes)
		simple := !g.Features.Has(randnet.Copies | randnet.OddLinks | randnet.Arrival)
		differs := func(from network.Node, p packet.Packet) (yes, sure bool) {
			a, allA := endings(g.Topology, before, from, p, simple)
			b, allB := endings(g.Topology, after, from, p, simple)
			return !maps.Equal(a, b), allA && allB
		}
		for _, c := range result.Changes {
			from, _ := g.FindNode(c.Sources[0])
			if yes, sure := differs(from, c.Packet); simple && sure && !yes {
				t.Errorf("seed %d: the twin sees no change in %+v", seed, c)
			}
		}
		for i := 0; i < len(g.Packets); i += 1 + len(g.Packets)/100 {
			for from := range network.Node(g.Nodes()) {
				if yes, sure := differs(from, g.Packets[i]); yes && sure && !reported(result, g.Node(from).Name, g.Packets[i]) {
					t.Fatalf("seed %d: the change for %s from %s is missed", seed, g.Fields.FormatPacket(g.Packets[i]), g.Node(from).Name)
				}
			}
		}
	}
	if changed < 50 {
		t.Errorf("only %d changes were tried", changed)
	}
}

// rebuilt copies a network. A spare device first numbers everything differently, and rules out the short cut for equal wiring.
func rebuilt(t *testing.T, n network.Network, spare bool) network.Network {
	t.Helper()
	again := network.Network{Topology: network.NewTopology()}
	again.Fields, again.NoHairpin = n.Fields, n.NoHairpin
	if spare {
		device, err := again.AddDevice("spare")
		if err != nil {
			t.Fatal(err)
		}
		again.AddPort(device, "1")
	}
	if err := align.Copy(&again, n, ""); err != nil {
		t.Fatal(err)
	}
	return again
}

func reported(result *fatediff.Result, from string, p packet.Packet) bool {
	holds := func(prefix netip.Prefix) bool { return prefix.Contains(p.Get(packet.IPDst).Addr(p.Family())) }
	return slices.ContainsFunc(result.Changes, func(c *fatediff.Change) bool {
		return slices.Contains(c.Sources, from) && (p.Family() == packet.NotIP || slices.ContainsFunc(c.Destinations, holds))
	})
}
