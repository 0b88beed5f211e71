// Package fattree builds k-ary fat trees with routes between all their hosts.
//
// Everything is counted from 0, except ports, which are named "1" to "k". Edge switch e of pod p is "edge{p}-{e}",
// and its host i is "h{p}-{e}-{i}", with the address 10.p.e.(i+2), on port i+1. The lower half of the ports of an
// edge or aggregation switch ("agg{p}-{a}") leads down and the upper half up. Port p+1 of "core{c}" leads to pod p.
package fattree

import (
	"fmt"
	"net/netip"
	"strconv"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// MaxK is the largest arity.
const MaxK = 32

// Options choose the routes. The zero value gives each switch one single-path route for each edge switch's /24.
type Options struct {
	// ECMP spreads upward traffic over all uplinks.
	ECMP bool
	// HostRoutes gives every switch one /32 for each host.
	HostRoutes bool
}

// Tree is a fat tree of 5k²/4 switches and k³/4 hosts. No path has more than five switches.
type Tree struct {
	network.Network
	K int
	// Aggregation, Edge and Hosts are ordered by pod.
	Core, Aggregation, Edge, Hosts []network.Node
}

// New builds the tree of arity k.
func New(k int, options Options) (*Tree, error) {
	if k < 2 || k > MaxK || k%2 != 0 {
		return nil, fmt.Errorf("a fat tree's arity must be even and from 2 to %d, not %d", MaxK, k)
	}
	t := &Tree{Network: network.Network{Topology: network.NewTopology()}, K: k}
	if err := t.addNodes(); err != nil {
		return nil, err
	}
	t.addLinks()
	t.addRoutes(options)
	return t, nil
}

// Address returns the address of a host.
func (t *Tree) Address(host network.Node) netip.Addr { return t.Node(host).Addresses[0].Addr() }

// Numbered returns the port of a switch that is named by a number from 1 to k.
func (t *Tree) Numbered(device network.Node, number int) network.Port {
	return t.Node(device).Ports[number-1]
}

func (t *Tree) addNodes() error {
	half := t.K / 2
	for _, layer := range []struct {
		nodes *[]network.Node
		count int
		name  func(i int) string
	}{
		{&t.Core, half * half, func(i int) string { return fmt.Sprintf("core%d", i) }},
		{&t.Aggregation, t.K * half, func(i int) string { return fmt.Sprintf("agg%d-%d", i/half, i%half) }},
		{&t.Edge, t.K * half, func(i int) string { return fmt.Sprintf("edge%d-%d", i/half, i%half) }},
	} {
		for i := range layer.count {
			device, err := t.AddDevice(layer.name(i))
			if err != nil {
				return err
			}
			for number := 1; number <= t.K; number++ {
				t.AddPort(device, strconv.Itoa(number))
			}
			*layer.nodes = append(*layer.nodes, device)
		}
	}
	for h := range len(t.Edge) * half {
		pod, edge, i := h/half/half, h/half%half, h%half
		address := netip.AddrFrom4([4]byte{10, byte(pod), byte(edge), byte(i + 2)})
		host, err := t.AddHost(fmt.Sprintf("h%d-%d-%d", pod, edge, i), netip.PrefixFrom(address, 32))
		if err != nil {
			return err
		}
		t.Hosts = append(t.Hosts, host)
	}
	return nil
}

func (t *Tree) addLinks() {
	half := t.K / 2
	for h, host := range t.Hosts {
		t.Link(t.AddPort(host, "eth0"), t.Numbered(t.Edge[h/half], h%half+1))
	}
	for s := range t.Edge {
		pod, place := s/half, s%half
		for up := range half {
			t.Link(t.Numbered(t.Edge[s], half+up+1), t.Numbered(t.Aggregation[pod*half+up], place+1))
			t.Link(t.Numbered(t.Aggregation[s], half+up+1), t.Numbered(t.Core[place*half+up], pod+1))
		}
	}
}

func (t *Tree) addRoutes(options Options) {
	half := t.K / 2
	for h, host := range t.Hosts {
		edge, pod := h/half, h/half/half
		dst := t.Node(host).Addresses[0]
		t.route(t.Edge[edge], dst, t.Numbered(t.Edge[edge], h%half+1))
		spread := h
		if !options.HostRoutes {
			if h%half != 0 {
				continue
			}
			dst, spread = netip.PrefixFrom(dst.Addr(), 24).Masked(), edge
		}
		up := func(device network.Node, choice int) {
			ports := t.Node(device).Ports[half:]
			if !options.ECMP {
				ports = ports[choice%half:][:1]
			}
			t.route(device, dst, ports...)
		}
		for s := range t.Edge {
			if s != edge {
				up(t.Edge[s], spread)
			}
			if s/half == pod {
				t.route(t.Aggregation[s], dst, t.Numbered(t.Aggregation[s], edge%half+1))
			} else {
				up(t.Aggregation[s], spread/half)
			}
		}
		for _, core := range t.Core {
			t.route(core, dst, t.Numbered(core, pod+1))
		}
	}
}

func (t *Tree) route(device network.Node, dst netip.Prefix, ports ...network.Port) {
	t.Rules = append(t.Rules, network.Rule{
		Table:    t.Node(device).Tables[0],
		Priority: int32(dst.Bits()),
		Match:    packet.Match{Dst: dst},
		Action:   network.Forward(ports...),
	})
}
