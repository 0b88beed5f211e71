package bgpfront

import (
	"context"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/linuxdev"
	"github.com/interlock-net/interlock/bgp"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
)

// Linux is a Linux device as a [Router]. The device must forget the routes that the kernel drops.
type Linux struct{ *linuxdev.Device }

func (l Linux) Update(r bgp.Route) admission.Update {
	if len(r.NextHops) == 0 {
		return l.Delete(r.Prefix)
	}
	hops := make([]linuxfib.NextHop, min(len(r.NextHops), linuxfib.MaxNextHops))
	for i := range hops {
		hops[i] = linuxfib.NextHop{Gateway: r.NextHops[i].Gateway, Interface: r.NextHops[i].Interface}
	}
	return l.Put(linuxfib.Route{Prefix: r.Prefix, NextHops: hops})
}

// Offer judges with all that the kernel has announced, such as the link failure that BGP is reacting to.
func (l Linux) Offer(ctx context.Context, p admission.Proposal, terms admission.Terms) ([]error, error) {
	l.Sync()
	return l.Device.Offer(ctx, p, terms)
}

// Record has nothing to do: the device keeps its own.
func (Linux) Record([]bgp.Route) {}

func (l Linux) Table() (bgp.Table, error) {
	others, up := l.Others()
	table := bgp.Table{Own: convert(l.Routes()), Others: convert(others), Up: map[string]bool{}}
	for _, name := range up {
		table.Up[name] = true
	}
	return table, nil
}

func convert(routes []linuxfib.Route) []bgp.Route {
	converted := make([]bgp.Route, len(routes))
	for i, r := range routes {
		converted[i] = bgp.Route{Prefix: r.Prefix, NextHops: make([]bgp.NextHop, len(r.NextHops))}
		for k, h := range r.NextHops {
			converted[i].NextHops[k] = bgp.NextHop{Gateway: h.Gateway, Interface: h.Interface}
		}
	}
	return converted
}
