package linuxfib

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Port says how a port of the topology is made on the machine.
type Port struct {
	Interface string
	// Gateways are the neighbour's addresses, for routes that name the port alone.
	// Without them, it is the other address of a /30, /31 or /127 of the interface.
	Gateways []netip.Addr
}

// Model is the meaning of one kernel's state for one device of a topology. It adds ports to the topology, so it must not
// be used while anything else uses the topology, nor from two goroutines.
//
// Each prefix is one rule, whose priority is its length and whose action is that of the route that wins, whoever owns it.
type Model struct {
	topology *network.Topology
	node     network.Node
	table    network.Table
	ports    map[network.Port]Port
	portOf   map[string]network.Port
	// seen holds the names of the interfaces that have ever been there.
	seen map[string]bool

	// The rest is from the last Load.
	state  *State
	named  map[string]*link
	ours   map[netip.Prefix]*kernelRoute
	others map[netip.Prefix][]*kernelRoute // the lowest metric first
	// wideLocal holds the local routes for more than one address.
	wideLocal []netip.Prefix
	// veils are the rules that hide routes from the model.
	veils   []network.Rule
	actions map[string]*network.Action
}

// NewModel returns the model of a device, which knows no interface until it is loaded.
func NewModel(t *network.Topology, device network.Node, ports map[network.Port]Port) *Model {
	m := &Model{
		topology: t, node: device, table: t.Node(device).Tables[0], ports: ports,
		portOf: map[string]network.Port{}, seen: map[string]bool{}, state: &State{}, actions: map[string]*network.Action{},
	}
	for port, p := range ports {
		m.portOf[p.Interface] = port
	}
	return m
}

// Load takes a state for the present one, and returns all the rules of the device.
func (m *Model) Load(s *State) []network.Rule {
	m.state, m.named, m.wideLocal = s, map[string]*link{}, nil
	m.ours, m.others = map[netip.Prefix]*kernelRoute{}, map[netip.Prefix][]*kernelRoute{}
	clear(m.actions)
	for _, l := range s.links {
		m.named[l.name], m.seen[l.name] = l, true
	}
	rules := append(m.neverForwarded(), m.forwardingOff()...)
	m.veils = slices.Concat(m.policyVeils(), m.linkVeils())
	local := map[netip.Prefix]bool{}
	for i := range s.routes {
		switch r := &s.routes[i]; {
		case r.table == tableDefault || r.dead() && !r.ours || isNeverForwarded(r.prefix):
		case r.selective != "":
			m.veils = append(m.veils, m.veil(packet.Match{Dst: r.prefix}, "%v also matches on %s", r, r.selective))
		case r.table == tableLocal && r.kind != receiving:
			m.veils = append(m.veils, m.veil(packet.Match{Dst: r.prefix}, "%v is in the local table", r))
		case r.table == tableLocal && r.prefix.Addr().Is4() && !r.prefix.IsSingleIP():
			// The kernel may keep it with the main table, and a longer route there then wins.
			m.wideLocal, m.others[r.prefix] = append(m.wideLocal, r.prefix), append(m.others[r.prefix], r)
		case r.table == tableLocal && !local[r.prefix]:
			local[r.prefix] = true
			rules = append(rules, network.Rule{Table: m.table, Priority: localPriority, Match: packet.Match{Dst: r.prefix}, Action: drop, Label: r})
		case r.table == tableLocal:
		case r.ours && m.ours[r.prefix] == nil:
			m.ours[r.prefix] = r
		default:
			m.others[r.prefix] = append(m.others[r.prefix], r)
		}
	}
	for prefix, routes := range m.others {
		slices.SortStableFunc(routes, func(a, b *kernelRoute) int { return cmp.Compare(a.rank(), b.rank()) })
		if m.ours[prefix] == nil {
			rules = append(rules, m.rule(prefix, nil))
		}
	}
	for prefix, r := range m.ours {
		var own *network.Action
		if !r.dead() {
			own = m.actionOf(r)
		}
		if rule := m.rule(prefix, own); rule.Action != nil {
			rules = append(rules, rule)
		}
	}
	m.veils = distinct(m.veils)
	return slices.Concat(rules, m.veils, m.lastResort())
}

// rank orders the routes of one prefix.
func (r *kernelRoute) rank() int64 {
	if r.table == tableLocal {
		return -1
	}
	return int64(r.metric)
}

var (
	drop = &network.Action{Verb: network.Drop}
	miss = &network.Action{Verb: network.Miss}
)

func anyOf(branches ...*network.Action) *network.Action {
	if len(branches) == 1 {
		return branches[0]
	}
	return &network.Action{Verb: network.Any, Branches: branches}
}

// rule returns the rule of a prefix for which we have that action, or none. It has no action if there is no route at all.
func (m *Model) rule(prefix netip.Prefix, own *network.Action) network.Rule {
	rule := network.Rule{Table: m.table, Priority: int32(prefix.Bits()), Match: packet.Match{Dst: prefix}, Action: own}
	if others := m.others[prefix]; len(others) > 0 && (own == nil || others[0].rank() <= int64(m.state.metric)) {
		var tied []*network.Action
		for _, r := range others {
			if r.rank() == others[0].rank() {
				tied = append(tied, m.actionOf(r))
			}
		}
		if own != nil && others[0].rank() == int64(m.state.metric) {
			tied = append(tied, own)
		}
		rule.Action, rule.Label = anyOf(tied...), others[0]
	}
	if rule.Action != nil && slices.ContainsFunc(m.wideLocal, func(p netip.Prefix) bool { return p.Bits() < prefix.Bits() && p.Overlaps(prefix) }) {
		rule.Action = anyOf(rule.Action, drop)
	}
	return rule
}

