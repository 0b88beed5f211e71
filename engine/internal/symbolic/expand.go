package symbolic

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// expansion gives one vertex its edges. It does for sets what package flow does for one packet.
type expansion struct {
	*Graph
	node   network.Node
	copies bool
}

func (g *Graph) expand(id vertexID) {
	v := g.vertices[id]
	x, first := expansion{g, v.node, v.copies}, len(g.edges)
	switch {
	case !g.world.NodeUp(v.node):
		x.end(DeadPort, bdd.True, v.position)
	case v.kind == tableVertex:
		x.lookUp(v.table, v.position)
	case v.kind == actionVertex:
		x.verb(v.action, bdd.True, v.position)
	case v.kind == fanOutVertex:
		x.send(v.out, bdd.True, v.position)
	default:
		for _, port := range g.topology.Node(v.node).Ports {
			if g.world.Live(port) {
				x.send(port, bdd.True, v.position)
			}
		}
		if len(g.edges) == first {
			x.end(DeadPort, bdd.True, v.position)
		}
	}
	done := &g.vertices[id]
	done.first, done.last, done.expanded = int32(first), int32(len(g.edges)), true
}

func (x expansion) end(end End, guard bdd.Ref, p position) {
	x.edges = append(x.edges, edge{guard: guard, to: vertexID(end), header: p.header})
}

func (x expansion) step(to vertexID, guard bdd.Ref) {
	x.edges = append(x.edges, edge{guard: guard, to: to})
}

func (g *Graph) decision(t network.Table, p position) decisionKey {
	return decisionKey{g.world.List(p.behaviour, t), g.world.Wide(t), p.header, p.in, g.transient}
}

func (x expansion) lookUp(t network.Table, p position) {
	key := x.decision(t, p)
	if entries := key.list.Entries; key.wide == nil && len(entries) <= 1 {
		if len(entries) == 0 {
			x.end(NoRule, bdd.True, p)
			return
		}
		if port := key.list.Route; port != network.NoPort && port != p.in {
			x.send(port, bdd.True, p)
			return
		}
		if key.list.Total {
			x.rule(entries[0].Action, bdd.True, p)
			return
		}
	}
	for _, c := range x.decide(key) {
		if c.action == nil {
			x.end(NoRule, c.guard, p)
		} else {
			x.rule(c.action, c.guard, p)
		}
	}
}

func (x expansion) rule(a *store.Action, guard bdd.Ref, p position) {
	for _, one := range actionsOf(a, x.transient) {
		if !isAbsent(one) {
			x.act(one, guard, p)
		}
	}
}

func (x expansion) act(a *network.Action, guard bdd.Ref, p position) {
	if len(a.Edits) == 0 {
		x.verb(a, guard, p)
		return
	}
	old := p.header
	if p.header = x.edit(old, a); x.sameDestination(old, p.header) {
		x.verb(a, guard, p)
		return
	}
	for _, l := range x.land(p.header) {
		if landed := x.And(guard, l.guard); landed != bdd.False {
			p.behaviour = l.behaviour
			x.verb(a, landed, p)
		}
	}
}

func (x expansion) verb(a *network.Action, guard bdd.Ref, p position) {
	switch a.Verb {
	case network.Output:
		if a.Port == p.in && (a.SkipArrival || x.topology.NoHairpin) {
			x.end(Dropped, guard, p)
		} else {
			x.send(a.Port, guard, p)
		}
	case network.Goto:
		x.step(x.table(x.node, a.Table, p, a.Table == x.topology.Node(x.node).Tables[0]), guard)
	case network.Any, network.All:
		x.branch(a, guard, p)
	case network.Unknown:
		x.end(Unknown, guard, p)
	case network.Miss:
		x.end(NoRule, guard, p)
	default:
		x.end(Dropped, guard, p)
	}
}

func (x expansion) branch(a *network.Action, guard bdd.Ref, p position) {
	copies := a.Verb == network.All
	switch {
	case len(a.Branches) == 0:
		x.end(Dropped, guard, p)
		return
	case len(a.Branches) > 1 && copies != x.copies:
		x.step(x.add(vertex{position: p, action: a, node: x.node, kind: actionVertex, copies: copies}), guard)
		return
	}
	live := false
	for _, b := range a.Branches {
		if copies || b.Watch == network.NoPort || x.world.Live(b.Watch) {
			live = true
			x.act(b, guard, p)
		}
	}
	if !live {
		x.end(DeadPort, guard, p)
	}
}

func (x expansion) send(port network.Port, guard bdd.Ref, p position) {
	p.header = x.headers[p.header].onWire
	e := edge{guard: guard, out: port, header: p.header}
	if wire := x.world.Wire(port); wire != nil {
		x.cross(e, *wire, p)
		return
	}
	peers := x.topology.Port(port).Peers
	switch {
	case !x.world.Live(port):
		e.to = vertexID(DeadPort)
	case len(peers) == 0:
		e.to = vertexID(Exited)
	case len(peers) > 1 && !x.copies:
		x.step(x.add(vertex{position: p, out: port, node: x.node, kind: fanOutVertex, copies: true}), guard)
		return
	default:
		for _, peer := range peers {
			if x.world.PortUp(peer) {
				x.cross(e, x.world.WireTo(peer), p)
			}
		}
		return
	}
	x.edges = append(x.edges, e)
}

func (x expansion) cross(e edge, wire store.Wire, p position) {
	e.in, e.node, e.to = wire.Peer, wire.Node, vertexID(Received)
	if p.in = wire.Peer; !wire.Host {
		e.to = x.entry(wire.Node, wire.Table, p)
	}
	x.edges = append(x.edges, e)
}

// landing is the packets that a rewrite of their destination takes to one behaviour.
type landing struct {
	behaviour *store.Behaviour
	guard     bdd.Ref
}

func (g *Graph) land(h Header) []landing {
	if g.sameDestination(h, g.start) {
		return []landing{{g.home, bdd.True}}
	}
	landings, known := g.landings[h]
	if known {
		return landings
	}
	dst := g.content(h, packet.IPDst)
	within := cidr.Of(dst.Value, packet.MaxWidth-dst.Fixed.Not().Len())
	for family := range packet.Family(store.Families) {
		if typed := g.inFamily(h, family); typed != bdd.False {
			landings = g.landIn(landings, g.store.Root(family), within, h, typed)
		}
	}
	if g.landings == nil {
		g.landings = map[Header][]landing{}
	}
	g.landings[h] = landings
	return landings
}

// landIn shares out the packets of set, which land in the prefix p, among it and the prefixes within it.
func (g *Graph) landIn(landings []landing, p *store.Prefix, within cidr.Prefix, h Header, set bdd.Ref) []landing {
	rest := set
	p.Walk(within, func(inner *store.Prefix) bool {
		if inner == p {
			return true
		}
		if part := g.And(g.Term(h, inner.Term(packet.IPDst)), set); part != bdd.False {
			landings, rest = g.landIn(landings, inner, within, h, part), g.Diff(rest, part)
		}
		return false
	})
	if rest == bdd.False {
		return landings
	}
	b := p.Behaviour(g.world.Time())
	if i := slices.IndexFunc(landings, func(l landing) bool { return l.behaviour == b }); i >= 0 {
		landings[i].guard = g.Or(landings[i].guard, rest)
		return landings
	}
	return append(landings, landing{b, rest})
}
