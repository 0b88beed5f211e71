package main

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/agent/apiv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// replica is a server of the service, with the switch that it hangs on and the port of "front" that leads there.
type replica struct {
	name, rack string
	port       uint64
}

// balancer gives clients to replicas in turn. It asks the agent about each choice before it writes it.
type balancer struct {
	agent    apiv1.AgentClient
	write    func(context.Context, ...*p4v1.Update) error
	replicas []replica
	turn     int
}

// assign returns the client's replica, and why it is not the one whose turn it was, if it is not.
func (b *balancer) assign(ctx context.Context, client netip.Addr) (chosen replica, why string, err error) {
	chosen = b.replicas[b.turn%len(b.replicas)]
	b.turn++
	for range b.replicas {
		update := steer(client, chosen.port)
		answer, err := b.agent.Check(ctx, &apiv1.CheckRequest{Changes: []*apiv1.ProposedChange{
			{Device: "front", Change: &apiv1.ProposedChange_Update{Update: update}},
		}})
		if err != nil {
			return replica{}, "", err
		}
		if answer.GetVerdict() == apiv1.CheckResponse_HOLDS {
			return chosen, why, b.write(ctx, update)
		}
		// The repair would send the packets on to another replica. Sending them there at once is better.
		why = answer.GetFindings()[0].GetSummary()
		suggested := b.suggestion(answer.GetRepair())
		if suggested < 0 {
			break
		}
		chosen = b.replicas[suggested]
	}
	return replica{}, "", errors.New("no replica may serve " + client.String() + ": " + why)
}

// suggestion returns the place of the replica towards which a repair adds an edge, or -1.
func (b *balancer) suggestion(repair *apiv1.Repair) int {
	return slices.IndexFunc(b.replicas, func(r replica) bool {
		return slices.ContainsFunc(repair.GetEdges(), func(e *apiv1.Edge) bool {
			return e.GetAdded() && (e.GetTo() == r.name || e.GetTo() == r.rack)
		})
	})
}
