// Package randnet makes small random networks, changes and policies from a seed. Their matches and edits draw on
// so few values that a short list of packets has a member of every class, whatever changes are made.
//
//	g := randnet.New(seed, randnet.Mix(seed, randnet.All))
//	before := twin.New(g.Network)
//	after, err := before.Apply(g.Changes(before.Rules(), 3)...)
//	worse := twin.Judge(before, after, g.Policies(2), g.Packets)
package randnet

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Generator holds one network, and makes changes and policies for it.
type Generator struct {
	network.Network
	Features       Features
	Devices, Hosts []network.Node
	// Packets has a member of every class.
	Packets []packet.Packet
	// Addressless is the chance that a later match says nothing of addresses.
	Addressless float64

	rand *rand.Rand
	// homes has the prefixes routed to each host, IPv4 first. They are its addresses if it declares any.
	homes                     map[network.Node][]netip.Prefix
	label, colour, tint, memo packet.Field
	policies                  int
}

// New returns a network of two to five devices and two or three hosts. Most of its routes are right.
func New(seed uint64, features Features) *Generator {
	g := &Generator{
		Network:     network.Network{Topology: network.NewTopology()},
		Features:    features,
		Addressless: 0.12,
		rand:        rand.New(rand.NewPCG(seed, 2)),
		homes:       map[network.Node][]netip.Prefix{},
	}
	g.NoHairpin = g.has(NoHairpin)
	g.addFields()
	g.addDevices()
	g.addHosts()
	if g.has(OddLinks) {
		g.addOddLinks()
	}
	g.listPackets()
	if g.chance(0.85) {
		g.addRoutes()
	}
	for range g.rand.IntN(2 * len(g.Devices)) {
		g.Rules = append(g.Rules, g.rule(g.Rules))
	}
	return g
}

func (g *Generator) has(f Features) bool { return g.Features.Has(f) }

func (g *Generator) chance(p float64) bool { return g.rand.Float64() < p }

// sometimes is true with the chance p if the network has the feature.
func (g *Generator) sometimes(f Features, p float64) bool { return g.has(f) && g.chance(p) }

func pick[T any](g *Generator, from ...T) T { return from[g.rand.IntN(len(from))] }

// some returns from one to most different members.
func some[T any](g *Generator, most int, from []T) []T {
	from = slices.Clone(from)
	g.rand.Shuffle(len(from), func(i, j int) { from[i], from[j] = from[j], from[i] })
	return from[:1+g.rand.IntN(min(most, len(from)))]
}

// must unwraps a result that only a fault in this package can spoil.
func must[T any](v T, err error) T {
	if err != nil {
		panic(fmt.Errorf("randnet: %w", err))
	}
	return v
}

func (g *Generator) addDevices() {
	for i := range 2 + g.rand.IntN(4) {
		tables := []string{network.DefaultTable}
		if g.sometimes(Tables|Scratch, 0.7) {
			tables = append(tables, some(g, 2, []string{"second", "third"})...)
		}
		device := must(g.AddDevice(fmt.Sprintf("s%d", i+1), tables...))
		if i > 0 {
			g.Link(g.newPort(device), g.newPort(pick(g, g.Devices...)))
		}
		g.Devices = append(g.Devices, device)
	}
	for range g.rand.IntN(len(g.Devices) + 1) {
		if a, b := pick(g, g.Devices...), pick(g, g.Devices...); a != b {
			g.Link(g.newPort(a), g.newPort(b))
		}
	}
}

func (g *Generator) newPort(n network.Node) network.Port {
	return g.AddPort(n, strconv.Itoa(len(g.Node(n).Ports)+1))
}

func (g *Generator) addHosts() {
	for i := range 2 + g.rand.IntN(2) {
		homes := []netip.Prefix{home(packet.IPv4, i)}
		if g.sometimes(IPv6, 0.8) {
			homes = append(homes, home(packet.IPv6, i))
		}
		var addresses []netip.Prefix
		if g.sometimes(Addresses, 0.9) {
			addresses = homes
		}
		host := must(g.AddHost(fmt.Sprintf("h%d", i+1), addresses...))
		g.Link(g.newPort(host), g.newPort(pick(g, g.Devices...)))
		g.Hosts, g.homes[host] = append(g.Hosts, host), homes
	}
}

func (g *Generator) addOddLinks() {
	for range 1 + g.rand.IntN(3) {
		devices := g.rand.Perm(len(g.Devices))
		port, other := g.newPort(g.Devices[devices[0]]), g.Devices[devices[1]]
		switch g.rand.IntN(5) {
		case 0:
			g.MarkExternal(port)
		case 1:
			g.LinkOneWay(port, g.newPort(other))
		case 2:
			g.Link(port, pick(g, g.Node(other).Ports...))
		case 3:
			g.Link(port, g.newPort(pick(g, g.Hosts...)))
		default: // left unconnected
		}
	}
}

// addRoutes sends each host's prefixes to it by shortest paths.
func (g *Generator) addRoutes() {
	for _, host := range g.Hosts {
		for _, device := range g.Devices {
			ports, tables := g.towards(device, host), g.Node(device).Tables
			if !g.has(ECMP) {
				ports = some(g, 1, ports)
			}
			for _, prefix := range g.homes[host] {
				if g.chance(0.95) {
					g.Rules = append(g.Rules, network.Rule{
						Table: tables[len(tables)-1], Priority: int32(prefix.Bits()),
						Match: packet.Match{Dst: prefix}, Action: network.Forward(ports...),
					})
				}
			}
		}
	}
	for _, device := range g.Devices {
		tables := g.Node(device).Tables
		for i, next := range tables[1:] {
			g.Rules = append(g.Rules, network.Rule{
				Table: tables[i], Priority: -1, Action: &network.Action{Verb: network.Goto, Table: next, Edits: g.memoEdits()},
			})
		}
	}
}

// towards returns the ports of a device that start a shortest path to a host.
func (g *Generator) towards(device, host network.Node) []network.Port {
	for near := []network.Node{host}; ; {
		leadsNear := func(p network.Port) bool {
			return slices.ContainsFunc(g.Port(p).Peers, func(peer network.Port) bool { return slices.Contains(near, g.Port(peer).Node) })
		}
		var ports []network.Port
		var further []network.Node
		for _, d := range g.Devices {
			for _, p := range g.Node(d).Ports {
				if leadsNear(p) && d == device {
					ports = append(ports, p)
				} else if leadsNear(p) {
					further = append(further, d)
				}
			}
		}
		if ports != nil {
			return ports
		}
		near = further
	}
}
