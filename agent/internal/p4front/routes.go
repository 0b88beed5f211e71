package p4front

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/bgp"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Router is a switch as a table of routes. Its own are the entries of the routing table that match a prefix
// and forward to its next hops. One goroutine calls it.
type Router struct {
	*device
	// actions holds the action of each next hop, and connected what stands for their subnets.
	actions   map[bgp.NextHop]*network.Action
	connected []bgp.Route
	up        map[string]bool

	mu sync.Mutex // taken after the gate's lock
	// own is nil while the switch has no pipeline.
	own map[netip.Prefix][]bgp.NextHop
	// translated is set from an Update until Record, and overtaken by a read in that time, which may be newer than the record.
	translated, overtaken bool
	onRead                []func()
}

// Router returns the router of a node, or nil if it is not of this front. The gate must not have started.
func (f *Front) Router(t *network.Topology, node network.Node, hops []config.NextHop) (*Router, error) {
	r := &Router{actions: map[bgp.NextHop]*network.Action{}, up: map[string]bool{}}
	for _, d := range f.devices {
		if d.Node == node {
			r.device = d
		}
	}
	if r.device == nil {
		return nil, nil
	}
	var names []string
	for _, port := range t.Node(node).Ports {
		names = append(names, t.Port(port).Name)
	}
	for _, h := range hops {
		port, found := t.FindPort(node, h.Port)
		if !found {
			return nil, h.Pos.Unknown("port", h.Port, names)
		}
		action := network.Forward(port)
		if h.MAC != nil {
			var mac uint64
			for _, b := range h.MAC {
				mac = mac<<8 | uint64(b)
			}
			action.Edits = []network.Edit{network.SetField(packet.EthDst, packet.Uint(mac))}
		}
		hop := bgp.NextHop{Gateway: h.Address.WithZone(""), Interface: h.Address.Zone()}
		if hop.Interface == "" {
			hop.Interface = h.Port
			r.connected = append(r.connected, bgp.Route{
				Prefix: netip.PrefixFrom(hop.Gateway, hop.Gateway.BitLen()), NextHops: []bgp.NextHop{{Interface: h.Port}},
			})
		}
		r.actions[hop], r.up[hop.Interface] = action, true
	}
	r.afterRead = r.load
	return r, nil
}

func (d *device) readAndTell(ctx context.Context) (func() []network.Rule, error) {
	rules, err := d.read(ctx)
	if err != nil || d.afterRead == nil {
		return rules, err
	}
	return func() []network.Rule {
		held := rules()
		d.afterRead(held)
		return held
	}, nil
}

// encode returns the canonical entry of a route. A table that has no groups gets the first next hop alone.
func (r *Router) encode(route bgp.Route) (*p4v1.Entity, error) {
	if r.program == nil {
		return nil, errors.New("the switch has no pipeline")
	}
	table, _, found := r.program.Routing()
	if !found {
		return nil, errors.New("no table of the switch chooses a port by destination")
	}
	rule := network.Rule{Table: table, Priority: int32(route.Prefix.Bits()) + 1, Match: packet.Match{Dst: route.Prefix}}
	var branches []*network.Action
	for _, hop := range route.NextHops {
		if r.actions[hop] == nil {
			return nil, fmt.Errorf("%v is not among the next-hops of the switch", hop.Gateway)
		}
		branches = append(branches, r.actions[hop])
	}
	if len(branches) > 1 {
		rule.Action = &network.Action{Verb: network.Any, Branches: branches}
		if e, err := r.program.Encode(rule); err == nil {
			return canonical(r.checker, e), nil
		}
	}
	if len(branches) > 0 {
		rule.Action = branches[0]
	}
	e, err := r.program.Encode(rule)
	if err != nil {
		return nil, err
	}
	return canonical(r.checker, e), nil
}

// calls returns the actions of an entry, each in a form that can be compared.
func calls(e *p4v1.Entity) (each []string) {
	a := e.GetTableEntry().GetAction()
	actions := []*p4v1.Action{a.GetAction()}
	if set := a.GetActionProfileActionSet(); set != nil {
		actions = nil
		for _, member := range set.GetActionProfileActions() {
			actions = append(actions, member.GetAction())
		}
	}
	for _, action := range actions {
		encoded, _ := proto.MarshalOptions{Deterministic: true}.Marshal(action) // it has no text that could be bad
		each = append(each, string(encoded))
	}
	return each
}

