package reroute

import (
	"math"
	"net/netip"
	"slices"
	"strconv"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// Read reads an instance in the JSON of the update-synthesis benchmarks from Aalborg University: one flow's
// initial and final next hops, and its properties. Switches are named by their numbers.
func Read(root *yamlfile.Node) (*Problem, error) {
	if err := root.Object("Initial_routing", "Final_routing", "Properties"); err != nil {
		return nil, err
	}
	r := reader{Problem: NewProblem()}
	r.dst = r.AddFlow()
	r.Old.Rules = r.routing(r.require(root, "Initial_routing"))
	r.New.Rules = r.routing(r.require(root, "Final_routing"))
	if properties := r.require(root, "Properties"); r.err == nil {
		r.properties(properties)
	}
	if r.err != nil {
		return nil, r.err
	}
	return r.Problem, nil
}

// reader keeps its first error, and does no harm after it.
type reader struct {
	*Problem
	dst netip.Prefix
	err error
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *reader) require(n *yamlfile.Node, key string) *yamlfile.Node {
	if r.err != nil {
		return nil
	}
	value, err := n.Require(key)
	r.fail(err)
	return value
}

func (r *reader) name(n *yamlfile.Node) string {
	if r.err != nil {
		return "0"
	}
	number, err := n.Uint(math.MaxUint32)
	r.fail(err)
	return strconv.FormatUint(number, 10)
}

// known returns a switch that one of the routings has.
func (r *reader) known(n *yamlfile.Node) []network.Node {
	name := r.name(n)
	node, ok := r.Old.FindNode(name)
	if !ok && r.err == nil {
		r.err = n.Errorf("switch %s is in neither routing", name)
	}
	return []network.Node{node}
}

func (r *reader) routing(n *yamlfile.Node) (rules []network.Rule) {
	entries, err := n.Items()
	r.fail(err)
	routed := map[string]*yamlfile.Node{}
	for _, entry := range entries {
		pair := entry.OneOrMore()
		if len(pair) != 2 {
			r.fail(entry.Errorf("this is not a switch and its next hop").WithFix("write [1, 2]"))
			break
		}
		from, to := r.name(pair[0]), r.name(pair[1])
		if first := routed[from]; first != nil {
			r.fail(entry.Errorf("switch %s has a next hop already, on line %d", from, first.Line))
		}
		routed[from], rules = entry, append(rules, r.Route(r.dst, from, to))
	}
	return rules
}

func (r *reader) properties(n *yamlfile.Node) {
	r.fail(n.Object("Reachability", "LoopFreedom", "Waypoint", "ServiceChain", "MultiAlternativeWaypoint"))
	reach := r.require(n, "Reachability")
	r.fail(reach.Object("startNode", "finalNode"))
	base := policy.Policy{
		Name: "Reachability", From: r.known(r.require(reach, "startNode")), To: r.known(r.require(reach, "finalNode")),
		Match: packet.Match{Dst: r.dst},
	}
	if r.err == nil && base.From[0] == base.To[0] {
		r.err = reach.Errorf("startNode and finalNode are the same")
	}
	r.Policies = []policy.Policy{base}
	// waypoints also checks that a property is about the same packet.
	waypoints := func(key string) (nodes []network.Node) {
		property := n.Get(key)
		r.fail(property.Object("startNode", "finalNode", "waypoint"))
		for i, end := range []*yamlfile.Node{property.Get("startNode"), property.Get("finalNode")} {
			if end != nil && r.known(end)[0] != slices.Concat(base.From, base.To)[i] {
				r.fail(end.Errorf("%s must have the same ends as Reachability", key))
			}
		}
		for _, waypoint := range property.Get("waypoint").OneOrMore() {
			nodes = append(nodes, r.Node(r.name(waypoint)))
		}
		return nodes
	}
	via := func(name string, waypoints ...[]network.Node) {
		p := base
		if p.Name, p.Via = name, waypoints; len(waypoints) > 0 && len(waypoints[0]) > 0 {
			r.Policies = append(r.Policies, p)
		}
	}
	// A packet that arrives has not looped.
	waypoints("LoopFreedom")
	for _, waypoint := range slices.Compact(slices.Sorted(slices.Values(waypoints("Waypoint")))) {
		via("Waypoint "+r.Old.Node(waypoint).Name, []network.Node{waypoint})
	}
	via("ServiceChain", slices.Collect(slices.Chunk(slices.Compact(waypoints("ServiceChain")), 1))...)
	via("MultiAlternativeWaypoint", waypoints("MultiAlternativeWaypoint"))
}
