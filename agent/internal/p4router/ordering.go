package p4router

import (
	"context"
	"maps"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/linuxdev"
	"github.com/interlock-net/interlock/agent/internal/p4front"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// proposeDeferred asks nobody's standing: a Write that was acknowledged outlives its primary.
func (r *router) proposeDeferred(request *p4v1.WriteRequest) (admission.Proposal, error) {
	_, translate := r.translator(request)
	return admission.Proposal{Translate: translate, Target: r.device}, nil
}

// amended returns what routes will be after the deferred updates.
func (r *router) amended(routes []linuxfib.Route, deferred []*p4v1.Update) []linuxfib.Route {
	if len(deferred) == 0 {
		return routes
	}
	changed, put := map[netip.Prefix]bool{}, map[netip.Prefix]linuxfib.Route{}
	for _, u := range deferred {
		a := r.decode(u)
		if changed[a.route.Prefix], put[a.route.Prefix] = true, a.route; a.kind == p4v1.Update_DELETE || a.invalid != nil {
			delete(put, a.route.Prefix)
		}
	}
	return slices.AppendSeq(slices.DeleteFunc(routes, func(route linuxfib.Route) bool { return changed[route.Prefix] }), maps.Values(put))
}

func (r *router) Goal(writes []*p4v1.WriteRequest) admission.Goal {
	tables := p4front.Tables{
		Name: r.device.Name(), Program: routerp4.Program(),
		Held: func(e *p4v1.Entity) (*p4v1.Entity, error) {
			if route, ok := r.device.Route(routerp4.Prefix(e.GetTableEntry())); ok {
				return r.entity(route), nil
			}
			return nil, nil
		},
		Entry: func(e *p4v1.Entity) (admission.Entry, error) {
			a := r.decode(&p4v1.Update{Type: p4v1.Update_MODIFY, Entity: e})
			return linuxdev.EntryOf(a.route), a.invalid
		},
	}
	return admission.Goal{Device: r.device.Device, Moves: func(context.Context) ([]admission.Move, error) {
		for _, w := range writes {
			if err := r.mayWrite(w); err != nil {
				return nil, err
			}
		}
		return tables.Moves(writes)
	}}
}
