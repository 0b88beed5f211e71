package ibgp_test

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/ibgp"
	"github.com/interlock-net/interlock/internal/mrt"
)

const far = 1 << 20

// naive runs the decision process of RFC 4271 from nothing, at each router apart.
type naive struct {
	*network.Topology
	places   map[netip.Addr]ibgp.Place
	distance [][]int
	routes   map[netip.Prefix][]mrt.Route
}

// newNaive needs a network of devices and two-way links.
func newNaive(t *network.Topology, sessions []ibgp.Session) *naive {
	n := &naive{Topology: t, places: map[netip.Addr]ibgp.Place{}, routes: map[netip.Prefix][]mrt.Route{}}
	for _, s := range sessions {
		n.places[s.Address] = s.Place
	}
	for a := range t.Nodes() {
		n.distance = append(n.distance, slices.Repeat([]int{far}, t.Nodes()))
		for _, p := range t.Node(network.Node(a)).Ports {
			for _, peer := range t.Port(p).Peers {
				n.distance[a][t.Port(peer).Node] = 1
			}
		}
		n.distance[a][a] = 0
	}
	for via := range n.distance {
		for a := range n.distance {
			for b := range n.distance {
				n.distance[a][b] = min(n.distance[a][b], n.distance[a][via]+n.distance[via][b])
			}
		}
	}
	return n
}

func (n *naive) hear(r mrt.Route) {
	n.routes[r.Prefix] = slices.DeleteFunc(n.routes[r.Prefix], func(old mrt.Route) bool { return old.Peer.Address == r.Peer.Address && old.PathID == r.PathID })
	if !r.Withdrawn {
		n.routes[r.Prefix] = append(n.routes[r.Prefix], r)
	}
}

func (n *naive) lose(peer mrt.Peer) {
	for prefix, routes := range n.routes {
		n.routes[prefix] = slices.DeleteFunc(routes, func(r mrt.Route) bool { return r.Peer.Address == peer.Address })
	}
}

func (n *naive) port(router network.Node, prefix netip.Prefix) network.Port {
	cost := func(r mrt.Route) int { return n.distance[router][n.places[r.Peer.Address].Router] }
	left := slices.DeleteFunc(slices.Clone(n.routes[prefix]), func(r mrt.Route) bool { return cost(r) == far })
	for _, beats := range []func(a, b mrt.Route) bool{
		func(a, b mrt.Route) bool { return a.LocalPref > b.LocalPref },
		func(a, b mrt.Route) bool { return a.PathLength < b.PathLength },
		func(a, b mrt.Route) bool { return a.Origin < b.Origin },
		func(a, b mrt.Route) bool { return a.Neighbour == b.Neighbour && a.MED < b.MED },
		func(a, b mrt.Route) bool { return cost(a) < cost(b) },
		func(a, b mrt.Route) bool { return a.Peer.Address.Less(b.Peer.Address) },
	} {
		left = slices.DeleteFunc(slices.Clone(left), func(b mrt.Route) bool {
			return slices.ContainsFunc(left, func(a mrt.Route) bool { return beats(a, b) })
		})
	}
	if len(left) == 0 {
		return network.NoPort
	}
	place := n.places[left[0].Peer.Address]
	for _, p := range n.Node(router).Ports {
		for _, peer := range n.Port(p).Peers {
			if n.distance[n.Port(peer).Node][place.Router] == cost(left[0])-1 {
				return p
			}
		}
	}
	return place.Port
}

type entry struct {
	router network.Node
	prefix netip.Prefix
}

func (n *naive) fibs() map[entry]network.Port {
	fibs := map[entry]network.Port{}
	for prefix := range n.routes {
		for router := range network.Node(n.Nodes()) {
			if port := n.port(router, prefix); port != network.NoPort {
				fibs[entry{router, prefix}] = port
			}
		}
	}
	return fibs
}
