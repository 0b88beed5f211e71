package demo

import (
	"context"

	"github.com/interlock-net/interlock/internal/testbed"
)

func leak(ctx context.Context, s *stage) error {
	up, _ := s.hop(s.tree.Edge[0], labSubnet)
	_, core := s.hop(s.tree.Port(up).Node, labSubnet)
	const towardsLab = arity
	s.say("The controller tells %s to forward %s, which it has been dropping.", core, labSubnet)
	return s.refused(ctx, core, testbed.Modify(testbed.Route(labSubnet, towardsLab)), "lab-is-private")
}
