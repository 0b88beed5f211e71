package repair

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
	"github.com/interlock-net/interlock/engine/repair/internal/rules"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
	"github.com/interlock-net/interlock/engine/verify"
)

// shortcut tries the commonest repair, looking only at the neighbourhood of the fault: where one device has lost
// a route, it sends each class to a neighbour that delivers it. One edge for a class is minimal, and only packets
// that were lost take it. The result still has to be verified.
func (s *session) shortcut(scopes []scope) (Result, bool) {
	device, table, ok := s.routeless()
	if !ok || s.methods.NoGraphs || s.salvaging {
		return Result{}, false
	}
	result := Result{Verdict: Possible, Minimal: true}
	var orders []extract.Order
	for _, sc := range scopes {
		target, ok := s.soleTarget(&sc)
		if !ok {
			return Result{}, false
		}
		port := s.nearestDelivering(sc.Class, device, target)
		if port == network.NoPort {
			return Result{}, false
		}
		result.Edges = append(result.Edges, Edge{Added: true, From: device, Port: port, Packets: sc.ruled})
		orders = append(orders, extract.Order{Table: table, Matches: sc.ruled, Action: network.Forward(port)})
	}
	result.Changes = rules.Writer{State: s.verifier.After()}.Changes(orders)
	return result, len(orders) > 0
}

// routeless returns the device at which every finding ends for want of a rule, if it has one table that may be edited.
func (s *session) routeless() (device network.Node, table network.Table, ok bool) {
	for i, f := range s.findings {
		if f.Kind != verify.Unreachable && f.Kind != verify.BlackHole || f.Path.Fate != flow.NoRule || f.Approximate {
			return 0, 0, false
		}
		last := f.Path.Hops[len(f.Path.Hops)-1]
		if i > 0 && last.Node != device || !slices.Equal(last.Packet, f.Path.Hops[0].Packet) {
			return 0, 0, false
		}
		device = last.Node
	}
	tables := s.topology.Node(device).Tables
	if len(tables) != 1 || s.verifier.After().SeesArrival(device) && !s.topology.NoHairpin {
		return 0, 0, false
	}
	if s.options.Table != nil {
		_, ok = s.options.Table(device)
		return device, tables[0], ok
	}
	return device, tables[0], true
}

// soleTarget returns where a class must go, if it is all of some destinations of a finding and has but one target.
func (s *session) soleTarget(sc *scope) (target model.Nodes, ok bool) {
	if sc.loose || len(sc.matches) != 1 || len(sc.matches[0].Terms) > 0 || !slices.ContainsFunc(s.findings, func(f verify.Finding) bool {
		return slices.ContainsFunc(f.Destinations, func(p netip.Prefix) bool { return space.Covers(p, sc.cover) })
	}) {
		return nil, false
	}
	for _, a := range s.asks(sc) {
		if s.policies[a.policy].Kind != policy.Reach {
			continue
		}
		if len(a.narrow) > 0 || target != nil && !slices.Equal(target, a.target) {
			return nil, false
		}
		target = a.target
	}
	return target, target != nil
}

// nearestDelivering returns a port of a device that has no route for a class, beyond which every branch arrives
// soonest and unchanged. It leaves out the ports that the staged changes took away.
func (s *session) nearestDelivering(class flow.Class, device network.Node, target model.Nodes) network.Port {
	before, after := flow.NewGraph(s.verifier.Before(), class.Packet), flow.NewGraph(s.verifier.After(), class.Packet)
	start := after.Start(device, network.NoPort)
	if now := after.Next(start); now.Fate != flow.NoRule || now.Steps[0].Rule != nil && now.Steps[0].Rule.Priority >= 0 {
		return network.NoPort
	}
	const never = 1 << 30
	depths := map[*flow.Vertex]int{}
	var depth func(v *flow.Vertex) int
	depth = func(v *flow.Vertex) int {
		if v == nil || !slices.Equal(v.Packet, start.Packet) {
			return never
		}
		if _, known := depths[v]; !known && !target.Has(int32(v.Node)) {
			depths[v] = never
			deepest := 0
			for leaf := range after.Next(v).Leaves() {
				deepest = max(deepest, depth(leaf.To)+1)
			}
			depths[v] = min(deepest, never)
		}
		return depths[v]
	}
	taken := slices.Collect(before.Next(before.Start(device, network.NoPort)).Leaves())
	best, least := network.NoPort, never
	for _, port := range s.topology.Node(device).Ports {
		peers := s.topology.Port(port).Peers
		if len(peers) != 1 || !flow.Live(after.State(), port) || s.staged && slices.ContainsFunc(taken, func(o *flow.Outcome) bool { return o.Out == port }) {
			continue
		}
		neighbour := s.topology.Port(peers[0]).Node
		if s.topology.Node(neighbour).Host && !target.Has(int32(neighbour)) {
			continue
		}
		if d := depth(after.Start(neighbour, peers[0])); d < least {
			best, least = port, d
		}
	}
	return best
}
