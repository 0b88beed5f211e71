package demo

import (
	"context"

	"github.com/interlock-net/interlock/internal/testbed"
)

func loop(ctx context.Context, s *stage) error {
	edge := s.tree.Edge[0]
	back, aggregation := s.hop(edge, labSubnet)
	s.say("The controller tells %s to send %s back down to %s, which sends it up.", aggregation, labSubnet, s.tree.Node(edge).Name)
	return s.refused(ctx, aggregation, testbed.Modify(testbed.Route(labSubnet, s.number(back))), "no-loops")
}
