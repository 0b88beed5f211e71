package routed

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

// localPort is where packets for a router itself leave the network.
const localPort = "local"

// End is an interface of a router.
type End struct {
	Router    *Router
	Interface string
}

// Builder makes a network of routers. Give it the cables, then all the routes, and only then ask for [Builder.Ports].
type Builder struct {
	format.Document
	// Leave, if set, may put something before the action that sends a packet out of an interface.
	Leave func(at End, output *network.Action) *network.Action

	routers   []*Router
	owners    map[netip.Addr][]*Router
	addresses []netip.Addr
	cables    map[End]End
	ports     map[End][]network.Port
	links     map[[2]End]network.Port
	hops      map[hopKey]*network.Action
	outputs   map[network.Port]*network.Action
}

// NewBuilder adds a node for each router.
func NewBuilder(routers []*Router) (*Builder, error) {
	b := &Builder{
		routers: routers, owners: map[netip.Addr][]*Router{}, cables: map[End]End{}, ports: map[End][]network.Port{},
		links: map[[2]End]network.Port{}, hops: map[hopKey]*network.Action{}, outputs: map[network.Port]*network.Action{},
	}
	b.Topology = network.NewTopology()
	var missing []string
	for _, r := range routers {
		var err error
		if r.Host {
			r.node, err = b.AddHost(r.Name, r.HostAddresses...)
		} else {
			r.node, err = b.AddDevice(r.Name, r.Tables...)
		}
		if err != nil {
			return nil, r.Pos.Wrap(err)
		}
		if r.Missing != "" {
			missing = append(missing, r.Name)
			b.Rules = append(b.Rules, network.Rule{Table: b.Node(r.node).Tables[0], Priority: math.MaxInt32, Action: Unknown("%s", r.Missing)})
		}
		for a := range r.addresses {
			if b.owners[a] == nil {
				b.addresses = append(b.addresses, a)
			}
			b.owners[a] = append(b.owners[a], r)
		}
	}
	slices.SortFunc(b.addresses, netip.Addr.Compare)
	if len(missing) > 0 {
		b.Notes = append(b.Notes, "There is no forwarding table for "+sniff.List(missing)+", so what happens to packets there is undecided.")
	}
	return b, nil
}

// Finish returns the network.
func (b *Builder) Finish() *format.Document {
	if len(b.routers) > 1 && len(b.cables) == 0 {
		b.Notes = append(b.Notes, fmt.Sprintf("Links were inferred from the routers' addresses: %d found. "+
			"A packet for any other next hop leaves the network.", len(b.links)/2))
	}
	doc := b.Document
	return &doc
}

// TableOf returns the named table of a router, adding it if need be.
func (b *Builder) TableOf(r *Router, name string) network.Table { return b.AddTable(r.node, name) }

// Cable joins two interfaces, neither of which has a cable yet.
func (b *Builder) Cable(x, y End) {
	b.cables[x], b.cables[y] = y, x
	b.Link(b.port(x), b.port(y))
}

// Ports returns every port by which packets arrive on an interface.
func (b *Builder) Ports(at End) []network.Port {
	b.port(at)
	return slices.Sorted(slices.Values(b.ports[at]))
}

// AllPorts returns every port of a router.
func (b *Builder) AllPorts(r *Router) []network.Port { return slices.Clone(b.Node(r.node).Ports) }

// port returns the port that has the interface's own name. Without a cable it leads out of the network.
func (b *Builder) port(at End) network.Port {
	p := b.AddPort(at.Router.node, at.Interface)
	if !slices.Contains(b.ports[at], p) {
		b.ports[at] = append(b.ports[at], p)
		if _, cabled := b.cables[at]; !cabled {
			b.MarkExternal(p)
		}
	}
	return p
}

