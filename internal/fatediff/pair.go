// Package fatediff finds the packets that end differently in two networks.
//
// It puts both networks side by side in one verifier, whose classes are then the sets of packets that
// both treat alike, and follows each class from every source.
package fatediff

import (
	"errors"
	"slices"
	"strconv"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/align"
	"github.com/interlock-net/interlock/internal/textfile"
)

var prefixes = [2]string{"old ", "new "}

// Pair is an old and a new network.
type Pair struct {
	Fields *packet.Fields
	// Networks are the two, with Fields as their fields.
	Networks [2]network.Network
	// Added and Removed name the nodes that only one of them has.
	Added, Removed []string

	both network.Network
	// arrivals tells what it is to arrive at each host of both.
	arrivals map[network.Node]end
}

// NewPair prepares to compare two networks, whose nodes, ports and fields are matched by name.
func NewPair(before, after network.Network) (*Pair, error) {
	fields, err := align.Fields(before, after)
	if err != nil {
		return nil, err
	}
	empty := func(noHairpin bool) network.Network {
		t := network.NewTopology()
		t.Fields, t.NoHairpin = fields, noHairpin
		return network.Network{Topology: t}
	}
	p := &Pair{Fields: fields, both: empty(before.NoHairpin && after.NoHairpin), arrivals: map[network.Node]end{}}
	for side, n := range []network.Network{before, after} {
		p.Networks[side] = empty(n.NoHairpin)
		if err := align.Copy(&p.Networks[side], n, ""); err != nil {
			return nil, err
		}
		if err := align.Copy(&p.both, n, prefixes[side]); err != nil {
			return nil, err
		}
	}
	p.Added, p.Removed = onlyIn(after, before), onlyIn(before, after)
	return p, p.markArrivals()
}

func onlyIn(a, b network.Network) (names []string) {
	for n := range network.Node(a.Nodes()) {
		if _, ok := b.FindNode(a.Node(n).Name); !ok {
			names = append(names, a.Node(n).Name)
		}
	}
	return names
}

// markArrivals also puts a host behind each external port, as only arriving somewhere shows a packet's last header.
func (p *Pair) markArrivals() error {
	unprefixed := func(name string) string { return name[len(prefixes[0]):] }
	for n := range network.Node(p.both.Nodes()) {
		if info := p.both.Node(n); info.Host {
			p.arrivals[n] = end{fate: flow.Delivered, place: unprefixed(info.Name)}
		}
	}
	for port := range network.Port(p.both.Ports()) {
		if info := p.both.Port(port); info.External && len(info.Peers) == 0 {
			outside, err := p.both.AddHost("beyond " + strconv.Itoa(int(port)))
			if err != nil {
				return err
			}
			p.arrivals[outside] = end{fate: flow.Exited, place: unprefixed(p.both.PortName(port))}
			p.both.LinkOneWay(port, p.both.AddPort(outside, "in"))
		}
	}
	return nil
}

// source is a place where packets start in both networks. Its port is empty for none.
type source struct {
	node, port string
	starts     [2]start
}

type start struct {
	node network.Node
	in   network.Port
}

func (s source) name() string {
	if s.port == "" {
		return s.node
	}
	return s.node + ":" + s.port
}

// find returns the source's place in a topology whose nodes have a prefix.
func (s source) find(t *network.Topology, prefix string) (start, bool) {
	node, ok := t.FindNode(prefix + s.node)
	if !ok || s.port == "" {
		return start{node: node}, ok
	}
	in, _ := t.FindPort(node, s.port) // no rule speaks of a port that is not there, so it is as good as none
	return start{node, in}, true
}

// sources returns the named nodes that both networks have, or all of them: hosts first, then devices, then the
// ports by which packets may come from outside, where a device's rules tell ports apart.
func (p *Pair) sources(only []string) ([]source, error) {
	var hosts, devices, ports []source
	var known []string
	named := p.namedPorts()
	old := p.Networks[0]
	for n := range network.Node(old.Nodes()) {
		info := old.Node(n)
		if _, shared := p.Networks[1].FindNode(info.Name); !shared {
			continue
		}
		switch known = append(known, info.Name); {
		case len(only) > 0 && !slices.Contains(only, info.Name):
		case info.Host:
			hosts = append(hosts, source{node: info.Name})
		default:
			devices = append(devices, source{node: info.Name})
			for _, port := range named[info.Name] {
				ports = append(ports, source{node: info.Name, port: port})
			}
		}
	}
	for _, name := range only {
		if !slices.Contains(known, name) {
			return nil, textfile.Pos{File: "--from"}.Unknown("node of both networks", name, known)
		}
	}
	if len(known) == 0 {
		return nil, errors.New("the two networks have no host or device of the same name, so there is nothing to compare")
	}
	all := slices.Concat(hosts, devices, ports)
	for i := range all {
		for side, prefix := range prefixes {
			all[i].starts[side], _ = all[i].find(p.both.Topology, prefix)
		}
	}
	return all, nil
}

// namedPorts lists, by device, the ports that no link feeds and that some rule matches on.
func (p *Pair) namedPorts() map[string][]string {
	named := map[string][]string{}
	for _, n := range p.Networks {
		for _, rule := range n.Rules {
			for _, in := range rule.In {
				port := n.Port(in)
				if device := n.Node(port.Node).Name; len(port.Feeders) == 0 && !slices.Contains(named[device], port.Name) {
					named[device] = append(named[device], port.Name)
				}
			}
		}
	}
	return named
}
