package bgp

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"
)

// maxRecursion limits how many BGP routes a next hop may be resolved through.
const maxRecursion = 8

// resolver turns BGP next hops into directly connected ones, which the kernel does not do.
// A table has few distinct next hops, so each is resolved once, and all are forgotten when any may have moved.
type resolver struct {
	routes map[netip.Prefix]entry
	others *bart.Table[[]NextHop]
	up     map[string]bool

	known map[Path][]NextHop
	// lost holds the paths that could be resolved until the last change.
	lost map[Path]bool
	// remote holds the addresses whose resolution depends on BGP routes.
	remote *bart.Lite
	// outdated asks for forget, and limit is the size of known at which it is worth dropping what is unused.
	outdated bool
	limit    int
}

func (r *resolver) setTable(t Table) {
	r.others, r.up, r.outdated = new(bart.Table[[]NextHop]), t.Up, true
	for _, route := range t.Others {
		r.others.Insert(route.Prefix, route.NextHops)
	}
}

// noteChange takes the fact that BGP's paths for a prefix have changed.
func (r *resolver) noteChange(p netip.Prefix) {
	if r.remote != nil && !r.outdated && p.Bits() > 0 && r.remote.OverlapsPrefix(p) {
		r.outdated = true
	}
}

func (r *resolver) forget() {
	r.lost = map[Path]bool{}
	for path, hops := range r.known {
		r.lost[path] = len(hops) > 0
	}
	r.known, r.remote = map[Path][]NextHop{}, nil
}

// settle is called once all that is in use has been resolved again.
func (r *resolver) settle() { r.outdated, r.limit = false, 2*len(r.known)+4096 }

// resolve returns a path's next hops in order, or none if it leads nowhere.
func (r *resolver) resolve(p Path) []NextHop {
	hops, known := r.known[p]
	if !known {
		hops = inOrder(r.through(p, map[netip.Addr]bool{}, 0))
		r.known[p] = hops
		r.outdated = r.outdated || len(r.known) > r.limit
	}
	return hops
}

// through follows each address once, so that routes that lead to each other resolve to nothing.
func (r *resolver) through(p Path, seen map[netip.Addr]bool, depth int) []NextHop {
	// Of a global and a link-local next hop GoBGP keeps the first, which may be "::" or on no link of ours.
	// The neighbour's own address then stands for the second.
	neighbour := p.Neighbour.WithZone("")
	switch {
	case p.NextHop.IsUnspecified():
		return r.onLinkOf(p.Neighbour, neighbour)
	case p.NextHop.Is6() && p.NextHop.IsLinkLocalUnicast():
		return r.onLinkOf(p.Neighbour, p.NextHop)
	}
	hops := r.lookUp(p.NextHop, seen, depth)
	if len(hops) == 0 && p.Neighbour.Zone() != "" {
		return r.onLinkOf(p.Neighbour, neighbour)
	}
	return hops
}

// onLinkOf returns the gateway on the link that a neighbour is on.
func (r *resolver) onLinkOf(neighbour, gateway netip.Addr) []NextHop {
	link := neighbour.Zone()
	if link == "" {
		link = r.linkOf(neighbour)
	}
	if !r.up[link] {
		return nil
	}
	return []NextHop{{gateway, link}}
}

// linkOf returns the interface on whose subnet an address is, or "".
func (r *resolver) linkOf(a netip.Addr) string {
	if hops, _ := r.others.Lookup(a); len(hops) > 0 && !hops[0].Gateway.IsValid() {
		return hops[0].Interface
	}
	return ""
}

// lookUp takes the longest match, but never a default route: that would make every next hop reachable.
func (r *resolver) lookUp(a netip.Addr, seen map[netip.Addr]bool, depth int) []NextHop {
	other, hops, _ := r.others.LookupPrefixLPM(netip.PrefixFrom(a, a.BitLen()))
	if other.Bits() <= 0 {
		hops = nil
	}
	if len(hops) == 0 || hops[0].Gateway.IsValid() {
		if viaBGP := r.lookUpBGP(a, max(other.Bits(), 0), seen, depth); len(viaBGP) > 0 {
			return viaBGP
		}
	}
	hops = slices.DeleteFunc(slices.Clone(hops), func(h NextHop) bool { return !r.up[h.Interface] })
	for i := range hops {
		hops[i].Gateway = cmp.Or(hops[i].Gateway, a)
	}
	return hops
}

func (r *resolver) lookUpBGP(a netip.Addr, longerThan int, seen map[netip.Addr]bool, depth int) (hops []NextHop) {
	if r.remote == nil {
		r.remote = new(bart.Lite)
	}
	r.remote.Insert(netip.PrefixFrom(a, a.BitLen()))
	seen[a] = true
	for bits := a.BitLen(); bits > longerThan && len(hops) == 0 && depth < maxRecursion; bits-- {
		e := r.routes[netip.PrefixFrom(a, bits).Masked()]
		if e.session == 0 {
			hops = append(hops, e.installed...)
		}
		for _, p := range e.paths {
			if !seen[p.NextHop] {
				hops = append(hops, r.through(p, seen, depth+1)...)
			}
		}
	}
	return hops
}

// inOrder returns the distinct next hops in a fixed order, without changing its argument.
func inOrder(hops []NextHop) []NextHop {
	if len(hops) < 2 {
		return hops
	}
	return slices.Compact(slices.SortedFunc(slices.Values(hops), func(a, b NextHop) int {
		return cmp.Or(a.Gateway.Compare(b.Gateway), cmp.Compare(a.Interface, b.Interface))
	}))
}

func union(a, b []NextHop) []NextHop {
	if len(a) == 0 {
		return b
	}
	return inOrder(slices.Concat(a, b))
}

func within(part, whole []NextHop) bool {
	return !slices.ContainsFunc(part, func(h NextHop) bool { return !slices.Contains(whole, h) })
}
