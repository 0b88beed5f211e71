package p4front

import (
	"context"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// obeys notes a client whose writes the switch takes. If that is news, the held calls of others may be void.
func (d *device) obeys(c client) {
	if last := d.writer.Load(); last == nil || *last != c {
		d.writer.Store(new(c))
		d.Challenge()
	}
}

// noteArbitration learns who is primary from a message that the switch sends on a client's stream.
func (f *Front) noteArbitration(message []byte) {
	const arbitrationTag = 1<<3 | 2
	var response p4v1.StreamMessageResponse
	if len(message) == 0 || message[0] != arbitrationTag || proto.Unmarshal(message, &response) != nil {
		return
	}
	a := response.GetArbitration()
	d, id := f.devices[a.GetDeviceId()], a.GetElectionId()
	if d == nil {
		return
	}
	if a.GetStatus().GetCode() == int32(codes.OK) {
		d.primary.Store(&client{a.GetRole().GetName(), a.GetRole().GetId(), id != nil, id.GetHigh(), id.GetLow()})
	}
	d.Challenge()
}

// standing returns the error with which the switch turns away the client of a call, if it does.
func (d *device) standing(ctx context.Context, w p4switch.Writer, from client) error {
	err := probe(ctx, &w, false)
	if err == nil {
		d.obeys(from)
	} else if last := d.writer.Load(); last != nil && *last == from && dataplane.AsUnclear(p4switch.Classify(err)) != nil {
		return nil // a switch that does not answer has deposed nobody
	}
	return err
}

// ownTarget writes what no call is waiting for. The agent takes no part in arbitration, so it writes in the name of the
// primary, or in nobody's if there is none.
func (d *device) ownTarget() dataplane.Target { return ownWriter{device: d} }

type ownWriter struct {
	*device
	// author, if set, is whose updates these are. Its name is tried first.
	author    *client
	atomicity p4v1.WriteRequest_Atomicity
}

func (o ownWriter) Install(ctx context.Context, batch dataplane.Batch) (failures []error, err error) {
	var tried []client
	for _, name := range []*client{o.author, o.primary.Load(), o.writer.Load(), {}} {
		if name == nil || slices.Contains(tried, *name) {
			continue
		}
		tried = append(tried, *name)
		w, encodeErr := o.writerFor(*name, o.atomicity)
		if encodeErr != nil {
			return nil, encodeErr
		}
		if failures, err = w.Install(ctx, batch); status.Code(err) != codes.PermissionDenied {
			break
		}
	}
	return failures, err
}

func (d *device) writerFor(c client, atomicity p4v1.WriteRequest_Atomicity) (*p4switch.Writer, error) {
	request := &p4v1.WriteRequest{DeviceId: d.ID, Role: c.role, RoleId: c.roleID, Atomicity: atomicity}
	if c.elected {
		request.ElectionId = &p4v1.Uint128{High: c.high, Low: c.low}
	}
	encoded, err := proto.Marshal(request)
	if err != nil {
		return nil, err
	}
	envelope, _, err := p4switch.Split(encoded)
	return &p4switch.Writer{Envelope: envelope, Send: d.front.sendWrite, Timeout: d.front.options.Timeout}, err
}

// sendWrite makes a Write call of the agent's own.
func (f *Front) sendWrite(ctx context.Context, encoded []byte) ([]byte, error) {
	// As unknown fields, the bytes go out as they are.
	var request p4v1.WriteRequest
	request.ProtoReflect().SetUnknown(encoded)
	_, err := p4v1.NewP4RuntimeClient(f.conn).Write(ctx, &request)
	return nil, err
}
