package demo

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/testbed"
)

// fill writes the routes one at a time, from each destination outwards, so that none leads to a black hole.
// The core drops what is addressed to the lab.
func fill(ctx context.Context, s *stage) error {
	rules := slices.Clone(s.tree.Rules)
	slices.SortStableFunc(rules, func(a, b network.Rule) int { return s.hopsLeft(a) - s.hopsLeft(b) })
	began := time.Now()
	for _, r := range rules {
		device := s.tree.Table(r.Table).Device
		if slices.Contains(s.tree.Core, device) && netip.MustParsePrefix(lab).Overlaps(r.Match.Dst) {
			r.Action = &network.Action{Verb: network.Drop}
		}
		name := s.tree.Node(device).Name
		if err := s.Clients[name].Send(ctx, testbed.Insert(testbed.RouteOf(s.tree.Topology, r))); err != nil {
			return fmt.Errorf("writing %s to %s: %w", r.Match.Dst, name, err)
		}
	}
	s.say("%d writes were checked and installed in %v.", len(rules), time.Since(began).Round(time.Millisecond))
	return nil
}

// hopsLeft counts the switches that a packet passes after the rule.
func (s *stage) hopsLeft(r network.Rule) int {
	if r.Action.Verb == network.Drop {
		return 0
	}
	following, ok := s.route(s.tree.Port(s.peer(r.Action.Port)).Node, r.Match.Dst)
	if !ok {
		return 0 // a host
	}
	return 1 + s.hopsLeft(following)
}

// route returns the rule that the fat tree gives a switch for exactly that prefix.
func (s *stage) route(device network.Node, prefix netip.Prefix) (network.Rule, bool) {
	for _, r := range s.tree.Rules {
		if s.tree.Table(r.Table).Device == device && r.Match.Dst == prefix {
			return r, true
		}
	}
	return network.Rule{}, false
}

// hop returns the port at which a switch's packets for a prefix arrive next, and the name of the switch there.
func (s *stage) hop(device network.Node, prefix string) (arrival network.Port, name string) {
	r, _ := s.route(device, netip.MustParsePrefix(prefix)) // the scenes name routes that exist
	arrival = s.peer(r.Action.Port)
	return arrival, s.tree.Node(s.tree.Port(arrival).Node).Name
}

func (s *stage) peer(p network.Port) network.Port { return s.tree.Port(p).Peers[0] }

func (s *stage) number(p network.Port) int {
	n, _ := strconv.Atoi(s.tree.Port(p).Name) // a fat tree numbers its ports
	return n
}
