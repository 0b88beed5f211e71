package repair

import (
	"maps"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Access lists can cut a class into more pieces than any table would hold. Its rules then match its destinations
// alone, and are kept only if the other packets to those destinations end where they did. If they do not, other
// edges are tried, and last of all exact rules.

// maxDetours bounds how often loose rules are tried on other edges in one round.
const maxDetours = 8

// probe is a packet entering a device that a loose rule is about to change, and where it ends now.
type probe struct {
	plan   *plan
	packet packet.Packet
	device network.Node
	in     network.Port
	ends   map[network.Port]bool
}

// probes returns, before the plans are staged, a probe for each class that their loose rules may catch and that
// does not loop there.
func (s *session) probes(plans []*plan) ([]probe, error) {
	var probes []probe
	for _, p := range plans {
		if !p.scope.loose {
			continue
		}
		for _, order := range p.orders {
			for _, m := range order.Matches {
				classes, err := s.verifier.Classes(m)
				if err != nil {
					return nil, err
				}
				for _, c := range classes {
					if !p.scope.Contains(c.Packet) {
						probes = s.probe(probes, p, c.Packet, s.topology.Table(order.Table).Device, order.In)
					}
				}
			}
		}
	}
	return probes, nil
}

func (s *session) probe(probes []probe, by *plan, p packet.Packet, device network.Node, ports []network.Port) []probe {
	if len(ports) == 0 {
		ports = append([]network.Port{network.NoPort}, s.topology.Node(device).Ports...)
	}
	g := flow.NewGraph(s.verifier.After(), p)
	var starts []*flow.Vertex
	for _, in := range ports {
		if start := g.Start(device, in); !slices.Contains(starts, start) {
			if starts = append(starts, start); g.Cycle(start, nil) == nil {
				probes = append(probes, probe{by, p, device, in, exits(g, start)})
			}
		}
	}
	return probes
}

// exits returns the ports by which a packet gets to a host or out of the network.
func exits(g *flow.Graph, start *flow.Vertex) map[network.Port]bool {
	ports := map[network.Port]bool{}
	for v := range g.Reachable(start) {
		for leaf := range g.Next(v).Leaves() {
			if leaf.Fate == flow.Exited || leaf.To != nil && g.State().Topology().Node(leaf.To.Node).Host {
				ports[leaf.Out] = true
			}
		}
	}
	return ports
}

// disturbing returns vetoes on the staged plans that have changed the fate of other packets.
func (s *session) disturbing(probes []probe) []veto {
	var vetoes []veto
	var last *plan
	var g *flow.Graph
	for i, p := range probes {
		if i == 0 || !slices.Equal(p.packet, probes[i-1].packet) {
			g = flow.NewGraph(s.verifier.After(), p.packet)
		}
		if p.plan == last {
			continue
		}
		if start := g.Start(p.device, p.in); !maps.Equal(exits(g, start), p.ends) || g.Cycle(start, nil) != nil {
			last, vetoes = p.plan, append(vetoes, veto{policy: noPolicy, packet: p.plan.scope.Packet, edges: p.plan.edges()})
		}
	}
	return vetoes
}
