package memswitch

import (
	"cmp"
	"errors"
	"io"
	"slices"

	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const maxStreamsPerDevice = 16

// stream is one client's StreamChannel. The switch's lock guards it.
type stream struct {
	deviceID uint64
	election *p4v1.Uint128 // nil until it has joined
	outbox   []*p4v1.StreamMessageResponse
	wake     chan struct{}
}

func (c *stream) post(message *p4v1.StreamMessageResponse) {
	c.outbox = append(c.outbox, message)
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (p *process) StreamChannel(wire grpc.BidiStreamingServer[p4v1.StreamMessageRequest, p4v1.StreamMessageResponse]) error {
	c := &stream{wake: make(chan struct{}, 1)}
	ended := make(chan error, 1)
	go func() { ended <- p.listen(c, wire) }()
	for {
		select {
		case <-c.wake:
			p.flush(c, wire)
		case err := <-ended:
			p.flush(c, wire)
			return err
		}
	}
}

func (p *process) flush(c *stream, wire grpc.ServerStream) {
	var messages []*p4v1.StreamMessageResponse
	p.locked(func() { messages, c.outbox = c.outbox, nil })
	for _, message := range messages {
		_ = wire.SendMsg(message) // a broken stream ends listen too
	}
}

func (p *process) listen(c *stream, wire grpc.ServerStream) error {
	var err error
	for err == nil {
		request := new(p4v1.StreamMessageRequest)
		if err = wire.RecvMsg(request); err == nil {
			p.locked(func() { err = p.handle(c, request) })
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.leave(c)
	switch {
	case p.crashed:
		return errCrashed
	case errors.Is(err, io.EOF):
		return nil
	}
	return err
}

func (p *process) handle(c *stream, request *p4v1.StreamMessageRequest) error {
	note(p.Switch, &p.log.received, request)
	if update := request.GetArbitration(); update != nil {
		return p.arbitrate(c, update)
	}
	if packet := request.GetPacket(); packet != nil && p.primary(p.options.DeviceID) == c {
		p.packetOut(c, packet)
	}
	return nil
}

func compareElections(a, b *p4v1.Uint128) int {
	return cmp.Or(cmp.Compare(a.GetHigh(), b.GetHigh()), cmp.Compare(a.GetLow(), b.GetLow()))
}

func (p *process) primary(deviceID uint64) *stream {
	if streams := p.streams[deviceID]; len(streams) > 0 {
		return streams[0]
	}
	return nil
}

func (p *process) mayWrite(deviceID uint64, election *p4v1.Uint128) bool {
	if primary := p.primary(deviceID); primary != nil {
		return compareElections(primary.election, election) == 0
	}
	return election == nil
}

// arbitrate ignores roles, takes an unset election id for zero, and lets the highest connected id win.
func (p *process) arbitrate(c *stream, update *p4v1.MasterArbitrationUpdate) error {
	deviceID, joined := update.GetDeviceId(), c.election != nil
	election := &p4v1.Uint128{High: update.GetElectionId().GetHigh(), Low: update.GetElectionId().GetLow()}
	streams, before := p.streams[deviceID], p.primary(deviceID)
	holder := slices.IndexFunc(streams, func(other *stream) bool { return compareElections(other.election, election) == 0 })
	switch {
	case joined && c.deviceID != deviceID:
		return status.Error(codes.FailedPrecondition, "a stream cannot change its device id")
	case !joined && len(streams) >= maxStreamsPerDevice:
		return status.Error(codes.ResourceExhausted, "the device has too many streams")
	case holder >= 0 && streams[holder] == c:
		return nil
	case holder >= 0:
		if joined {
			// The holder silently loses its place, and kills the switch when it leaves.
			p.streams[deviceID] = slices.Delete(streams, holder, holder+1)
		}
		return status.Error(codes.InvalidArgument, "another stream has that election id")
	case !joined:
		streams = append(streams, c)
	}
	c.deviceID, c.election = deviceID, election
	slices.SortFunc(streams, func(a, b *stream) int { return compareElections(b.election, a.election) })
	p.streams[deviceID] = streams
	if p.primary(deviceID) == before {
		streams = []*stream{c}
	}
	p.announce(streams)
	return nil
}

func (p *process) leave(c *stream) {
	if c.election == nil {
		return
	}
	i := slices.Index(p.streams[c.deviceID], c)
	if i < 0 {
		p.crash()
		return
	}
	p.streams[c.deviceID] = slices.Delete(p.streams[c.deviceID], i, i+1)
	if i == 0 {
		p.announce(p.streams[c.deviceID])
	}
}

func (p *process) announce(streams []*stream) {
	for _, c := range streams {
		primary, standing := p.primary(c.deviceID), &spb.Status{Message: "primary"}
		if c != primary {
			standing = &spb.Status{Code: int32(codes.AlreadyExists), Message: "backup"}
		}
		update := &p4v1.MasterArbitrationUpdate{DeviceId: c.deviceID, ElectionId: primary.election, Status: standing}
		c.post(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Arbitration{Arbitration: update}})
	}
}
