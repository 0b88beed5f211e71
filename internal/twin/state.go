// Package twin is a slow judge of policies that is meant to be obviously right. It takes concrete packets through
// the tables one by one and enumerates their paths. It shares no logic with the engine, only its data types,
// so that tests can hold the verifier, the repairer and the planner against it.
package twin

import (
	"fmt"
	"maps"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// State is a network at one moment. It never changes.
type State struct {
	topology    *network.Topology
	rules       []network.Rule
	downPorts   map[network.Port]bool
	downDevices map[network.Node]bool
}

// New returns the network with everything up.
func New(n network.Network) *State {
	return &State{n.Topology, slices.Clone(n.Rules), map[network.Port]bool{}, map[network.Node]bool{}}
}

// Rules returns the rules in the order they were added.
func (s *State) Rules() []network.Rule { return slices.Clone(s.rules) }

// Apply returns the state after the changes. Two rules are the same only if their matches are written alike.
func (s *State) Apply(changes ...network.Change) (*State, error) {
	next := &State{s.topology, s.Rules(), maps.Clone(s.downPorts), maps.Clone(s.downDevices)}
	for i, c := range changes {
		switch c.Op {
		case network.PortDown, network.PortUp:
			next.downPorts[c.Port] = c.Op == network.PortDown
		case network.DeviceDown, network.DeviceUp:
			next.downDevices[c.Device] = c.Op == network.DeviceDown
		default:
			at := slices.IndexFunc(next.rules, func(r network.Rule) bool { return SameRule(r, c.Rule) })
			switch {
			case at < 0 && (c.Op == network.Insert || c.Op == network.Put):
				next.rules = append(next.rules, c.Rule)
			case at < 0:
				return nil, fmt.Errorf("change %d: no such rule", i+1)
			case c.Op == network.Insert:
				return nil, fmt.Errorf("change %d: the rule exists", i+1)
			case c.Op == network.Delete:
				next.rules = slices.Delete(next.rules, at, at+1)
			default:
				next.rules[at] = c.Rule
			}
		}
	}
	return next, nil
}

// SameRule reports whether two rules have one identity.
func SameRule(a, b network.Rule) bool {
	return a.Table == b.Table && a.Priority == b.Priority && a.Tag == b.Tag && slices.Equal(a.In, b.In) &&
		a.Match.Dst == b.Match.Dst && slices.Equal(a.Match.Terms, b.Match.Terms)
}

// Settled returns the state once every former action has drained.
func (s *State) Settled() *State {
	settled := *s
	settled.rules = s.Rules()
	for i := range settled.rules {
		settled.rules[i].Former = nil
	}
	return &settled
}

func (s *State) inFlux() bool {
	return slices.ContainsFunc(s.rules, func(r network.Rule) bool { return len(r.Former) > 0 })
}

// NodeUp reports whether a node is up.
func (s *State) NodeUp(n network.Node) bool { return !s.downDevices[n] }

// PortUp reports whether a port and its node are up.
func (s *State) PortUp(p network.Port) bool {
	return !s.downPorts[p] && s.NodeUp(s.topology.Port(p).Node)
}

// receivers returns the ports that get what is sent to p.
func (s *State) receivers(p network.Port) []network.Port {
	var up []network.Port
	for _, peer := range s.topology.Port(p).Peers {
		if s.PortUp(p) && s.PortUp(peer) {
			up = append(up, peer)
		}
	}
	return up
}

func (s *State) isExit(p network.Port) bool {
	info := s.topology.Port(p)
	return s.PortUp(p) && info.External && len(info.Peers) == 0
}

func (s *State) live(p network.Port) bool { return s.isExit(p) || len(s.receivers(p)) > 0 }

func (s *State) isHost(n network.Node) bool { return s.topology.Node(n).Host }

// Matches reports whether p is in m.
func Matches(m packet.Match, p packet.Packet) bool {
	if m.Dst.IsValid() && (p.Family() == packet.NotIP || !m.Dst.Contains(p.Get(packet.IPDst).Addr(p.Family()))) {
		return false
	}
	for _, t := range m.Terms {
		x := p.Get(t.Field)
		if x.Hi&t.Mask.Hi != t.Value.Hi || x.Lo&t.Mask.Lo != t.Value.Lo || less(x, t.Min) || less(t.Max, x) {
			return false
		}
	}
	return true
}

func less(a, b packet.Value) bool { return a.Hi < b.Hi || a.Hi == b.Hi && a.Lo < b.Lo }
