package invariant

import (
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

func init() { Register("next-hop-change", newNextHop) }

// nextHop objects to each change that gives a packet other next hops at one of the devices.
type nextHop struct {
	devices []network.Node
	// newRoutes also objects if the packet had no next hop.
	newRoutes bool
}

func newNextHop(s Settings) (policy.Invariant, error) {
	return &nextHop{devices: devicesOf(s, "devices"), newRoutes: s.Has("new-routes") && s.Bool("new-routes")}, nil
}

// settled is a state once its changes have drained, so that a change is reported when it is made and not again.
type settled struct{ flow.State }

func (s settled) Matching(t network.Table, in network.Port, p packet.Packet) []network.Rule {
	rules := slices.Clone(s.State.Matching(t, in, p))
	for i := range rules {
		rules[i].Former = nil
	}
	return rules
}

func (n *nextHop) Check(view policy.View) ([]policy.Breach, error) {
	devices := n.concerned(view)
	if len(devices) == 0 {
		return nil, nil
	}
	classes, err := view.Affected()
	var breaches []policy.Breach
	for _, class := range classes {
		before, after := flow.NewGraph(settled{view.Previous()}, class.Packet), flow.NewGraph(settled{view.Now()}, class.Packet)
		for _, device := range devices {
			if b, changed := n.compare(before, after, device); changed {
				b.Class = class
				breaches = append(breaches, b)
			}
		}
	}
	return breaches, err
}

// concerned returns the watched devices that the changes touch. A port or a device that fails may touch any.
func (n *nextHop) concerned(view policy.View) []network.Node {
	changes, _ := view.Changes()
	var devices []network.Node
	for _, c := range changes {
		if !changesRule(c) {
			return n.devices
		}
		device := view.Now().Topology().Table(c.Rule.Table).Device
		if slices.Contains(n.devices, device) && !slices.Contains(devices, device) {
			devices = append(devices, device)
		}
	}
	return devices
}

func (n *nextHop) compare(before, after *flow.Graph, device network.Node) (policy.Breach, bool) {
	node, ports := after.State().Topology().Node(device), []network.Port{network.NoPort}
	if before.State().SeesArrival(device) || after.State().SeesArrival(device) {
		ports = append(ports, node.Ports...)
	}
	for _, in := range ports {
		start := after.Start(device, in)
		was, is := nextHops(before, before.Start(device, in)), nextHops(after, start)
		if was.equal(is) || !n.newRoutes && was.String() == nowhere {
			continue
		}
		way, ok := is.besides(was)
		if !ok {
			way, _ = is.besides(nil)
		}
		return policy.Breach{
			Subject:   node.Name,
			Reason:    fmt.Sprintf("%s sent it %s, and now sends it %s", node.Name, was, is),
			Path:      onward(after, start, in, is[way]),
			Undecided: was[unknown] != nil || is[unknown] != nil,
		}, true
	}
	return policy.Breach{}, false
}
