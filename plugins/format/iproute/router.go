package iproute

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

// router is one Linux machine.
type router struct {
	routed.Router
	objects map[uint32]*nexthopJSON
	tables  map[string][]route
	// allTables is true if the routes were listed with `table all`, so that an absent table is empty.
	allTables bool
	// vrfs gives the interfaces of each VRF, by its table.
	vrfs       map[string][]string
	vrfDevices map[string]bool
	// rules holds the policy rules of IPv4 and of IPv6, and nil where they were not listed.
	rules [2][]ruleJSON
}

func newRouter(d *dump) (*router, error) {
	r := &router{
		Router:  routed.Router{Name: d.name, Pos: d.pos},
		objects: map[uint32]*nexthopJSON{}, tables: map[string][]route{}, vrfs: map[string][]string{}, vrfDevices: map[string]bool{},
	}
	for _, object := range d.nexthops {
		r.objects[object.ID] = object
	}
	if err := r.readLinks(d.links); err != nil {
		return nil, err
	}
	if !d.hasRoutes {
		r.Missing = "its routes are not given"
		return r, nil
	}
	type listing struct {
		table string
		ipv4  bool
	}
	files := map[listing]string{}
	for i, j := range d.routes {
		// A full table is too large to hold in both forms.
		d.routes[i] = nil
		if j.Family.lower() == "mpls" {
			return nil, j.pos.Errorf("MPLS routes are not read").WithFix("list only the IPv4 and IPv6 routes")
		}
		rt, err := r.readRoute(j)
		if err != nil {
			return nil, err
		}
		table := tableName(j.Table)
		key := listing{table, rt.Prefix.Addr().Is4()}
		if files[key] = cmp.Or(files[key], j.pos.File); files[key] != j.pos.File {
			return nil, j.pos.Errorf("%s also lists table %s of %s", files[key], table, r.Name).WithFix("keep one, or name the routers apart")
		}
		r.learnAddresses(j, rt)
		if len(rt.Hops) > 0 {
			r.tables[table] = append(r.tables[table], rt)
			r.allTables = r.allTables || table == localTable
		}
	}
	if !r.allTables {
		for _, a := range r.Addresses() {
			r.tables[localTable] = append(r.tables[localTable], route{Route: routed.Route{Prefix: routed.Single(a), Hops: []routed.Hop{routed.Local}}})
		}
	}
	if err := r.sortRules(d.ruleLists); err != nil {
		return nil, err
	}
	if r.needsRules() {
		r.Tables = []string{rulesTable}
	}
	return r, nil
}

func (r *router) readLinks(links []*linkJSON) error {
	for _, link := range links {
		iface := string(link.Ifname)
		if link.Linkinfo.Kind == "vrf" {
			table := tableName(link.Linkinfo.Data.Table)
			r.vrfs[table] = append(r.vrfs[table], iface)
			r.vrfDevices[string(link.Master)] = true
		}
		for _, info := range link.Addresses {
			if info.Local == "" {
				continue
			}
			a, err := netip.ParseAddr(string(info.Local))
			if err != nil {
				return link.pos.Errorf("%q, on %s, is not an address", info.Local, iface)
			}
			r.AddAddress(iface, a.WithZone(""))
			// A point-to-point link gives the far end's address, and the length is then about that.
			if peer, err := netip.ParseAddr(string(info.Address)); err == nil {
				a = peer
			}
			if subnet := netip.PrefixFrom(a, info.Prefixlen); subnet.IsValid() && iface != "lo" {
				r.AddSubnet(iface, subnet)
			}
		}
	}
	return nil
}

func (r *router) learnAddresses(j *routeJSON, rt route) {
	iface := string(j.Dev)
	r.Families[packet.FamilyOf(rt.Prefix.Addr())] = true
	if kind := j.Type.lower(); (kind == "local" || kind == "2") && rt.Prefix.IsSingleIP() {
		r.AddAddress(iface, rt.Prefix.Addr())
	}
	source, err := netip.ParseAddr(string(j.Prefsrc))
	direct := rt.unicast && iface != "" && iface != "lo" && j.Gateway == "" && j.Via.Host == ""
	if direct && (j.Protocol.lower() == "kernel" || j.Protocol == "2" || (rt.Prefix.Contains(source) && rt.Prefix.Bits() > 0)) {
		r.AddSubnet(iface, rt.Prefix)
	} else {
		iface = ""
	}
	if err == nil {
		r.AddAddress(iface, source.WithZone(""))
	}
}

// addRoutes fills the router's tables, all but the rules.
func (r *router) addRoutes(b *routed.Builder) {
	if !r.needsRules() {
		// The kernel itself keeps these two in one trie until a rule is added.
		main := b.TableOf(&r.Router, network.DefaultTable)
		local := map[netip.Prefix]bool{}
		for _, rt := range r.tables[localTable] {
			local[rt.Prefix] = true
		}
		others := slices.DeleteFunc(r.tables[mainTable], func(rt route) bool { return local[rt.Prefix] })
		b.AddRoutes(&r.Router, main, plain(chosen(append(others, r.tables[localTable]...)), nil, -1))
		for family := range r.rules {
			if r.rules[family] == nil {
				r.doubtOtherTables(b, network.Rule{Table: main, Priority: math.MaxInt32}, packet.Family(family))
			}
		}
		return
	}
	for _, name := range slices.Sorted(maps.Keys(r.tables)) {
		r.addTable(b, name, -1)
	}
	for _, rules := range r.rules {
		for _, rule := range rules {
			if rule.Suppress != nil {
				r.addTable(b, tableName(rule.Table), *rule.Suppress)
			}
		}
	}
}

// plain returns the routes, with onward in place of those that throw and of unicast ones no longer than suppress.
func plain(routes []route, onward *network.Action, suppress int) []routed.Route {
	all := make([]routed.Route, len(routes))
	for i, rt := range routes {
		if all[i] = rt.Route; onward != nil && (rt.throws || (rt.unicast && rt.Prefix.Bits() <= suppress)) {
			all[i].Hops = []routed.Hop{{Action: onward}}
		}
	}
	return all
}

// doubtOtherTables adds a rule like the given one for each destination of a table that unknown rules may consult.
func (r *router) doubtOtherTables(b *routed.Builder, like network.Rule, family packet.Family) {
	seen := map[netip.Prefix]bool{}
	for _, name := range slices.Sorted(maps.Keys(r.tables)) {
		if name == localTable || name == mainTable || name == defaultTable || r.vrfs[name] != nil {
			continue
		}
		like.Action = routed.Unknown("table %s also has a route for it, and VRFs and policy rules are not modelled "+
			"without the output of `ip -json rule` and `ip -json -details link`", name)
		for _, rt := range r.tables[name] {
			if packet.FamilyOf(rt.Prefix.Addr()) == family && !seen[rt.Prefix] {
				seen[rt.Prefix], like.Match.Dst = true, rt.Prefix
				b.Rules = append(b.Rules, like)
			}
		}
	}
}
