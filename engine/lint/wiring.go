package lint

import (
	"iter"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// wiring is the state in which every link is up and every device may use any of its ports.
type wiring struct{ topology *network.Topology }

func (w wiring) Topology() *network.Topology { return w.topology }

func (w wiring) Matching(t network.Table, _ network.Port, _ packet.Packet) []network.Rule {
	return []network.Rule{{Table: t, Action: network.Forward(w.topology.Node(w.topology.Table(t).Device).Ports...)}}
}

func (w wiring) Overlapping(t network.Table, _ packet.Match) iter.Seq[network.Rule] {
	return slices.Values(w.Matching(t, network.NoPort, nil))
}

func (wiring) PortUp(network.Port) bool      { return true }
func (wiring) NodeUp(network.Node) bool      { return true }
func (wiring) SeesArrival(network.Node) bool { return false }

// disjointPaths returns, up to enough, a number of link-disjoint paths that no rules can exceed.
func (l *linter) disjointPaths(source network.Node, target []network.Node, enough int) int {
	const stepsPerPort = 8
	if l.wiring == nil {
		l.wiring = flow.NewGraph(wiring{l.topology}, nil)
	}
	l.budget -= stepsPerPort * l.topology.Ports()
	return measure.DisjointBound(l.wiring, l.wiring.Start(source, network.NoPort), target, enough)
}
