package demo

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/interlock-net/interlock/internal/testbed"
)

// hold moves a subnet's traffic to another core switch, and begins with the write that must come last.
func hold(ctx context.Context, s *stage) error {
	const (
		subnet                     = "10.2.0.0/24"
		towardsSubnet, otherUplink = 3, 4
	)
	s.say("no-holes and offices-connected now have on-violation: hold.")
	if err := s.reloadPolicies(strings.NewReplacer(
		"black-hole-free}", "black-hole-free, on-violation: hold, deadline: 1m}", "among: offices}", "among: offices, on-violation: hold, deadline: 1m}",
	).Replace(policies)); err != nil {
		return err
	}
	up, _ := s.hop(s.tree.Edge[0], subnet)
	_, core := s.hop(s.tree.Port(up).Node, subnet)
	s.say("The controller moves %s off %s, and first deletes its route there.", subnet, core)
	entries, answer := len(s.Switches[core].Installed()), make(chan error, 1)
	go func() { answer <- s.Clients[core].Send(ctx, testbed.Delete(testbed.Route(subnet, towardsSubnet))) }()

	for _, aggregation := range s.tree.Aggregation {
		if _, next := s.hop(aggregation, subnet); next != core {
			continue
		}
		select {
		case err := <-answer:
			return fmt.Errorf("the delete should be held, but its answer is %v", err) //nolint:errorlint // the answer may be nil
		case <-time.After(100 * time.Millisecond):
		}
		if len(s.Switches[core].Installed()) != entries {
			return fmt.Errorf("the held write reached %s", core)
		}
		name := s.tree.Node(aggregation).Name
		s.say("Held: %s has not seen the delete, for %s still sends to it. The controller reroutes %s.", core, name, name)
		if err := s.Clients[name].Send(ctx, testbed.Modify(testbed.Route(subnet, otherUplink))); err != nil {
			return err
		}
	}
	rerouted := time.Now()
	if err := <-answer; err != nil {
		return err
	}
	if len(s.Switches[core].Installed()) != entries-1 {
		return fmt.Errorf("%s still has the route", core)
	}
	s.say("Released: %v later the packets in flight have left, and the delete is installed and answered.", time.Since(rerouted).Round(time.Millisecond))
	return s.reloadPolicies(policies)
}
