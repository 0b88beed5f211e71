package extract

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// Order is what a table must do from now on with some packets.
type Order struct {
	Table   network.Table
	Matches []packet.Match
	In      []network.Port
	Action  *network.Action
	// Level puts an order for some ports above one for all, and a host's filter above both.
	Level int32
	// Replaced lists rules that act on the packets now.
	Replaced []network.Rule
}

// Orders returns what the devices must do to use the given edges and weights.
func (g *Graph) Orders(on []bool, weights map[model.Edge]uint32) []Order {
	changed := make([]bool, len(g.Sites))
	for e, was := range g.Start.On {
		if on[e] != was {
			changed[g.Links[e].Site] = true
		}
	}
	for e, weight := range weights {
		if weight != g.Links[e].Weight {
			changed[g.Links[e].Site] = true
		}
	}
	var orders []Order
	// A rule for all ports would override those for some, so these are given again above it.
	overridden := map[[2]int]bool{}
	for i, at := range g.decisions {
		device := [2]int{int(at.node), at.layer}
		switch {
		case at.decision == nil:
			if changed[i] {
				orders = append(orders, g.filters(&g.Sites[i], on)...)
			}
		case at.in == nil && changed[i]:
			overridden[device] = true
			orders = append(orders, g.order(i, 0, on, weights))
		case at.in != nil && at.editable && (changed[i] || overridden[device]):
			orders = append(orders, g.order(i, 1, on, weights))
		}
	}
	return orders
}

func (g *Graph) order(site int, level int32, on []bool, weights map[model.Edge]uint32) Order {
	at := g.decisions[site]
	o := Order{Table: at.table, Matches: g.layers[at.layer].matches, In: at.in, Action: g.action(site, on, weights), Level: level}
	if at.rule != nil {
		o.Replaced = []network.Rule{*at.rule}
	}
	return o
}

// filters drops what a host sends on its removed edges, at the devices that receive it.
func (g *Graph) filters(site *model.Site, on []bool) []Order {
	var orders []Order
	for e := site.First; e < site.End; e++ {
		if on[e] {
			continue
		}
		in := g.topology.Port(network.Port(g.Links[e].Port)).Peers[0]
		device := g.topology.Port(in).Node
		table := g.topology.Node(device).Tables[0]
		if g.spec.Table != nil {
			table, _ = g.spec.Table(device)
		}
		orders = append(orders, Order{Table: table, Matches: g.spec.Matches, In: []network.Port{in}, Action: &network.Action{Verb: network.Drop}, Level: 2})
	}
	return orders
}

func (g *Graph) action(index int, on []bool, weights map[model.Edge]uint32) *network.Action {
	site, at := &g.Sites[index], g.decisions[index]
	var branches []*network.Action
	for e := site.First; e < site.End; e++ {
		if !on[e] {
			continue
		}
		link := g.Links[e]
		a := &network.Action{Verb: network.Output, Port: network.Port(link.Port), Weight: link.Weight}
		if w, weighed := weights[e]; weighed {
			a.Weight = w
		}
		if i := int(e - site.First); i < len(at.branches) {
			a.Edits, a.SkipArrival, a.Watch = at.branches[i].edits, at.branches[i].skipArrival, at.branches[i].watch
		}
		if link.To == model.Unrouted {
			a.Verb = network.Miss
		} else if a.Port == network.NoPort {
			a.Verb = network.Drop
		}
		// A branch that goes on to other tables keeps doing so.
		if i := int(e - site.First); i < len(at.branches) && at.branches[i].original != nil {
			kept := *at.branches[i].original
			kept.Weight, a = a.Weight, &kept
		}
		branches = append(branches, a)
	}
	if len(branches) == 0 {
		if at.miss && !slices.Contains(g.Start.On[site.First:site.End], true) {
			return &network.Action{Verb: network.Miss}
		}
		return &network.Action{Verb: network.Drop}
	}
	if first := branches[0].Weight; site.Copies || !slices.ContainsFunc(branches, func(a *network.Action) bool { return a.Weight != first }) {
		for _, a := range branches {
			a.Weight = 0
		}
	}
	whole := &network.Action{Verb: network.Any, Branches: branches}
	if len(branches) == 1 {
		whole, branches[0].Watch = branches[0], network.NoPort
	} else if site.Copies {
		whole.Verb = network.All
	}
	whole.Edits = slices.Concat(at.edits, whole.Edits)
	return whole
}

// Locate returns the node that an edge leaves, the ports of arrival that it is limited to, and its packets.
func (g *Graph) Locate(e model.Edge) (from network.Node, in []network.Port, packets []packet.Match) {
	at := g.decisions[g.Links[e].Site]
	return at.node, at.in, g.layers[at.layer].matches
}

// Literals returns what a configuration needs so that a packet can take a path, or false if the graph has no such path.
func (g *Graph) Literals(path flow.Path) (literals []model.Literal, ok bool) {
	if len(path.Hops) == 0 {
		return nil, false
	}
	at := model.Vertex(path.Hops[0].Node)
	for v, place := range g.Places {
		if place.Role == model.Device && place.Node == int32(path.Hops[0].Node) && place.In == int32(path.Hops[0].In) {
			at = model.Vertex(v)
			break
		}
	}
	for i, hop := range path.Hops {
		if at >= 0 && g.Places[at].Role == model.Segment {
			at = g.peer(at, hop.Node)
		}
		if at < 0 || g.Places[at].Node != int32(hop.Node) {
			return nil, false
		}
		site := g.SiteOf(at)
		if hop.Out == network.NoPort {
			for e := site.First; e < site.End && (path.Fate == flow.Dropped || path.Fate == flow.NoRule); e++ {
				literals = append(literals, model.Literal{Edge: e})
			}
			return literals, i == len(path.Hops)-1
		}
		k := slices.IndexFunc(g.Links[site.First:site.End], func(l model.Link) bool { return l.Port == int32(hop.Out) })
		if k < 0 {
			return nil, false
		}
		e := site.First + model.Edge(k)
		literals, at = append(literals, model.Literal{Edge: e, On: true}), g.Head(at, e)
	}
	return literals, true
}

func (g *Graph) peer(segment model.Vertex, n network.Node) model.Vertex {
	site := g.SiteOf(segment)
	for _, link := range g.Links[site.First:site.End] {
		if g.Places[link.To].Node == int32(n) {
			return link.To
		}
	}
	return model.Lost
}

// Owns reports whether a host has the address that the class is sent to.
func (g *Graph) Owns(host network.Node) bool { return g.owners[host] }
