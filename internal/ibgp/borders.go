package ibgp

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/mrt"
)

// Borders says where peers attach. With the zero value, all are dealt to all devices, those with fewest links first.
type Borders struct {
	// ByAddress and ByAS place some peers. An address comes before an AS.
	ByAddress map[netip.Addr]Place
	ByAS      map[uint32]Place
	// Routers are dealt the other peers in turn, in the order of the peers' addresses.
	Routers []network.Node
}

// Place is a border router, and its port towards a peer. For [network.NoPort], one that leaves the network is added.
type Place struct {
	Router network.Node
	Port   network.Port
}

// Session is a peer and its place.
type Session struct {
	mrt.Peer
	Place
}

// attach returns a session for each peer, in the same order.
func (b Borders) attach(g *igp, peers []mrt.Peer) ([]Session, error) {
	if err := b.checkPeers(peers); err != nil {
		return nil, err
	}
	routers := b.Routers
	if len(routers) == 0 {
		routers = g.edgeFirst()
	}
	if len(routers) == 0 {
		return nil, errors.New("the network has no device")
	}
	sessions, order, dealt := make([]Session, len(peers)), make([]int, len(peers)), 0
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(i, j int) int { return peers[i].Address.Compare(peers[j].Address) })
	for _, i := range order {
		place, chosen := b.ByAddress[peers[i].Address]
		if !chosen {
			place, chosen = b.ByAS[peers[i].AS]
		}
		if !chosen {
			place.Router = routers[dealt%len(routers)]
			dealt++
		}
		if place.Port == network.NoPort {
			// A colon would part a node from its port.
			place.Port = g.AddPort(place.Router, "peer-"+strings.ReplaceAll(peers[i].Address.String(), ":", "."))
			g.MarkExternal(place.Port)
		}
		sessions[i] = Session{peers[i], place}
	}
	return sessions, nil
}

// checkPeers refuses a choice that places no peer, since a misspelt one would otherwise go unnoticed.
func (b Borders) checkPeers(peers []mrt.Peer) error {
	for _, address := range slices.SortedFunc(maps.Keys(b.ByAddress), netip.Addr.Compare) {
		if !slices.ContainsFunc(peers, func(p mrt.Peer) bool { return p.Address == address }) {
			return unknownPeer("the address "+address.String(), peers)
		}
	}
	for _, as := range slices.Sorted(maps.Keys(b.ByAS)) {
		if !slices.ContainsFunc(peers, func(p mrt.Peer) bool { return p.AS == as }) {
			return unknownPeer(fmt.Sprintf("AS%d", as), peers)
		}
	}
	return nil
}

func unknownPeer(what string, peers []mrt.Peer) error {
	const listed = 50
	var names []string
	for _, p := range peers[:min(len(peers), listed)] {
		names = append(names, p.String())
	}
	if len(peers) > listed {
		names = append(names, "...")
	}
	return fmt.Errorf("no peer with %s announces a route: the peers are %s", what, strings.Join(names, ", "))
}

// edgeFirst orders the routers by their number of links and then by name. Those with no link come only if all have none.
func (g *igp) edgeFirst() []network.Node {
	routers := slices.DeleteFunc(slices.Clone(g.routers), func(r network.Node) bool { return len(g.links[r]) == 0 })
	if len(routers) == 0 {
		routers = slices.Clone(g.routers)
	}
	slices.SortStableFunc(routers, func(a, b network.Node) int { return cmp.Compare(len(g.links[a]), len(g.links[b])) })
	return routers
}
