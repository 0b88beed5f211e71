// Package network describes a network: its devices and links, the rules in their tables, and changes to them.
// It is inert data; package verify gives it meaning.
package network

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/interlock-net/interlock/engine/packet"
)

// Node identifies a device or a host. Nodes are numbered from 0.
type Node int32

// Port identifies a port of some node. Ports are numbered from 1.
type Port int32

// NoPort is the arrival port of a packet that starts at a device.
const NoPort Port = 0

// Table identifies a table of some device. Tables are numbered from 0.
type Table int32

// DefaultTable names the only table of a device that declares none.
const DefaultTable = "main"

// NodeInfo describes a node. Its slices belong to the topology.
type NodeInfo struct {
	Name string
	// Host is true for a node at which packets end.
	Host      bool
	Addresses []netip.Prefix
	Ports     []Port
	// Tables holds a device's tables. A packet starts in the first.
	Tables []Table
}

// PortInfo describes a port. Its slices belong to the topology.
type PortInfo struct {
	Node Node
	Name string
	// Peers each get a copy of a packet sent here. Feeders are the ports that have this one as a peer.
	Peers, Feeders []Port
	// External marks a port at which packets leave the network. Without it, a port with no peer is a black hole.
	External bool
}

// TableInfo describes a table.
type TableInfo struct {
	Device Node
	Name   string
}

type portName struct {
	node Node
	name string
}

// Topology is the fixed part of a network. It only grows. Once a verifier uses it, add nothing but
// fields, tables and unlinked ports, and none of those while the verifier runs.
type Topology struct {
	Fields *packet.Fields
	// NoHairpin drops a packet that would leave by the port it came in on.
	NoHairpin bool

	nodes      []NodeInfo
	ports      []PortInfo
	tables     []TableInfo
	nodeByName map[string]Node
	portByName map[portName]Port
}

// NewTopology returns a topology with the standard fields and no node.
func NewTopology() *Topology {
	return &Topology{
		Fields:     packet.NewFields(),
		ports:      make([]PortInfo, 1),
		nodeByName: map[string]Node{},
		portByName: map[portName]Port{},
	}
}

// AddHost adds a host.
func (t *Topology) AddHost(name string, addresses ...netip.Prefix) (Node, error) {
	return t.addNode(NodeInfo{Name: name, Host: true, Addresses: slices.Clone(addresses)})
}

// AddDevice adds a device with the given tables, or with [DefaultTable] alone.
func (t *Topology) AddDevice(name string, tables ...string) (Node, error) {
	n, err := t.addNode(NodeInfo{Name: name})
	if err != nil {
		return 0, err
	}
	if len(tables) == 0 {
		tables = []string{DefaultTable}
	}
	for _, table := range tables {
		t.AddTable(n, table)
	}
	return n, nil
}

func (t *Topology) addNode(info NodeInfo) (Node, error) {
	if info.Name == "" || strings.ContainsFunc(info.Name, unicode.IsControl) {
		return 0, fmt.Errorf("%q cannot name a node: it is empty or has a control character", info.Name)
	}
	if _, taken := t.nodeByName[info.Name]; taken {
		return 0, fmt.Errorf("the name %q is used twice", info.Name)
	}
	n := Node(len(t.nodes))
	t.nodes = append(t.nodes, info)
	t.nodeByName[info.Name] = n
	return n, nil
}

// AddTable returns the named table of a device, adding it if need be.
func (t *Topology) AddTable(device Node, name string) Table {
	if table, ok := t.FindTable(device, name); ok {
		return table
	}
	table := Table(len(t.tables))
	t.tables = append(t.tables, TableInfo{device, name})
	t.nodes[device].Tables = append(t.nodes[device].Tables, table)
	return table
}

// AddPort returns the named port of a node, adding it if need be.
func (t *Topology) AddPort(n Node, name string) Port {
	if p, ok := t.FindPort(n, name); ok {
		return p
	}
	p := Port(len(t.ports))
	t.ports = append(t.ports, PortInfo{Node: n, Name: name})
	t.portByName[portName{n, name}] = p
	t.nodes[n].Ports = append(t.nodes[n].Ports, p)
	return p
}

// Link joins two ports in both directions.
func (t *Topology) Link(a, b Port) {
	t.LinkOneWay(a, b)
	t.LinkOneWay(b, a)
}

// LinkOneWay makes what is sent at one port arrive at another.
func (t *Topology) LinkOneWay(from, to Port) {
	if !slices.Contains(t.ports[from].Peers, to) {
		t.ports[from].Peers = append(t.ports[from].Peers, to)
		t.ports[to].Feeders = append(t.ports[to].Feeders, from)
	}
}

// MarkExternal says that packets sent to p leave the network, as long as it has no peer.
func (t *Topology) MarkExternal(p Port) { t.ports[p].External = true }

// FindNode finds a node by name.
func (t *Topology) FindNode(name string) (Node, bool) {
	n, ok := t.nodeByName[name]
	return n, ok
}

// FindPort finds a port by name.
func (t *Topology) FindPort(n Node, name string) (Port, bool) {
	p, ok := t.portByName[portName{n, name}]
	return p, ok
}

// FindTable finds a table by name.
func (t *Topology) FindTable(device Node, name string) (Table, bool) {
	for _, table := range t.nodes[device].Tables {
		if t.tables[table].Name == name {
			return table, true
		}
	}
	return 0, false
}

// Nodes returns the number of nodes.
func (t *Topology) Nodes() int { return len(t.nodes) }

// Ports returns one more than the highest port.
func (t *Topology) Ports() int { return len(t.ports) }

// Tables returns the number of tables.
func (t *Topology) Tables() int { return len(t.tables) }

// Node describes n. The result is for reading, until the topology next grows.
func (t *Topology) Node(n Node) *NodeInfo { return &t.nodes[n] }

// Port describes p. The result is for reading, until the topology next grows.
func (t *Topology) Port(p Port) *PortInfo { return &t.ports[p] }

// Table describes a table.
func (t *Topology) Table(table Table) TableInfo { return t.tables[table] }

// PortName returns "node:port", or the name of a host alone.
func (t *Topology) PortName(p Port) string {
	node := t.nodes[t.ports[p].Node]
	if node.Host {
		return node.Name
	}
	return node.Name + ":" + t.ports[p].Name
}
