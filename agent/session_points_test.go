package agent_test

import (
	"context"
	"errors"
	"io"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// The TestPoint tests are the 25 things that a transparent P4Runtime proxy is likely to get wrong.

func TestPoint01OneUpstreamStreamForEachWithTheSameLifetime(t *testing.T) {
	r := start(t, testbed.Options{})
	streams := func(n int) { eventually(t, "streams", func() bool { return r.Switches["s1"].Streams() == n }) }
	streams(1)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	r.bid(ctx, "s1", testbed.Bid(2))
	closing, _ := r.bid(t.Context(), "s1", testbed.Bid(3))
	streams(3)
	cancel()
	streams(2)
	err := closing.Stream.CloseSend()
	for err == nil {
		_, err = closing.Stream.Recv()
	}
	if !errors.Is(err, io.EOF) {
		t.Errorf("a half-closed stream ended with %v", err)
	}
	streams(1)
	_, err = r.dial(r.Agent.Address("s1")).Arbitrate(t.Context(), testbed.Bid(1))
	wantCode(t, err, codes.InvalidArgument) // the switch's final status for an id in use
}

func TestPoint02AWriteIsKnownByItsElectionID(t *testing.T) {
	r := start(t, testbed.Options{})
	other := r.dial(r.Agent.Address("s1"))
	other.Election = &p4v1.Uint128{Low: 1}
	check(t, other.Send(t.Context(), insert(route(p, 1))))
	requests := r.record("s1")
	for _, id := range []*p4v1.Uint128{{High: 1, Low: 1}, {}, nil} {
		other.Election = id
		wantCode(t, other.Send(t.Context(), insert(route(q, 1))), codes.PermissionDenied)
		if got := requests()[len(requests())-1].GetElectionId(); (got == nil) != (id == nil) || !proto.Equal(got, id) {
			t.Errorf("the switch saw the id %v, want %v", got, id)
		}
	}
}

func TestPoint03TheSwitchSaysWhoIsPrimary(t *testing.T) {
	r := start(t, testbed.Options{})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, code := r.bid(ctx, "s1", testbed.Bid(5)); code != ok {
		t.Fatalf("the higher id got %v", code)
	}
	wantCode(t, r.send("s1", insert(route(p, 1))), codes.PermissionDenied)
	cancel()
	eventually(t, "promotion", func() bool { return r.send("s1", insert(route(p, 1))) == nil })

	// With no stream open, bmv2 takes a Write without an id. A stream of the agent's own would end that.
	check(t, r.Clients["s1"].Conn.Close())
	eventually(t, "no stream", func() bool { return r.Switches["s1"].Streams() == 0 })
	check(t, r.dial(r.Agent.Address("s1")).Send(t.Context(), insert(route(q, 1))))
}

func TestPoint04WritesHeldAcrossATakeover(t *testing.T) {
	r := start(t, testbed.Options{})
	entered, release := r.stall("s1")
	sent := r.async("s1", insert(route(p, 2)))
	<-entered
	queued := r.async("s1", insert(route(q, 2)))
	wantWaiting(t, queued)
	primary, _ := r.bid(t.Context(), "s1", testbed.Bid(2))
	fresh := make(chan error, 1)
	go func() { fresh <- primary.Send(t.Context(), insert(route(p, 1))) }()
	wantWaiting(t, fresh)
	if len(entered) > 0 {
		t.Error("a write went out before the one in flight was settled")
	}
	release()
	wantCode(t, <-sent, codes.PermissionDenied)
	wantCode(t, <-queued, codes.PermissionDenied)
	check(t, <-fresh)
	r.must("s2", insert(route(p, 2)), insert(route(q, 2))) // loops, had the old primary's writes stayed in the model
}

func TestPoint05RolesReachTheSwitch(t *testing.T) {
	r := baited(t, testbed.Options{})
	bid := testbed.Bid(2)
	bid.Role = &p4v1.Role{Name: "routing"}
	c, _ := r.bid(t.Context(), "s1", bid)
	requests := r.record("s1")
	request := c.Request(insert(route(p, 2)), insert(route(q, 2)))
	request.Role = "routing"
	_, err := c.Write(t.Context(), request)
	wantSlots(t, err, refused, ok)
	if got := requests()[0].GetRole(); got != "routing" {
		t.Errorf("the switch saw the role %q", got)
	}
	wantCode(t, r.send("s1", remove(route(q, 2))), codes.PermissionDenied) // bmv2 ignores roles
}

func TestPoint06DeviceIDs(t *testing.T) {
	r := start(t, testbed.Options{})
	for _, id := range []uint64{0, 7} {
		request := r.Clients["s1"].Request(insert(route(p, 1)))
		request.DeviceId = id
		_, want := r.dial(r.Switches["s1"].Addr()).Write(t.Context(), request)
		if _, got := r.Clients["s1"].Write(t.Context(), request); want == nil || got == nil || got.Error() != want.Error() {
			t.Errorf("device %d: got %v, and the switch says %v", id, got, want)
		}
	}
}

func TestPoint23ReadIsAStreamAndShowsEveryAcknowledgedWrite(t *testing.T) {
	r := start(t, testbed.Options{})
	reader, all := r.dial(r.Agent.Address("s1")), entry.Table(&p4v1.TableEntry{})
	for i, prefix := range []string{p, q} {
		r.must("s1", insert(route(prefix, 1)))
		if got, err := reader.Fetch(t.Context(), all); err != nil || len(got) != i+1 {
			t.Fatalf("read %v, %v", got, err)
		}
	}
	if got, err := reader.Fetch(t.Context(), all, entry.Table(&p4v1.TableEntry{TableId: 99})); err == nil || len(got) != 2 {
		t.Errorf("got %v, %v: want the data and then an error", got, err)
	}
}

func TestPoint24PacketsDoNotWaitBehindWrites(t *testing.T) {
	r := start(t, testbed.Options{Switch: memswitch.Options{
		P4Info: extended(t, `digests {preamble {id: 0x17000001 name: "learn"}}`),
	}})
	sw, stream := r.Switches["s1"], r.Clients["s1"].Stream
	digest := &p4v1.DigestEntry{DigestId: 0x17000001, Config: &p4v1.DigestEntry_Config{MaxListSize: 1}}
	r.must("s1", insert(&p4v1.Entity{Entity: &p4v1.Entity_DigestEntry{DigestEntry: digest}}))
	entered, release := r.stall("s1")
	answer := r.async("s1", insert(route(p, 1)))
	<-entered

	check(t, sw.PacketIn(&p4v1.PacketIn{Payload: []byte("in")}))
	check(t, sw.Digest(digest.GetDigestId()))
	if got, err := stream.Recv(); string(got.GetPacket().GetPayload()) != "in" {
		t.Fatalf("got %v, %v", got, err)
	}
	if got, err := stream.Recv(); got.GetDigest() == nil {
		t.Fatalf("got %v, %v", got, err)
	}
	before := len(sw.Received())
	check(t, stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_Packet{Packet: &p4v1.PacketOut{Payload: []byte("out")}}}))
	check(t, stream.Send(&p4v1.StreamMessageRequest{Update: &p4v1.StreamMessageRequest_DigestAck{DigestAck: &p4v1.DigestListAck{ListId: 1}}}))
	eventually(t, "the packet and the ack", func() bool { return len(sw.Received()) == before+2 })
	release()
	check(t, <-answer)
}