var defaultRoutes = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// load finds our routes among the rules that were read.
func (r *Router) load(rules []network.Rule) {
	var own map[netip.Prefix][]bgp.NextHop
	if r.program != nil {
		own = map[netip.Prefix][]bgp.NextHop{}
	}
	hopOf := map[string]bgp.NextHop{}
	for hop := range r.actions {
		for _, prefix := range defaultRoutes {
			if e, err := r.encode(bgp.Route{Prefix: prefix, NextHops: []bgp.NextHop{hop}}); err == nil {
				hopOf[calls(e)[0]] = hop
			}
		}
	}
	for _, rule := range rules {
		if route, ours := r.decode(rule, hopOf); ours {
			own[route.Prefix] = route.NextHops
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.own, r.overtaken = own, r.translated
	for _, f := range r.onRead {
		f()
	}
}

func (r *Router) decode(rule network.Rule, hopOf map[string]bgp.NextHop) (route bgp.Route, ours bool) {
	source := r.program.Source(rule)
	if source == nil || source.GetTableEntry().GetIsDefaultAction() {
		return route, false
	}
	if own, covered := r.Beneath(keyText(entry.KeyOf(source))); covered {
		if source = new(p4v1.Entity); len(own) == 0 || proto.Unmarshal(own, source) != nil {
			return route, false
		}
	}
	for _, call := range calls(source) {
		hop, known := hopOf[call]
		if !known {
			return route, false
		}
		route.NextHops = append(route.NextHops, hop)
	}
	for _, route.Prefix = range slices.Concat([]netip.Prefix{rule.Match.Dst}, defaultRoutes) {
		if e, err := r.encode(route); err == nil && route.Prefix.IsValid() && entry.KeyOf(e) == entry.KeyOf(source) {
			return route, len(route.NextHops) > 0
		}
	}
	return route, false
}

// Update implements bgpfront.Router.
func (r *Router) Update(route bgp.Route) admission.Update {
	r.mu.Lock()
	defer r.mu.Unlock()
	u := &p4v1.Update{Type: p4v1.Update_INSERT}
	if len(route.NextHops) == 0 {
		u.Type = p4v1.Update_DELETE
	} else if r.own[route.Prefix] != nil {
		u.Type = p4v1.Update_MODIFY
	}
	var err error
	if u.Entity, err = r.encode(route); err != nil {
		return admission.Update{Invalid: err}
	}
	update := r.translate(u)
	if update.Wire, err = proto.Marshal(u); err != nil {
		return admission.Update{Invalid: err}
	}
	r.translated = true
	return update
}

// Install implements [dataplane.Target].
func (r *Router) Install(ctx context.Context, batch dataplane.Batch) ([]error, error) {
	return r.ownTarget().Install(ctx, batch)
}

// Record implements bgpfront.Router.
func (r *Router) Record(installed []bgp.Route) {
	r.mu.Lock()
	for _, route := range installed {
		if len(route.NextHops) == 0 {
			delete(r.own, route.Prefix)
		} else if r.own != nil {
			r.own[route.Prefix] = route.NextHops
		}
	}
	overtaken := r.overtaken && len(installed) > 0
	r.translated, r.overtaken = false, false
	r.mu.Unlock()
	if overtaken {
		r.Doubt("it was read while routes were being installed")
	}
}

// Table implements bgpfront.Router.
func (r *Router) Table() (bgp.Table, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own == nil {
		return bgp.Table{}, errors.New("no pipeline has been read from the switch")
	}
	table := bgp.Table{Others: r.connected, Up: maps.Clone(r.up)}
	for prefix, hops := range r.own {
		table.Own = append(table.Own, bgp.Route{Prefix: prefix, NextHops: hops})
	}
	return table, nil
}

// OnRead implements bgpfront.Router.
func (r *Router) OnRead(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.onRead = append(r.onRead, f)
}
