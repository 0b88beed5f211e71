package p4front

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const bidPause = time.Second

// Bid keeps a stream open with an election id until ctx ends, for a switch that has no controller but the agent.
func (r *Router) Bid(ctx context.Context, electionID uint64) {
	for told := ""; ; {
		if err := r.bid(ctx, electionID); ctx.Err() == nil && err.Error() != told {
			told = err.Error()
			r.front.options.Logger.Warn("stream to the switch ended", "device", r.Name(), "error", err)
		}
		select {
		case <-time.After(bidPause):
		case <-ctx.Done():
			return
		}
	}
}

func (r *Router) bid(ctx context.Context, electionID uint64) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := p4v1.NewP4RuntimeClient(r.front.conn).StreamChannel(ctx, grpc.WaitForReady(true))
	if err != nil {
		return err
	}
	err = stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Arbitration{
		Arbitration: &p4v1.MasterArbitrationUpdate{DeviceId: r.ID, ElectionId: &p4v1.Uint128{Low: electionID}},
	}})
	for err == nil {
		var message *p4v1.StreamMessageResponse
		if message, err = stream.Recv(); message.GetArbitration() != nil && message.GetArbitration().GetStatus().GetCode() == int32(codes.OK) {
			r.obeys(client{elected: true, low: electionID})
		}
	}
	return err
}
