// Package proxy is a gRPC server that passes every call to one upstream server: any service, any kind of stream,
// with its metadata, its unknown fields and its final status. Chosen unary methods can be intercepted.
package proxy

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const (
	workers = 4
	window  = 1 << 20
)

// Interceptor answers a unary call in place of the upstream server. Its context ends when the client gives up,
// and carries the client's metadata as outgoing metadata.
type Interceptor func(ctx context.Context, call *Call) (response []byte, err error)

// Call is an intercepted call.
type Call struct {
	// Request is the client's message, as it was sent.
	Request []byte

	method          string
	upstream        grpc.ClientConnInterface
	header, trailer metadata.MD
}

// Forward calls the same method upstream. The client gets the header and trailer of the last such call.
func (c *Call) Forward(ctx context.Context, request []byte) (response []byte, err error) {
	err = c.upstream.Invoke(ctx, c.method, &request, &response, raw, grpc.Header(&c.header), grpc.Trailer(&c.trailer))
	return response, err
}

// NewServer returns a server that stands for upstream. Interceptors are listed by full method name.
// Each call has a goroutine and an upstream stream of its own, so none waits behind an interceptor.
func NewServer(upstream grpc.ClientConnInterface, intercept map[string]Interceptor, options ...grpc.ServerOption) *grpc.Server {
	handle := func(_ any, client grpc.ServerStream) error {
		method, _ := grpc.MethodFromServerStream(client)
		method = "/" + strings.TrimLeft(method, "/")
		md, _ := metadata.FromIncomingContext(client.Context())
		ctx := metadata.NewOutgoingContext(client.Context(), endToEnd(md))
		if interceptor := intercept[method]; interceptor != nil {
			return answer(ctx, client, interceptor, &Call{method: method, upstream: upstream})
		}
		return relay(ctx, client, upstream, method)
	}
	return grpc.NewServer(append([]grpc.ServerOption{
		grpc.ForceServerCodecV2(rawCodec{}),
		grpc.UnknownServiceHandler(handle),
		grpc.WaitForHandlers(true),
		// Workers keep their grown stacks. While all are busy, a call gets a new goroutine.
		grpc.NumStreamWorkers(workers),
		// Without fixed windows, gRPC sends a ping after each small request to size them.
		grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(4 * window),
		// A controller that pings its switch must not be hung up on by the proxy.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Millisecond, PermitWithoutStream: true}),
	}, options...)...)
}

// endToEnd removes from md what belongs to one hop, or to the status.
func endToEnd(md metadata.MD) metadata.MD {
	for _, key := range [...]string{":authority", "content-type", "user-agent", "grpc-accept-encoding", "grpc-status-details-bin"} {
		delete(md, key)
	}
	return md
}

func answer(ctx context.Context, client grpc.ServerStream, interceptor Interceptor, call *Call) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = status.Errorf(codes.Internal, "the proxy failed on %s: %v", call.method, cause)
		}
	}()
	if err := client.RecvMsg(&call.Request); errors.Is(err, io.EOF) {
		return status.Errorf(codes.Internal, "%s needs a request message", call.method)
	} else if err != nil {
		return err
	}
	response, err := interceptor(ctx, call)
	client.SetTrailer(endToEnd(call.trailer))
	if err := client.SetHeader(endToEnd(call.header)); err != nil {
		return err
	}
	if err != nil {
		return err
	}
	return client.SendMsg(&response)
}

var bothWays = &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}

// relay joins the client's stream to a new upstream one, for as long as both live.
func relay(ctx context.Context, client grpc.ServerStream, upstream grpc.ClientConnInterface, method string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	server, err := upstream.NewStream(ctx, bothWays, method, raw)
	if err != nil {
		return err
	}
	go relayRequests(client, server, cancel)

	// Without a header the call has failed, and RecvMsg says how.
	if header, _ := server.Header(); header != nil {
		if err := client.SendHeader(endToEnd(header)); err != nil {
			return err
		}
	}
	for {
		var message []byte
		if err := server.RecvMsg(&message); err != nil {
			client.SetTrailer(endToEnd(server.Trailer()))
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}
		if err := client.SendMsg(&message); err != nil {
			return err
		}
	}
}

// relayRequests ends at the latest when relay returns, which fails the client's RecvMsg.
func relayRequests(client grpc.ServerStream, server grpc.ClientStream, cancel context.CancelFunc) {
	for {
		var message []byte
		if err := client.RecvMsg(&message); err != nil {
			if !errors.Is(err, io.EOF) || server.CloseSend() != nil {
				cancel()
			}
			return
		}
		if server.SendMsg(&message) != nil {
			return // the server's RecvMsg has the status
		}
	}
}
