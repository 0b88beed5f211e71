package bmv2test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const patience = time.Minute

type dialer func(ctx context.Context, address string) (net.Conn, error)

// controller is an ordinary P4Runtime client of device 1. It knows nothing of Interlock.
type controller struct {
	t        *testing.T
	client   p4v1.P4RuntimeClient
	election *p4v1.Uint128
	stream   grpc.BidiStreamingClient[p4v1.StreamMessageRequest, p4v1.StreamMessageResponse]
}

// connect becomes the primary. A nil dialer means the machine's own loopback.
func connect(t *testing.T, dial dialer, address string, election uint64) *controller {
	t.Helper()
	c := reach(t, dial, address)
	c.election = &p4v1.Uint128{Low: election}
	eventually(t, c.arbitrate)
	return c
}

// reach returns a controller that has made no bid, and so can only read.
func reach(t *testing.T, dial dialer, address string) *controller {
	t.Helper()
	retry := backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1, MaxDelay: 20 * time.Millisecond}
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithContextDialer(dial), grpc.WithNoProxy(),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: patience}))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &controller{t: t, client: p4v1.NewP4RuntimeClient(conn)}
}

// eventually fails the test unless try succeeds in time.
func eventually(t *testing.T, try func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func (c *controller) arbitrate() (err error) {
	if c.stream, err = c.client.StreamChannel(c.t.Context()); err != nil {
		return err
	}
	update := &p4v1.MasterArbitrationUpdate{DeviceId: 1, ElectionId: c.election}
	if err := c.stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Arbitration{Arbitration: update}}); err != nil {
		return err
	}
	answer, err := c.stream.Recv()
	if err == nil && (answer.GetArbitration() == nil || answer.GetArbitration().GetStatus().GetCode() != 0) {
		c.t.Fatalf("not the primary: %v", answer)
	}
	return err
}

func (c *controller) setPipeline(action p4v1.SetForwardingPipelineConfigRequest_Action, config *p4v1.ForwardingPipelineConfig) error {
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	defer cancel()
	_, err := c.client.SetForwardingPipelineConfig(ctx,
		&p4v1.SetForwardingPipelineConfigRequest{DeviceId: 1, ElectionId: c.election, Action: action, Config: config})
	return err
}

func (c *controller) load(config *p4v1.ForwardingPipelineConfig) {
	c.t.Helper()
	must(c.t, c.setPipeline(p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT, config))
}

func (c *controller) write(updates ...*p4v1.Update) error {
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	defer cancel()
	_, err := c.client.Write(ctx, &p4v1.WriteRequest{DeviceId: 1, ElectionId: c.election, Updates: updates})
	return err
}

// read joins all that a Read returns, up to its error.
func (c *controller) read(filters ...*p4v1.Entity) (*p4v1.ReadResponse, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	defer cancel()
	all := &p4v1.ReadResponse{}
	stream, err := c.client.Read(ctx, &p4v1.ReadRequest{DeviceId: 1, Entities: filters})
	for err == nil {
		var part *p4v1.ReadResponse
		part, err = stream.Recv()
		all.Entities = append(all.Entities, part.GetEntities()...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return all, err
}

// entries returns all table entries but the defaults.
func (c *controller) entries() *p4v1.ReadResponse {
	c.t.Helper()
	all, err := c.read(entry.Table(&p4v1.TableEntry{}))
	must(c.t, err)
	return all
}
