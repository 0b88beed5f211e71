package ibgp

import (
	"cmp"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// igp is the graph of the two-way, point-to-point links between devices. Each costs one.
type igp struct {
	*network.Topology
	// routers is every device, by name.
	routers []network.Node
	// links holds each router's links, in the order of its ports.
	links [][]link
	// part numbers each router's connected part of the network, from 1.
	part  []int
	parts int
	trees map[network.Node]*tree
}

type link struct {
	to      network.Node
	forward *network.Action
}

// tree is the shortest paths to one router.
type tree struct {
	// spread lists the routers that reach the root, nearest first and then by name.
	spread   []network.Node
	distance []int32
	forward  []*network.Action
}

const unreachable = -1

func newIGP(t *network.Topology) *igp {
	g := &igp{Topology: t, links: make([][]link, t.Nodes()), part: make([]int, t.Nodes()), trees: map[network.Node]*tree{}}
	for n := range network.Node(t.Nodes()) {
		if t.Node(n).Host {
			continue
		}
		g.routers = append(g.routers, n)
		for _, p := range t.Node(n).Ports {
			if peers := t.Port(p).Peers; len(peers) == 1 {
				if far := t.Port(peers[0]); far.Node != n && !t.Node(far.Node).Host && slices.Equal(far.Peers, []network.Port{p}) {
					g.links[n] = append(g.links[n], link{far.Node, network.Forward(p)})
				}
			}
		}
	}
	slices.SortFunc(g.routers, g.byName)
	for _, r := range g.routers {
		if g.part[r] == 0 {
			g.parts++
			g.search(r, func(n, _ network.Node) bool {
				fresh := g.part[n] == 0
				g.part[n] = g.parts
				return fresh
			})
		}
	}
	return g
}

func (g *igp) byName(a, b network.Node) int { return cmp.Compare(g.Node(a).Name, g.Node(b).Name) }

// search goes breadth first, and returns the routers that enter took as new. The root comes from itself.
func (g *igp) search(root network.Node, enter func(n, from network.Node) bool) []network.Node {
	enter(root, root)
	queue := []network.Node{root}
	for i := 0; i < len(queue); i++ {
		for _, l := range g.links[queue[i]] {
			if enter(l.to, queue[i]) {
				queue = append(queue, l.to)
			}
		}
	}
	return queue
}

func (g *igp) treeTo(root network.Node) *tree {
	if t, ok := g.trees[root]; ok {
		return t
	}
	t := &tree{distance: slices.Repeat([]int32{unreachable}, g.Nodes()), forward: make([]*network.Action, g.Nodes())}
	t.spread = g.search(root, func(n, from network.Node) bool {
		if t.distance[n] != unreachable {
			return false
		}
		t.distance[n] = t.distance[from] + 1
		return true
	})
	slices.SortFunc(t.spread, func(a, b network.Node) int { return cmp.Or(cmp.Compare(t.distance[a], t.distance[b]), g.byName(a, b)) })
	for _, r := range t.spread[1:] {
		first := slices.IndexFunc(g.links[r], func(l link) bool { return t.distance[l.to] < t.distance[r] })
		t.forward[r] = g.links[r][first].forward
	}
	g.trees[root] = t
	return t
}