func unknown(format string, args ...any) *network.Action {
	return &network.Action{Verb: network.Unknown, Reason: fmt.Sprintf(format, args...)}
}

func (m *Model) actionOf(r *kernelRoute) *network.Action {
	switch {
	case r.opaque != "":
		return unknown("%v %s", r, r.opaque)
	case r.kind == throwing:
		return unknown("%v throws packets to other tables", r)
	case r.kind != forwarding:
		return drop
	}
	return m.forward(r.hops, r.connected)
}

// forward shares actions, for a large table has few that differ.
func (m *Model) forward(hops []hop, connected bool) *network.Action {
	if len(hops) == 0 {
		return drop
	}
	key := appendHops(make([]byte, 0, 128), hops)
	if connected {
		key = append(key, 1)
	}
	if a := m.actions[string(key)]; a != nil {
		return a
	}
	const maxShared = 1 << 16
	if len(m.actions) >= maxShared {
		clear(m.actions)
	}
	branches := make([]*network.Action, len(hops))
	for i, h := range hops {
		if branches[i] = m.send(h, connected); len(hops) > 1 && h.weight > 1 {
			branches[i].Weight = uint32(h.weight)
		}
	}
	m.actions[string(key)] = anyOf(branches...)
	return m.actions[string(key)]
}

// send returns a new action for one next hop.
func (m *Model) send(h hop, connected bool) *network.Action {
	l := m.state.links[h.link]
	switch {
	case l == nil:
		return unknown("a route uses an interface that came while it was being read")
	case l.loopback:
		return &network.Action{Verb: network.Miss}
	}
	port, ok := m.portOf[l.name]
	if !ok {
		if m.wraps(l) {
			return unknown("a route uses %s, which holds a port and is not modelled", l.name)
		}
		// The name cannot be that of a port of the network file that stands for another interface.
		port = m.topology.AddPort(m.node, "dev "+l.name)
		m.topology.MarkExternal(port)
	}
	out := &network.Action{Verb: network.Output, Port: port}
	switch {
	case h.gateway.IsValid() && len(m.topology.Port(port).Peers) > 1:
		return unknown("which of the neighbours at %s is the gateway %v is not known", l.name, h.gateway)
	case h.gateway.IsValid() || l.direct || !m.facesDevices(port):
		return out
	case connected:
		// A neighbour takes such a packet only if it has the address, so two of them never pass it to and fro.
		out.SkipArrival = true
		return out
	}
	return anyOf(out, miss) // it gets there only if the neighbour answers for the destination
}

// wraps reports whether an interface is the bridge, bond or VRF of a port.
func (m *Model) wraps(l *link) bool {
	for name := range m.portOf {
		if member := m.named[name]; member != nil && member.master == l.index {
			return true
		}
	}
	return false
}

func (m *Model) facesDevices(port network.Port) bool {
	peers := m.topology.Port(port).Peers
	return len(peers) > 0 && !slices.ContainsFunc(peers, func(p network.Port) bool { return m.topology.Node(m.topology.Port(p).Node).Host })
}

func (m *Model) sortedPorts() []network.Port { return slices.Sorted(maps.Keys(m.ports)) }

// Up says of each port whether its interface is there, up, and has a carrier. It may be called at any time.
func (m *Model) Up(s *State) map[network.Port]bool {
	up := map[network.Port]bool{}
	for port := range m.ports {
		up[port] = false
	}
	for _, l := range s.links {
		if port, ok := m.portOf[l.name]; ok {
			up[port] = l.up && l.carrier
		}
	}
	return up
}

func (m *Model) routeOf(prefix netip.Prefix, hops []hop) Route {
	route := Route{Prefix: prefix}
	for _, h := range hops {
		if l := m.state.links[h.link]; l != nil {
			route.NextHops = append(route.NextHops, NextHop{Gateway: h.gateway, Interface: l.name, Weight: h.weight})
		}
	}
	return route
}

// Ours returns our routes as they were read.
func (m *Model) Ours() (routes []Route) {
	for prefix, r := range m.ours {
		if route := m.routeOf(prefix, slices.Concat(r.hops, r.idle)); r.opaque == "" && (len(route.NextHops) > 0 || r.kind == discarding) {
			routes = append(routes, route)
		}
	}
	return routes
}

// Others returns the best route of other owners for each prefix, without the next hops that cannot carry packets.
func (m *Model) Others() (routes []Route) {
	for prefix, ranked := range m.others {
		live := slices.DeleteFunc(slices.Clone(ranked[0].hops), func(h hop) bool {
			l := m.state.links[h.link]
			return l == nil || !l.carrier
		})
		routes = append(routes, m.routeOf(prefix, live))
	}
	return routes
}

// LiveInterfaces returns the names of all interfaces that are up and have a carrier.
func (m *Model) LiveInterfaces() (names []string) {
	for name, l := range m.named {
		if l.up && l.carrier {
			names = append(names, name)
		}
	}
	return names
}
