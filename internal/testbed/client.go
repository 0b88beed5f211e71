package testbed

import (
	"context"
	"errors"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// DeviceID is the id of every switch of a bed.
const DeviceID = 1

// Client is an ordinary P4Runtime controller of one device. It knows nothing of the agent.
type Client struct {
	p4v1.P4RuntimeClient
	Conn *grpc.ClientConn
	// Stream and Election are those of the last call to Arbitrate.
	Stream   p4v1.P4Runtime_StreamChannelClient
	Election *p4v1.Uint128
}

// Dial returns a client in plain text, unless the options say otherwise. Closing Conn ends it.
func Dial(address string, options ...grpc.DialOption) (*Client, error) {
	conn, err := grpc.NewClient("passthrough:///"+address,
		append([]grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()}, options...)...)
	if err != nil {
		return nil, err
	}
	return &Client{P4RuntimeClient: p4v1.NewP4RuntimeClient(conn), Conn: conn}, nil
}

// Arbitrate opens a stream that lives as long as ctx, bids for the device, and returns the switch's answer.
func (c *Client) Arbitrate(ctx context.Context, bid *p4v1.MasterArbitrationUpdate) (*p4v1.MasterArbitrationUpdate, error) {
	stream, err := c.StreamChannel(ctx)
	if err != nil {
		return nil, err
	}
	c.Stream, c.Election = stream, bid.GetElectionId()
	// A failure to send shows in the answer.
	_ = stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Arbitration{Arbitration: bid}})
	answer, err := stream.Recv()
	return answer.GetArbitration(), err
}

// Bid returns a bid for the device in the default role.
func Bid(election uint64) *p4v1.MasterArbitrationUpdate {
	return &p4v1.MasterArbitrationUpdate{DeviceId: DeviceID, ElectionId: &p4v1.Uint128{Low: election}}
}

// Request returns a Write in the client's name.
func (c *Client) Request(updates ...*p4v1.Update) *p4v1.WriteRequest {
	return &p4v1.WriteRequest{DeviceId: DeviceID, ElectionId: c.Election, Updates: updates}
}

// Send writes one batch.
func (c *Client) Send(ctx context.Context, updates ...*p4v1.Update) error {
	_, err := c.Write(ctx, c.Request(updates...))
	return err
}

// Fetch returns what a Read gives, even if it ends in an error.
func (c *Client) Fetch(ctx context.Context, filters ...*p4v1.Entity) (entities []*p4v1.Entity, err error) {
	stream, err := c.Read(ctx, &p4v1.ReadRequest{DeviceId: DeviceID, Entities: filters})
	for err == nil {
		var response *p4v1.ReadResponse
		response, err = stream.Recv()
		entities = append(entities, response.GetEntities()...)
	}
	if errors.Is(err, io.EOF) {
		return entities, nil
	}
	return entities, err
}
