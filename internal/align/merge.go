package align

import (
	"errors"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Merged is two states of one network, on one topology.
type Merged struct {
	Old, New network.Network
	// Lone names the ports whose links only one of the two files has.
	Lone []string
}

// Merge puts an old and a new network on a topology that has the nodes and links of both, matched by name.
// It fails where that would change what either network means.
func Merge(from, to network.Network) (Merged, error) {
	if from.NoHairpin != to.NoHairpin {
		return Merged{}, errors.New("only one of the networks forbids hairpins")
	}
	t := network.NewTopology()
	t.NoHairpin = from.NoHairpin
	var err error
	if t.Fields, err = Fields(from, to); err != nil {
		return Merged{}, err
	}
	m := Merged{Old: network.Network{Topology: t}, New: network.Network{Topology: t}}
	sides := [2]*overlay{{src: from, dst: &m.Old, name: "old"}, {src: to, dst: &m.New, name: "new"}}
	for _, side := range sides {
		if err := side.add(); err != nil {
			return Merged{}, err
		}
	}
	for i, side := range sides {
		lone, err := side.missingLinks(sides[1-i].name)
		if err != nil {
			return Merged{}, err
		}
		m.Lone = append(m.Lone, lone...)
	}
	return m, nil
}

// overlay adds a network to a topology that may have some of its parts already.
type overlay struct {
	copier
	src  network.Network
	dst  *network.Network
	name string
}

func (o *overlay) add() error {
	o.copier = copier{
		ports: make([]network.Port, o.src.Ports()), tables: make([]network.Table, o.src.Tables()),
		actions: map[*network.Action]*network.Action{},
	}
	for f := range packet.Field(o.src.Fields.Len()) {
		same, _ := o.dst.Fields.Lookup(o.src.Fields.Spec(f).Name)
		o.fields = append(o.fields, same)
	}
	// Devices go first, since the ports of hosts are known by their peers.
	for _, hosts := range []bool{false, true} {
		for n := range network.Node(o.src.Nodes()) {
			if o.src.Node(n).Host != hosts {
				continue
			}
			if err := o.addNode(n); err != nil {
				return err
			}
		}
	}
	for p := network.Port(1); int(p) < o.src.Ports(); p++ {
		for _, peer := range o.src.Port(p).Peers {
			o.dst.LinkOneWay(o.ports[p], o.ports[peer])
		}
		if o.src.Port(p).External {
			o.dst.MarkExternal(o.ports[p])
		}
	}
	o.dst.Rules = mapped(o.src.Rules, o.rule)
	return nil
}

func (o *overlay) addNode(n network.Node) error {
	info := o.src.Node(n)
	same, known := o.dst.FindNode(info.Name)
	if !known {
		return o.node(o.dst.Topology, o.src.Topology, n, "")
	}
	switch was := o.dst.Node(same); {
	case was.Host != info.Host:
		return fmt.Errorf("%s is a host in one network and a device in the other", info.Name)
	case !sameMembers(was.Addresses, info.Addresses):
		return fmt.Errorf("the addresses of %s differ between the networks: a plan changes only rules", info.Name)
	case !info.Host && o.dst.Table(was.Tables[0]).Name != o.src.Table(info.Tables[0]).Name:
		return fmt.Errorf("the first table of %s differs between the networks: a plan changes only rules", info.Name)
	}
	for _, t := range info.Tables {
		o.tables[t] = o.dst.AddTable(same, o.src.Table(t).Name)
	}
	for _, p := range info.Ports {
		if info.Host {
			o.ports[p] = o.hostPort(same, o.src.Port(p))
		} else {
			o.ports[p] = o.dst.AddPort(same, o.src.Port(p).Name)
		}
	}
	return nil
}

// hostPort finds a host's port by its link, since its name often just tells the order of the links in a file.
func (o *overlay) hostPort(host network.Node, port *network.PortInfo) network.Port {
	peers := o.renumbered(port.Peers)
	for _, p := range o.dst.Node(host).Ports {
		if known := o.dst.Port(p); sameMembers(known.Peers, peers) || known.Name == port.Name && slices.Contains(peers, network.NoPort) {
			return p
		}
	}
	name := port.Name
	for _, taken := o.dst.FindPort(host, name); taken; _, taken = o.dst.FindPort(host, name) {
		name += "'"
	}
	return o.dst.AddPort(host, name)
}

func (o *overlay) renumbered(ports []network.Port) []network.Port {
	return mapped(ports, func(p network.Port) network.Port { return o.ports[p] })
}

func sameMembers[T comparable](a, b []T) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(x T) bool { return !slices.Contains(b, x) })
}

// missingLinks names the ports that only the other network connects. It fails if this one depends on that.
func (o *overlay) missingLinks(other string) (lone []string, err error) {
	used := make([]bool, o.dst.Ports())
	for _, a := range o.actions {
		used[a.Port], used[a.Watch] = used[a.Port] || a.Verb == network.Output, true
	}
	own := make([]network.PortInfo, o.dst.Ports())
	for p := network.Port(1); int(p) < o.src.Ports(); p++ {
		own[o.ports[p]] = *o.src.Port(p)
	}
	for p := network.Port(1); int(p) < o.dst.Ports(); p++ {
		switch merged := o.dst.Port(p); {
		case sameMembers(merged.Peers, o.renumbered(own[p].Peers)) && (merged.External == own[p].External || !used[p] || len(merged.Peers) > 0):
		case len(own[p].Peers) > 0:
			return nil, fmt.Errorf("%s is linked differently in the two networks: a plan changes only rules", o.dst.PortName(p))
		case used[p]:
			return nil, fmt.Errorf("the %s network sends to %s, which only the %s one connects: give both the same links", o.name, o.dst.PortName(p), other)
		default:
			lone = append(lone, o.dst.PortName(p))
		}
	}
	return lone, nil
}