// link returns the port of from that leads to one neighbour. An interface has one for each,
// because a port with several peers would copy packets to them all.
func (b *Builder) link(from, to End) network.Port {
	if p, ok := b.links[[2]End{from, to}]; ok {
		return p
	}
	side := func(near, far End) network.Port {
		name := near.Interface + "@" + far.Router.Name
		for {
			if _, taken := b.FindPort(near.Router.node, name); !taken {
				break
			}
			name += "/" + far.Interface
		}
		p := b.AddPort(near.Router.node, name)
		b.ports[near] = append(b.ports[near], p)
		b.links[[2]End{near, far}] = p
		return p
	}
	p := side(from, to)
	b.Link(p, side(to, from))
	return p
}

func (b *Builder) output(at End, p network.Port) *network.Action {
	a, ok := b.outputs[p]
	if !ok {
		if a = network.Forward(p); b.Leave != nil {
			a = b.Leave(at, a)
		}
		b.outputs[p] = a
	}
	return a
}

// AddRoutes fills a table. No two routes may have the same prefix, terms and rank.
func (b *Builder) AddRoutes(r *Router, table network.Table, routes []Route) {
	// With ranks, the priority cannot be the plain length: each rank takes two steps, the second for neighbours.
	scale := int32(1)
	if slices.ContainsFunc(routes, func(route Route) bool { return route.Rank > 0 }) {
		scale = 2 << 8
	}
	var present map[netip.Prefix]bool
	isLongest := func(route Route, a netip.Addr) bool {
		if present == nil {
			present = make(map[netip.Prefix]bool, len(routes))
			for _, other := range routes {
				present[other.Prefix] = true
			}
		}
		for bits := route.Prefix.Bits() + 1; bits <= a.BitLen(); bits++ {
			if present[netip.PrefixFrom(a, bits).Masked()] {
				return false
			}
		}
		return true
	}
	b.Rules = slices.Grow(b.Rules, len(routes))
	for _, route := range routes {
		rule := network.Rule{
			Table: table, Priority: int32(route.Prefix.Bits())*scale + 2*int32(route.Rank),
			Match: packet.Match{Dst: route.Prefix, Terms: route.Terms}, Action: b.action(r, route.Prefix, route.Hops),
		}
		b.Rules = append(b.Rules, rule)
		for _, a := range b.neighboursIn(r, route) {
			narrow := rule
			narrow.Match.Dst, narrow.Priority = Single(a), rule.Priority+1
			if scale == 1 {
				if narrow.Priority = int32(a.BitLen()); !isLongest(route, a) {
					continue
				}
			}
			narrow.Action = b.action(r, narrow.Match.Dst, route.Hops)
			b.Rules = append(b.Rules, narrow)
		}
	}
}

// neighboursIn returns the addresses of other routers within a route to an attached subnet.
func (b *Builder) neighboursIn(r *Router, route Route) []netip.Addr {
	attached := func(h Hop) bool {
		return h.Action == nil && !h.Local && !h.Down && !h.Gateway.IsValid() && r.onLink(h.Interface, route.Prefix)
	}
	if route.Prefix.IsSingleIP() || !slices.ContainsFunc(route.Hops, attached) {
		return nil
	}
	return b.othersAddresses(r, route.Prefix)
}

func (b *Builder) othersAddresses(r *Router, within netip.Prefix) []netip.Addr {
	var found []netip.Addr
	first, _ := slices.BinarySearchFunc(b.addresses, within.Addr(), netip.Addr.Compare)
	for _, a := range b.addresses[first:] {
		if !within.Contains(a) {
			break
		}
		if _, own := r.addresses[a]; !own {
			found = append(found, a)
		}
	}
	return found
}

func (b *Builder) action(r *Router, dst netip.Prefix, hops []Hop) *network.Action {
	if len(hops) == 1 {
		return b.hop(r, dst, hops[0])
	}
	choice := &network.Action{Verb: network.Any}
	for _, h := range hops {
		branch := *b.hop(r, dst, h)
		if h.Weight > 1 {
			branch.Weight = h.Weight
		}
		choice.Branches = append(choice.Branches, &branch)
	}
	return choice
}
