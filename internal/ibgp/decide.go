package ibgp

import (
	"cmp"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/mrt"
)

// exit is a peer as the routers see it.
type exit struct {
	Session
	*tree
	part  int
	leave *network.Action
}

// prefer is the decision process up to MED: the better comes first.
func prefer(a, b *mrt.Attributes) int {
	return cmp.Or(cmp.Compare(b.LocalPref, a.LocalPref), cmp.Compare(a.PathLength, b.PathLength), cmp.Compare(a.Origin, b.Origin))
}

// bestExits appends the exits between which only the IGP can choose, in one part of the network, by peer address.
func (m *Mesh) bestExits(exits []*exit, paths []path, part int) []*exit {
	attributes, tied := m.trace.attributes.values, m.tied[:0]
	for _, p := range paths {
		if m.exits[p.peer].part != part {
			continue
		}
		if len(tied) > 0 {
			switch prefer(&attributes[p.attributes], &attributes[tied[0].attributes]) {
			case 1:
				continue
			case -1:
				tied = tied[:0]
			}
		}
		tied = append(tied, p)
	}
	// MED is compared only between the paths from one neighbouring AS.
	slices.SortFunc(tied, func(p, q path) int {
		a, b := &attributes[p.attributes], &attributes[q.attributes]
		return cmp.Or(cmp.Compare(a.Neighbour, b.Neighbour), cmp.Compare(a.MED, b.MED))
	})
	var lowest *mrt.Attributes
	for _, p := range tied {
		a := &attributes[p.attributes]
		if lowest == nil || a.Neighbour != lowest.Neighbour {
			lowest = a
		}
		if a.MED == lowest.MED {
			exits = append(exits, &m.exits[p.peer])
		}
	}
	m.tied = tied
	slices.SortFunc(exits, func(a, b *exit) int { return a.Address.Compare(b.Address) })
	return slices.Compact(exits)
}

// nextHop returns what a router does with the best exits of its part, or nil if there are none.
func nextHop(router network.Node, exits []*exit) *network.Action {
	if len(exits) == 0 {
		return nil
	}
	chosen := nearest(router, exits)
	if chosen.Router == router {
		return chosen.leave
	}
	return chosen.forward[router]
}

// nearest returns the first of the exits that are closest to a router.
func nearest(router network.Node, exits []*exit) *exit {
	return slices.MinFunc(exits, func(a, b *exit) int { return cmp.Compare(a.distance[router], b.distance[router]) })
}
