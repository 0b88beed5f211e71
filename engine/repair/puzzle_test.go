package repair_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

var (
	subject   = packet.Match{Dst: netip.MustParsePrefix("10.9.0.0/24")}
	ofSubject = packet.Packet{packet.EthType: packet.IPv4.EthType(), packet.IPDst: packet.Addr(netip.MustParseAddr("10.9.0.1"))}
	nothing   = network.Node(-1)
)

// puzzle is a small network that forwards one class of packets, kept as a list of arcs so that a brute force
// can judge it without the engine.
type puzzle struct {
	*network.Topology
	devices, hosts []network.Node
	arcs           []arc
	on             []bool
	// ruleless marks the devices that have no rule, rather than one that drops.
	ruleless map[network.Node]bool
	// pinned marks the arcs that a repair may not edit, and solution is the last one found.
	pinned   map[int]bool
	solution []bool
	policies []policy.Policy
	random   *rand.Rand
}

// arc is a port, and the node beyond it or nothing.
type arc struct {
	from, to network.Node
	port     network.Port
}

func newPuzzle(seed uint64) *puzzle {
	p := &puzzle{Topology: network.NewTopology(), ruleless: map[network.Node]bool{}, random: rand.New(rand.NewPCG(seed, 4))}
	p.NoHairpin = p.random.IntN(5) == 0
	for i := range 3 + p.random.IntN(4) {
		d, _ := p.AddDevice(fmt.Sprint("s", i))
		if i > 0 {
			p.link(d, p.device())
		}
		p.devices = append(p.devices, d)
	}
	for range p.random.IntN(4) {
		if a, b := p.device(), p.device(); a != b {
			p.link(a, b)
		}
	}
	for i := range 2 + p.random.IntN(3) {
		h, _ := p.AddHost(fmt.Sprint("h", i))
		p.link(h, p.device())
		p.hosts = append(p.hosts, h)
	}
	if p.random.IntN(4) == 0 {
		p.addArc(p.device(), nothing)
	}
	p.route()
	for i := range 1 + p.random.IntN(3) {
		p.policies = append(p.policies, p.policy(fmt.Sprint("p", i)))
	}
	return p
}

func (p *puzzle) device() network.Node { return p.devices[p.random.IntN(len(p.devices))] }

func (p *puzzle) addArc(from, to network.Node) network.Port {
	port := p.AddPort(from, fmt.Sprint(len(p.Node(from).Ports)+1))
	p.arcs, p.on = append(p.arcs, arc{from, to, port}), append(p.on, p.Node(from).Host)
	return port
}

func (p *puzzle) link(a, b network.Node) { p.Link(p.addArc(a, b), p.addArc(b, a)) }

// route gives each device no arc, one or two, with a bias for the first host.
func (p *puzzle) route() {
	for _, d := range p.devices {
		var own []int
		for i, a := range p.arcs {
			if a.from == d {
				own = append(own, i)
			}
			if a.from == d && a.to == p.hosts[0] {
				own = append(own, i, i, i)
			}
		}
		for range []int{0, 1, 1, 1, 1, 2, 2}[p.random.IntN(7)] {
			p.on[own[p.random.IntN(len(own))]] = true
		}
		p.ruleless[d] = len(p.out(p.on, d)) == 0 && p.random.IntN(3) > 0
	}
}

func (p *puzzle) policy(name string) policy.Policy {
	senders := slices.DeleteFunc(slices.Clone(p.hosts[1:]), func(network.Node) bool { return p.random.IntN(2) == 0 })
	if len(senders) == 0 || p.random.IntN(6) == 0 {
		senders = append(senders, append([]network.Node{p.device()}, p.hosts[1:]...)[p.random.IntN(len(p.hosts))])
		slices.Sort(senders)
	}
	made := policy.Policy{Name: name, Kind: policy.Reach, Match: subject, From: slices.Compact(senders), To: p.hosts[:1]}
	switch p.random.IntN(12) {
	case 0, 1:
		return policy.Policy{Name: name, Kind: policy.LoopFree, Match: subject}
	case 2:
		return policy.Policy{Name: name, Kind: policy.BlackHoleFree, Match: subject}
	case 3, 4:
		made.Kind, made.From = policy.Isolate, made.From[len(made.From)-1:]
	case 5:
		made.Via = [][]network.Node{{p.device()}, {p.device(), p.device()}}[:1+p.random.IntN(2)]
	case 6:
		made.MaxHops = 2 + p.random.IntN(3)
	case 7:
		made.Disjoint = 2
	case 8:
		if len(p.hosts) > 2 && !slices.ContainsFunc(p.policies, func(q policy.Policy) bool { return q.Kind == policy.Balance }) {
			part := []float64{0.5, 0.25}[p.random.IntN(2)]
			made.Kind, made.From, made.To, made.Tolerance = policy.Balance, p.hosts[2:3], nil, 0.001
			made.Shares = []policy.Share{{Node: p.hosts[0], Fraction: part}, {Node: p.hosts[1], Fraction: 1 - part}}
		}
	}
	return made
}

func (p *puzzle) out(on []bool, n network.Node) []int {
	var arcs []int
	for i, a := range p.arcs {
		if a.from == n && on[i] {
			arcs = append(arcs, i)
		}
	}
	return arcs
}

// write gives a device other arcs and pins them, as the purpose of that write. It reports false if nothing changed.
func (p *puzzle) write() (network.Change, bool) {
	d, old := p.device(), slices.Clone(p.on)
	for i, a := range p.arcs {
		if a.from == d {
			p.on[i] = p.random.IntN(len(p.Node(d).Ports)) == 0
		}
	}
	p.pinned, p.ruleless[d] = map[int]bool{}, false
	for i, a := range p.arcs {
		p.pinned[i] = a.from == d && (p.on[i] != old[i] || len(p.out(p.on, d)) == 0)
	}
	rules := p.network().Rules
	i := slices.IndexFunc(rules, func(r network.Rule) bool { return p.Table(r.Table).Device == d })
	return network.Change{Op: network.Put, Rule: rules[i]}, !slices.Equal(old, p.on)
}

func (p *puzzle) network() network.Network {
	n := network.Network{Topology: p.Topology}
	for _, d := range p.devices {
		var ports []network.Port
		for _, i := range p.out(p.on, d) {
			ports = append(ports, p.arcs[i].port)
		}
		rule := network.Rule{Table: p.Node(d).Tables[0], Priority: 24, Match: subject, Action: &network.Action{Verb: network.Drop}}
		if len(ports) > 0 {
			rule.Action = network.Forward(ports...)
		}
		if !p.ruleless[d] {
			n.Rules = append(n.Rules, rule)
		}
	}
	return n
}