func TestPoint25WhatIsNotKnownPasses(t *testing.T) {
	r := baited(t, testbed.Options{})
	novelty := protowire.AppendString(protowire.AppendTag(nil, 900, protowire.BytesType), "new")
	good := insert(route(q, 1))
	request := r.Clients["s1"].Request(insert(route(p, 2)), good)
	for _, m := range []proto.Message{request, good, good.GetEntity().GetTableEntry()} {
		m.ProtoReflect().SetUnknown(novelty)
	}
	r.Switches["s1"].OnWrite(func(ctx context.Context, got *p4v1.WriteRequest, apply func() error) error {
		want := proto.CloneOf(request)
		if want.Updates = want.Updates[1:]; !proto.Equal(got, want) {
			t.Errorf("the switch got %v, want %v", got, want)
		}
		echo := metadata.MD{"user": metadata.ValueFromIncomingContext(ctx, "user")}
		return errors.Join(grpc.SetHeader(ctx, echo), grpc.SetTrailer(ctx, echo), apply())
	})
	var header, trailer metadata.MD
	_, err := r.Clients["s1"].Write(metadata.AppendToOutgoingContext(t.Context(), "user", "ops"), request, grpc.Header(&header), grpc.Trailer(&trailer))
	wantSlots(t, err, refused, ok)
	if len(header["user"]) != 1 || len(trailer["user"]) != 1 {
		t.Errorf("metadata came back as %v and %v", header, trailer)
	}
	for _, method := range []string{"/p4.server.v1.ServerConfig/Get", "/gnmi.gNMI/Capabilities"} {
		var got, want emptypb.Empty
		wantErr := r.dial(r.Switches["s1"].Addr()).Conn.Invoke(t.Context(), method, &emptypb.Empty{}, &want)
		gotErr := r.Clients["s1"].Conn.Invoke(t.Context(), method, &emptypb.Empty{}, &got)
		if !errors.Is(gotErr, wantErr) || !proto.Equal(&got, &want) {
			t.Errorf("%s: got %v, and the switch says %v", method, gotErr, wantErr)
		}
	}
}
