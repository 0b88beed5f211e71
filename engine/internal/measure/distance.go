package measure

import (
	"math"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// Unreachable is the distance of a node that has no path.
const Unreachable = math.MaxInt32

// Distances returns, for each node, the fewest devices on a path from it to the target over ports that are up,
// both ends counted. With no target, a path ends at any host or by leaving the network.
func Distances(t *network.Topology, up func(network.Port) bool, target []network.Node) []int {
	distance := slices.Repeat([]int{Unreachable}, t.Nodes())
	leaves := func(p network.Port) bool { return len(t.Port(p).Peers) == 0 && t.Port(p).External && up(p) }
	var hosts, devices []network.Node
	for n := range network.Node(t.Nodes()) {
		switch info := t.Node(n); {
		case info.Host && slices.Contains(target, n):
			distance[n], hosts = 0, append(hosts, n)
		case info.Host && len(target) == 0:
			if hosts = append(hosts, n); slices.ContainsFunc(info.Ports, leaves) {
				distance[n] = 0
			}
		case slices.Contains(target, n) || len(target) == 0 && slices.ContainsFunc(info.Ports, leaves):
			distance[n], devices = 1, append(devices, n)
		}
	}
	feed := func(at network.Node, beyond int) {
		for _, port := range t.Node(at).Ports {
			for _, feeder := range t.Port(port).Feeders {
				switch n := t.Port(feeder).Node; {
				case !up(port) || !up(feeder) || distance[n] < Unreachable:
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
