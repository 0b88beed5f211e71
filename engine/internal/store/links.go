package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// Links says which ports and nodes have failed. It is replaced, never changed, once it has been read.
type Links struct {
	portDown, nodeDown []bool
	failures           int
}

// NodeUp reports whether a node is up.
func (l *Links) NodeUp(n network.Node) bool { return int(n) >= len(l.nodeDown) || !l.nodeDown[n] }

func (l *Links) portItselfUp(p network.Port) bool { return int(p) >= len(l.portDown) || !l.portDown[p] }

// linkChange is the failure or return of a port, or of a node if there is no port.
type linkChange struct {
	port network.Port
	node network.Node
	down bool
}

func (c linkChange) change() network.Change {
	change := network.Change{Op: network.PortUp, Port: c.port}
	if c.port == network.NoPort {
		change = network.Change{Op: network.DeviceUp, Device: c.node}
	}
	if c.down {
		change.Op--
	}
	return change
}

func (l *Links) isDown(c linkChange) bool {
	if c.port == network.NoPort {
		return !l.NodeUp(c.node)
	}
	return !l.portItselfUp(c.port)
}

func (s *Store) applyLink(c *network.Change) error {
	link := linkChange{down: c.Op == network.PortDown || c.Op == network.DeviceDown}
	switch c.Op {
	case network.PortDown, network.PortUp:
		if link.port = c.Port; c.Port <= network.NoPort || int(c.Port) >= s.Topology.Ports() {
			return errors.New("there is no such port")
		}
	case network.DeviceDown, network.DeviceUp:
		if link.node = c.Device; uint(c.Device) >= uint(s.Topology.Nodes()) {
			return errors.New("there is no such device")
		}
	default:
		return fmt.Errorf("%d is not a kind of change", c.Op)
	}
	if s.worlds[After].isDown(link) != link.down {
		s.setLink(link, link.down)
		s.journal = append(s.journal, step{link: link})
	}
	return nil
}

func (s *Store) setLink(c linkChange, down bool) {
	l := *s.worlds[After].Links
	flags, i := &l.portDown, int(c.port)
	if c.port == network.NoPort {
		flags, i = &l.nodeDown, int(c.node)
	}
	*flags = append(slices.Clone(*flags), make([]bool, max(0, i+1-len(*flags)))...)
	if (*flags)[i] = down; down {
		l.failures++
	} else {
		l.failures--
	}
	s.worlds[After].Links = &l
}

// Relinked appends the nodes that a staged failure or recovery directly concerns: the node itself,
// and those that send to it. It may repeat some.
func (s *Store) Relinked(nodes []network.Node) []network.Node {
	before, after := s.worlds[Before].Links, s.worlds[After].Links
	if before == after {
		return nodes
	}
	t := s.Topology
	for i := range s.journal {
		c := s.journal[i].link
		if s.journal[i].at != nil || before.isDown(c) == after.isDown(c) {
			continue
		}
		node, ports := c.node, t.Node(c.node).Ports
		if c.port != network.NoPort {
			node, ports = t.Port(c.port).Node, []network.Port{c.port}
		}
		nodes = append(nodes, node)
		for _, p := range ports {
			for _, feeder := range t.Port(p).Feeders {
				nodes = append(nodes, t.Port(feeder).Node)
			}
		}
	}
	return nodes
}
