package compile

import (
	"math"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
)

// distances returns, for each node, the fewest devices on a path from it to the target over live links,
// both ends counted. With no target, a path ends at any host or by leaving the network.
func distances(state flow.State, target []network.Node) []int {
	t := state.Topology()
	distance := slices.Repeat([]int{math.MaxInt32}, t.Nodes())
	leaves := func(p network.Port) bool { return len(t.Port(p).Peers) == 0 && flow.Live(state, p) }
	var hosts, devices []network.Node
	for n := range network.Node(t.Nodes()) {
		switch info := t.Node(n); {
		case info.Host && (len(target) == 0 || slices.Contains(target, n)):
			hosts = append(hosts, n)
		case slices.Contains(target, n) || len(target) == 0 && slices.ContainsFunc(info.Ports, leaves):
			distance[n], devices = 1, append(devices, n)
		}
	}
	feed := func(at network.Node, beyond int) {
		for _, port := range t.Node(at).Ports {
			for _, feeder := range t.Port(port).Feeders {
				switch n := t.Port(feeder).Node; {
				case !state.PortUp(port) || !state.PortUp(feeder) || distance[n] < math.MaxInt32:
				case t.Node(n).Host:
					distance[n] = beyond
				default:
					distance[n], devices = beyond+1, append(devices, n)
				}
			}
		}
	}
	for _, host := range hosts {
		feed(host, 0)
	}
	for i := 0; i < len(devices); i++ {
		feed(devices[i], distance[devices[i]])
	}
	return distance
}
