package memswitch

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// WriteHook stands between a Write and the switch. Calling apply carries the request out and gives the switch's
// answer; the client gets whatever the hook returns. Hooks of concurrent calls run concurrently.
type WriteHook func(ctx context.Context, request *p4v1.WriteRequest, apply func() error) error

type hooks struct {
	write  WriteHook
	update func(*p4v1.Update) error
	read   func(context.Context, *p4v1.ReadRequest) error
}

type log struct {
	applied    []*p4v1.Update
	received   []*p4v1.StreamMessageRequest
	packetOuts []*p4v1.PacketOut
}

// OnWrite sets the hook for every Write from now on. Nil removes it.
func (s *Switch) OnWrite(hook WriteHook) { s.locked(func() { s.hooks.write = hook }) }

// OnUpdate sets a hook that runs before each update of a Write, and fails that update alone by returning an error.
// It must not call the switch's methods. Nil removes it.
func (s *Switch) OnUpdate(hook func(*p4v1.Update) error) { s.locked(func() { s.hooks.update = hook }) }

// OnRead sets a hook that runs before each Read, and may delay it or fail it. Nil removes it.
func (s *Switch) OnRead(hook func(context.Context, *p4v1.ReadRequest) error) {
	s.locked(func() { s.hooks.read = hook })
}

// Delay applies each Write late, even if its client has given up by then.
func Delay(d time.Duration) WriteHook {
	return func(_ context.Context, _ *p4v1.WriteRequest, apply func() error) error {
		time.Sleep(d)
		return apply()
	}
}

// Fail answers each Write with that code, and applies nothing.
func Fail(code codes.Code) WriteHook {
	return func(context.Context, *p4v1.WriteRequest, func() error) error {
		return status.Error(code, "the write was made to fail")
	}
}

// Hang applies a Write only once release is closed, and never if the call ends first. Release may be nil.
func Hang(release <-chan struct{}) WriteHook {
	return func(ctx context.Context, _ *p4v1.WriteRequest, apply func() error) error {
		select {
		case <-release:
			return apply()
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		}
	}
}

// LoseAnswer applies each Write and then answers UNAVAILABLE, as a client sees it when the connection breaks.
func LoseAnswer() WriteHook {
	return func(_ context.Context, _ *p4v1.WriteRequest, apply func() error) error {
		_ = apply()
		return status.Error(codes.Unavailable, "the answer was lost")
	}
}

// Apply changes the tables as another client would, with no arbitration and no hooks. It fails as a Write does.
func (s *Switch) Apply(updates ...*p4v1.Update) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.device.addressed == nil {
		return errNoPipeline
	}
	return s.applyAll(updates, nil)
}

// Installed returns what packets would follow, oldest first and in canonical form: table entries, members, groups,
// multicast groups, clone sessions, and those default entries that a client has changed.
func (s *Switch) Installed() (entities []*p4v1.Entity) {
	s.locked(func() {
		if t := s.device.forwarding; t != nil {
			entities = t.list(func(entry.Key) bool { return true })
		}
	})
	return entities
}

// History returns every update that has succeeded, in order and as it was sent.
func (s *Switch) History() (updates []*p4v1.Update) {
	s.locked(func() { updates = slices.Clone(s.log.applied) })
	return updates
}

// Received returns every message that has arrived on a stream, whether or not the switch acted on it.
func (s *Switch) Received() (messages []*p4v1.StreamMessageRequest) {
	s.locked(func() { messages = slices.Clone(s.log.received) })
	return messages
}

// PacketOuts returns the packets that the switch has accepted from its primary.
func (s *Switch) PacketOuts() (packets []*p4v1.PacketOut) {
	s.locked(func() { packets = slices.Clone(s.log.packetOuts) })
	return packets
}

// Streams returns the number of streams that have taken part in arbitration and are still open.
func (s *Switch) Streams() (n int) {
	s.locked(func() {
		if s.process != nil {
			n = len(s.process.streams[s.options.DeviceID])
		}
	})
	return n
}

func (s *Switch) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func note[T any](s *Switch, list *[]T, items ...T) {
	if !s.options.NoHistory {
		*list = append(*list, items...)
	}
}
