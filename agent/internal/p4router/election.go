package p4router

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"sync"

	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The limits on streams, and on the messages that wait for a client that does not read.
const (
	maxClients = 64
	maxUnsent  = 64
)

var errRoles = status.Error(codes.Unimplemented, "a Linux router has only the default role")

// election is arbitration as the standard has it: the primary is the client with the highest id that was ever seen.
type election struct {
	mu      sync.Mutex
	clients []*client
	highest *p4v1.Uint128
}

type client struct {
	// id is nil for a client that stays a backup.
	id     *p4v1.Uint128
	unsent chan *p4v1.StreamMessageResponse
}

// post drops the oldest message of a client that has fallen behind, so that it still learns its latest standing.
func (c *client) post(message *p4v1.StreamMessageResponse) {
	for {
		select {
		case c.unsent <- message:
			return
		default:
		}
		select {
		case <-c.unsent:
		default:
		}
	}
}

func compareIDs(a, b *p4v1.Uint128) int {
	return cmp.Or(cmp.Compare(a.GetHigh(), b.GetHigh()), cmp.Compare(a.GetLow(), b.GetLow()))
}

// holder returns the client that has an id, or nil.
func (e *election) holder(id *p4v1.Uint128) *client {
	for _, c := range e.clients {
		if id != nil && c.id != nil && compareIDs(c.id, id) == 0 {
			return c
		}
	}
	return nil
}

type privileged interface {
	GetDeviceId() uint64
	GetRole() string
	GetElectionId() *p4v1.Uint128
}

func (r *router) mayWrite(request privileged) error {
	if err := r.checkID(request.GetDeviceId()); err != nil {
		return err
	}
	e := &r.election
	e.mu.Lock()
	defer e.mu.Unlock()
	if primary := e.holder(e.highest); primary == nil || primary != e.holder(request.GetElectionId()) || request.GetRole() != "" {
		return status.Error(codes.PermissionDenied, "only the primary may write: win the arbitration on a stream, and keep it open")
	}
	return nil
}

func (r *router) StreamChannel(stream grpc.BidiStreamingServer[p4v1.StreamMessageRequest, p4v1.StreamMessageResponse]) error {
	c := &client{unsent: make(chan *p4v1.StreamMessageResponse, maxUnsent)}
	ended := make(chan error, 1)
	go func() {
		defer close(c.unsent)
		defer r.device.Challenge()
		defer r.leave(c)
		ended <- r.listen(c, stream)
	}()
	for message := range c.unsent {
		_ = stream.Send(message) // a broken stream ends listen too
	}
	if err := <-ended; !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (r *router) listen(c *client, stream grpc.BidiStreamingServer[p4v1.StreamMessageRequest, p4v1.StreamMessageResponse]) error {
	for {
		request, err := stream.Recv()
		if err != nil {
			return err
		}
		if request.GetArbitration() == nil {
			c.post(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Error{Error: &p4v1.StreamError{
				CanonicalCode: int32(codes.Unimplemented), Message: "a Linux router has no packet I/O and no digests",
			}}})
		} else if err := r.arbitrate(c, request.GetArbitration()); err != nil {
			return err
		} else {
			r.device.Challenge()
		}
	}
}

func (r *router) arbitrate(c *client, bid *p4v1.MasterArbitrationUpdate) error {
	e := &r.election
	e.mu.Lock()
	defer e.mu.Unlock()
	joined, holder, before := slices.Contains(e.clients, c), e.holder(bid.GetElectionId()), e.holder(e.highest)
	switch {
	case bid.GetDeviceId() != r.id && joined:
		return status.Error(codes.FailedPrecondition, "a stream cannot change its device id")
	case bid.GetDeviceId() != r.id:
		return r.checkID(bid.GetDeviceId())
	case bid.GetRole().GetName() != "" || bid.GetRole().GetConfig() != nil:
		return errRoles
	case holder != nil && holder != c:
		return status.Error(codes.InvalidArgument, "another stream has that election id")
	case !joined && len(e.clients) >= maxClients:
		return status.Errorf(codes.ResourceExhausted, "the device has %d streams", maxClients)
	case !joined:
		e.clients = append(e.clients, c)
	}
	if c.id = bid.GetElectionId(); c.id != nil && compareIDs(c.id, e.highest) >= 0 {
		e.highest = c.id
	}
	if now := e.holder(e.highest); now != before || now == c {
		r.announce(e.clients...)
	} else {
		r.announce(c)
	}
	return nil
}

func (r *router) leave(c *client) {
	e := &r.election
	e.mu.Lock()
	defer e.mu.Unlock()
	wasPrimary := e.holder(e.highest) == c
	if e.clients = slices.DeleteFunc(e.clients, func(other *client) bool { return other == c }); wasPrimary {
		r.announce(e.clients...)
	}
}

func (r *router) announce(clients ...*client) {
	primary := r.election.holder(r.election.highest)
	for _, c := range clients {
		standing := &spb.Status{Code: int32(codes.AlreadyExists), Message: "backup"}
		switch primary {
		case c:
			standing = &spb.Status{Message: "primary"}
		case nil:
			standing = &spb.Status{Code: int32(codes.NotFound), Message: "there is no primary"}
		}
		update := &p4v1.MasterArbitrationUpdate{DeviceId: r.id, ElectionId: r.election.highest, Status: standing}
		c.post(&p4v1.StreamMessageResponse{Update: &p4v1.StreamMessageResponse_Arbitration{Arbitration: update}})
	}
}
