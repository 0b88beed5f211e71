package memswitch_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// bench is a switch whose program has no tables, and a client that writes multicast groups to it.
type bench struct {
	*memswitch.Switch
	t      *testing.T
	client p4v1.P4RuntimeClient
}

func start(t *testing.T, options memswitch.Options) bench {
	t.Helper()
	options.P4Info = &configv1.P4Info{}
	sw, err := memswitch.Start(options)
	must(t, err)
	t.Cleanup(sw.Close)
	return dial(t, sw)
}

func dial(t *testing.T, sw *memswitch.Switch) bench {
	t.Helper()
	conn, err := grpc.NewClient(sw.Addr(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return bench{sw, t, p4v1.NewP4RuntimeClient(conn)}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func inserts(ids ...uint32) *p4v1.WriteRequest {
	request := &p4v1.WriteRequest{DeviceId: 1}
	for _, id := range ids {
		group := entry.Multicast(&p4v1.MulticastGroupEntry{MulticastGroupId: id})
		request.Updates = append(request.Updates, &p4v1.Update{Type: p4v1.Update_INSERT, Entity: group})
	}
	return request
}

func (b bench) write(request *p4v1.WriteRequest, want codes.Code) error {
	b.t.Helper()
	_, err := b.client.Write(b.t.Context(), request)
	if status.Code(err) != want {
		b.t.Errorf("the write gave %v, want %v", err, want)
	}
	return err
}

func (b bench) holds(want ...uint32) {
	b.t.Helper()
	var got []uint32
	for _, e := range b.Installed() {
		got = append(got, entry.KeyOf(e).ID)
	}
	if !slices.Equal(got, want) {
		b.t.Errorf("installed: %v, want %v", got, want)
	}
}

func TestWriteHooks(t *testing.T) {
	b := start(t, memswitch.Options{})
	b.OnWrite(memswitch.Fail(codes.Internal))
	_ = b.write(inserts(1), codes.Internal)
	b.OnWrite(memswitch.LoseAnswer())
	_ = b.write(inserts(4), codes.Unavailable)
	b.OnWrite(memswitch.Delay(time.Millisecond))
	_ = b.write(inserts(3), codes.OK)
	b.OnWrite(nil)
	b.OnUpdate(func(u *p4v1.Update) error {
		if entry.KeyOf(u.GetEntity()).ID == 5 {
			return status.Error(codes.ResourceExhausted, "full")
		}
		return nil
	})
	slots, ok := entry.Slots(b.write(inserts(5, 2), codes.Unknown), 2)
	if !ok || !entry.Failed(slots[0]) || entry.Failed(slots[1]) {
		t.Errorf("got the list %v", slots)
	}
	b.holds(4, 3, 2)
	if history := b.History(); len(history) != 3 {
		t.Errorf("the history is %v", history)
	}
}

func TestAHungWriteWaitsForItsRelease(t *testing.T) {
	b, release := start(t, memswitch.Options{}), make(chan struct{})
	b.OnWrite(memswitch.Hang(nil))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, err := b.client.Write(ctx, inserts(1)); status.Code(err) != codes.DeadlineExceeded {
		t.Errorf("got %v", err)
	}
	b.holds()
	close(release)
	b.OnWrite(memswitch.Hang(release))
	_ = b.write(inserts(2), codes.OK)
}

func TestReadHook(t *testing.T) {
	b := start(t, memswitch.Options{})
	b.OnRead(func(context.Context, *p4v1.ReadRequest) error { return status.Error(codes.DataLoss, "") })
	stream, err := b.client.Read(t.Context(), &p4v1.ReadRequest{DeviceId: 1})
	must(t, err)
	if _, err := stream.Recv(); status.Code(err) != codes.DataLoss {
		t.Errorf("got %v", err)
	}
}

func TestRestart(t *testing.T) {
	b := start(t, memswitch.Options{})
	stream, err := b.client.StreamChannel(t.Context())
	must(t, err)
	join := &p4v1.StreamMessageRequest_Arbitration{Arbitration: &p4v1.MasterArbitrationUpdate{DeviceId: 1}}
	must(t, stream.Send(&p4v1.StreamMessageRequest{Update: join}))
	_, err = stream.Recv()
	must(t, err)
	must(t, b.Apply(inserts(1).GetUpdates()...))

	must(t, b.Restart(memswitch.KeepState))
	if _, err := stream.Recv(); status.Code(err) != codes.Unavailable || b.Streams() != 0 {
		t.Errorf("the stream ended with %v, and %d remain", err, b.Streams())
	}
	_ = dial(t, b.Switch).write(inserts(2), codes.OK)
	b.holds(1, 2)

	must(t, b.Restart(memswitch.LoseState))
	_ = dial(t, b.Switch).write(inserts(3), codes.OK)
	b.holds(3)
}

func TestAtomicBatchLeavesNothingBehind(t *testing.T) {
	b := start(t, memswitch.Options{Atomic: true})
	_ = b.write(inserts(1), codes.OK)
	request := inserts(2, 1)
	request.Atomicity = p4v1.WriteRequest_ROLLBACK_ON_ERROR
	slots, ok := entry.Slots(b.write(request, codes.Unknown), 2)
	if !ok || slots[0].GetCanonicalCode() != int32(codes.Aborted) || len(b.History()) != 1 {
		t.Errorf("got the list %v and the history %v", slots, b.History())
	}
	b.holds(1)
}
