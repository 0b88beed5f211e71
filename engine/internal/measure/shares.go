// Package measure counts what a packet's forwarding graph offers: disjoint paths, and shares of traffic.
package measure

import (
	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
)

// Shares returns, for each node, the fraction of the traffic from start that enters it, by ECMP weights.
// A packet counts once for a node, however many visits or copies enter it.
// It reports false if a loop or something unknown is in the way.
func Shares(g *flow.Graph, start *flow.Vertex, nodes []network.Node) (fractions []float64, ok bool) {
	s := sharer{graph: g, nodes: nodes, after: map[*flow.Vertex][]float64{}}
	fractions = s.leaving(start)
	if s.failed {
		return nil, false
	}
	return fractions, true
}

type sharer struct {
	graph *flow.Graph
	nodes []network.Node
	// after holds the shares downstream of each vertex, and nil while they are being computed.
	after  map[*flow.Vertex][]float64
	failed bool
}

func (s *sharer) leaving(v *flow.Vertex) []float64 {
	shares, known := s.after[v]
	if !known {
		s.after[v] = nil
		shares = s.outcome(s.graph.Next(v))
		s.after[v] = shares
	}
	s.failed = s.failed || shares == nil
	return shares
}

func (s *sharer) outcome(o *flow.Outcome) []float64 {
	shares := make([]float64, len(s.nodes))
	s.failed = s.failed || o.Fate == flow.Looped || o.Fate == flow.Uncertain
	if o.To != nil {
		copy(shares, s.leaving(o.To))
		for i, n := range s.nodes {
			if n == o.To.Node {
				shares[i] = 1
			}
		}
	}
	var total float64
	for _, b := range o.Branches {
		total += float64(b.Weight)
	}
	for _, b := range o.Branches {
		for i, share := range s.outcome(b) {
			if o.Copies {
				// Copies choose their ways independently.
				shares[i] += (1 - shares[i]) * share
			} else {
				shares[i] += share * float64(b.Weight) / total
			}
		}
	}
	return shares
}
