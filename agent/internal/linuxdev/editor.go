package linuxdev

import (
	"encoding/json"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/engine/network"
)

// editor is the [admission.Editor] of a device. Its entries are routes in JSON.
type editor struct{ d *Device }

// storedRoute and storedHop are a stored format, which must not change with [linuxfib.Route].
type storedRoute struct {
	Prefix   netip.Prefix `json:"prefix"`
	NextHops []storedHop  `json:"next_hops,omitempty"`
}

type storedHop struct {
	Gateway   netip.Addr `json:"gateway,omitzero"`
	Interface string     `json:"interface,omitempty"`
	Weight    uint16     `json:"weight,omitempty"`
}

// EntryOf returns a route as the editor of a device takes it.
func EntryOf(r linuxfib.Route) admission.Entry {
	stored := storedRoute{Prefix: r.Prefix}
	for _, h := range r.NextHops {
		stored.NextHops = append(stored.NextHops, storedHop{h.Gateway, h.Interface, h.Weight})
	}
	e, _ := json.Marshal(stored) // nothing in it can fail
	return e
}

func routeOf(e admission.Entry) (linuxfib.Route, error) {
	var stored storedRoute
	err := json.Unmarshal(e, &stored)
	r := linuxfib.Route{Prefix: stored.Prefix}
	for _, h := range stored.NextHops {
		r.NextHops = append(r.NextHops, linuxfib.NextHop{Gateway: h.Gateway, Interface: h.Interface, Weight: h.Weight})
	}
	return r, err
}

func (e editor) Routing() (table network.Table, destinationOnly, ok bool) {
	return e.d.options.Model.Table(), true, true
}

func (e editor) Encode(rule network.Rule, _ []*network.Action) (admission.Entry, error) {
	rule.Priority = int32(rule.Match.Dst.Bits())
	r, err := e.d.options.Model.Route(rule)
	if err != nil {
		return nil, err
	}
	return EntryOf(r), nil
}

func (e editor) Decode(op network.Op, entry admission.Entry) admission.Update {
	switch r, err := routeOf(entry); {
	case err != nil:
		return admission.Update{Invalid: err}
	case op == network.Delete:
		return e.d.Delete(r.Prefix)
	default:
		return e.d.Put(r)
	}
}

func (e editor) Asked(u *admission.Update) (network.Op, admission.Entry, bool) {
	last := len(u.Wire) - 1
	r, deleted, err := linuxfib.Asked(u.Wire[:last])
	condition, op := Condition(u.Wire[last]), network.Put
	switch {
	case deleted:
		op = network.Delete
	case condition == IfAbsent:
		op = network.Insert
	case condition == IfPresent:
		op = network.Modify
	}
	return op, EntryOf(r), err == nil && condition != ifLost
}

func (e editor) Held(rule network.Rule) admission.Entry {
	if r, ok := e.d.installed(rule.Match.Dst); ok {
		return EntryOf(r)
	}
	return nil
}

func (e editor) Target() dataplane.Target { return e.d }

// installed returns the route that was last installed for a prefix, be it the source's or a repair's.
func (d *Device) installed(prefix netip.Prefix) (linuxfib.Route, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	hops, ok := d.intent[prefix]
	return linuxfib.Route{Prefix: prefix, NextHops: hops}, ok
}

// uncovered returns the source's own routes, given those that were installed while the overlay was watched.
func uncovered(routes []linuxfib.Route, beneath map[string]admission.Entry) []linuxfib.Route {
	if len(beneath) == 0 {
		return routes
	}
	routes = slices.DeleteFunc(routes, func(r linuxfib.Route) bool {
		_, covered := beneath[keyOf(r.Prefix)]
		return covered
	})
	for _, own := range beneath {
		if r, err := routeOf(own); err == nil {
			routes = append(routes, r)
		}
	}
	return routes
}
