package measure

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
)

// searchBudget bounds the steps spent where a maximum flow does not settle the count.
const searchBudget = 1 << 20

// The first two vertices of a [circuit].
const (
	source = iota
	sink
)

// link is a link between devices, whichever way it is crossed. The zero link is none, and has no limit.
type link [2]network.Port

// arc is an edge of a [circuit]. The arc at index i^1 is the reverse of that at i, and odd ones are only for undoing flow.
type arc struct {
	to   int
	link link
}

// circuit is a forwarding graph in which all the ways into one vertex over one link pass through one arc.
type circuit struct {
	arcs    []arc
	leaving [][]int
	budget  int
}

// DisjointPaths counts, up to enough, the paths from start to target that share no link between devices.
// With no target, a path arrives by reaching a host or leaving the network. A path that crosses no such link is enough.
// The count is never too high. It can be too low only in a large graph that uses links in both directions or with several headers.
func DisjointPaths(g *flow.Graph, start *flow.Vertex, target []network.Node, enough int) int {
	return newCircuit(g, start, target).count(nil, enough)
}

// DisjointBound is like [DisjointPaths], but its count is never too low, and may be too high.
func DisjointBound(g *flow.Graph, start *flow.Vertex, target []network.Node, enough int) int {
	_, bound := newCircuit(g, start, target).maxFlow(nil, enough)
	return bound
}

func newCircuit(g *flow.Graph, start *flow.Vertex, target []network.Node) *circuit {
	c := &circuit{leaving: make([][]int, 2), budget: searchBudget}
	t := g.State().Topology()
	numbers, gates := map[*flow.Vertex]int{start: source}, map[arc]int{}
	for queue := []*flow.Vertex{start}; len(queue) > 0; queue = queue[1:] {
		from := queue[0]
		for leaf := range g.Next(from).Leaves() {
			if leaf.To == nil {
				if len(target) == 0 && (leaf.Fate == flow.Delivered || leaf.Fate == flow.Exited) {
					c.connect(numbers[from], arc{to: sink})
				}
				continue
			}
			to, known := numbers[leaf.To]
			if slices.Contains(target, leaf.To.Node) {
				to = sink
			} else if !known {
				to = c.addVertex()
				numbers[leaf.To], queue = to, append(queue, leaf.To)
			}
			if !t.Node(from.Node).Host && !t.Node(leaf.To.Node).Host {
				crossing := arc{to, link{min(leaf.Out, leaf.In), max(leaf.Out, leaf.In)}}
				if to, known = gates[crossing]; !known {
					to = c.addVertex()
					gates[crossing] = to
					c.connect(to, crossing)
				}
			}
			c.connect(numbers[from], arc{to: to})
		}
	}
	return c
}

func (c *circuit) addVertex() int {
	c.leaving = append(c.leaving, nil)
	return len(c.leaving) - 1
}

func (c *circuit) connect(from int, a arc) {
	c.leaving[from] = append(c.leaving[from], len(c.arcs))
	c.leaving[a.to] = append(c.leaving[a.to], len(c.arcs)+1)
	c.arcs = append(c.arcs, a, arc{to: from})
}

// count avoids the taken links. A maximum flow is an upper bound, and is exact unless two of its paths use one link
// through different arcs. Then each first path is tried in turn.
func (c *circuit) count(taken []link, enough int) int {
	used, bound := c.maxFlow(taken, enough)
	if bound <= 1 || !c.sharesLink(used) {
		return bound
	}
	best := 1
	onPath := make([]bool, len(c.leaving))
	var try func(at int, links []link)
	try = func(at int, links []link) {
		if at == sink {
			best = max(best, 1+c.count(links, bound-1))
			return
		}
		onPath[at] = true
		for _, i := range c.leaving[at] {
			a := c.arcs[i]
			if c.budget--; c.budget < 0 || best == bound {
				break
			}
			if i%2 == 1 || onPath[a.to] || slices.Contains(taken, a.link) {
				continue
			}
			if a.link == (link{}) {
				try(a.to, links)
			} else {
				try(a.to, append(links, a.link))
			}
		}
		onPath[at] = false
	}
	try(source, slices.Clip(taken))
	return best
}

// maxFlow returns the flow in each arc, and its value up to enough.
func (c *circuit) maxFlow(taken []link, enough int) (used []int, value int) {
	used = make([]int, len(c.arcs))
	hasRoom := func(i int) bool {
		if i%2 == 1 {
			return used[i^1] > 0
		}
		return c.arcs[i].link == link{} || used[i] == 0 && !slices.Contains(taken, c.arcs[i].link)
	}
	const unseen = -1
	for ; value < enough; value++ {
		c.budget -= len(c.arcs)
		by := slices.Repeat([]int{unseen}, len(c.leaving))
		for queue := []int{source}; len(queue) > 0 && by[sink] == unseen; queue = queue[1:] {
			for _, i := range c.leaving[queue[0]] {
				if to := c.arcs[i].to; to != source && by[to] == unseen && hasRoom(i) {
					by[to], queue = i, append(queue, to)
				}
			}
		}
		if by[sink] == unseen {
			break
		}
		for at := sink; at != source; at = c.arcs[by[at]^1].to {
			if i := by[at]; i%2 == 1 {
				used[i^1]--
			} else {
				used[i]++
			}
		}
	}
	return used, value
}

func (c *circuit) sharesLink(used []int) bool {
	seen := map[link]bool{}
	for i, a := range c.arcs {
		if used[i] > 0 && a.link != (link{}) {
			if seen[a.link] {
				return true
			}
			seen[a.link] = true
		}
	}
	return false
}
