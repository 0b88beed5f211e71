package proxy_test

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/interlock-net/interlock/p4/proxy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t *testing.T, server *grpc.Server) *grpc.ClientConn {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// echo returns the metadata and each message, and fails with details at the message "fail".
func echo(_ any, stream grpc.ServerStream) error {
	md := metadata.MD{"key-bin": metadata.ValueFromIncomingContext(stream.Context(), "key-bin")}
	if _, ok := stream.Context().Deadline(); ok {
		md.Set("deadline", "yes")
	}
	stream.SetTrailer(md)
	for err := stream.SendHeader(md); ; {
		var message wrapperspb.StringValue
		if err == nil {
			err = stream.RecvMsg(&message)
		}
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case message.GetValue() == "fail":
			s, _ := status.New(codes.DataLoss, "as asked").WithDetails(&message)
			return s.Err()
		}
		err = stream.SendMsg(&message)
	}
}

func proxied(t *testing.T, intercept map[string]proxy.Interceptor) *grpc.ClientConn {
	return connect(t, proxy.NewServer(connect(t, grpc.NewServer(grpc.UnknownServiceHandler(echo))), intercept))
}

func TestCallsKeepTheirMetadataDeadlineAndStatus(t *testing.T) {
	conn := proxied(t, map[string]proxy.Interceptor{"/any.Service/Seen": func(ctx context.Context, call *proxy.Call) ([]byte, error) {
		return call.Forward(ctx, call.Request)
	}})
	ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(t.Context(), "key-bin", "\x00\xff", "key-bin", "2"), time.Minute)
	defer cancel()
	for _, method := range []string{"/any.Service/Seen", "/any.Service/Unseen"} {
		for _, text := range []string{"", "hello", "fail"} {
			var header, trailer metadata.MD
			request, response := wrapperspb.String(text), new(wrapperspb.StringValue)
			err := conn.Invoke(ctx, method, request, response, grpc.Header(&header), grpc.Trailer(&trailer), grpc.UseCompressor(gzip.Name))
			if s := status.Convert(err); text == "fail" && (s.Code() != codes.DataLoss || len(s.Details()) != 1) ||
				text != "fail" && (err != nil || !proto.Equal(request, response)) {
				t.Errorf("%s %q: got %v, %v", method, text, response, err)
			}
			for _, md := range []metadata.MD{header, trailer} {
				if !slices.Equal(md["key-bin"], []string{"\x00\xff", "2"}) || md["deadline"] == nil {
					t.Errorf("%s %q: the metadata is %v", method, text, md)
				}
			}
		}
	}
}

func TestStreamsFlowWhileAnInterceptorIsStuckOrPanics(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	conn := proxied(t, map[string]proxy.Interceptor{"/any.Service/Stuck": func(context.Context, *proxy.Call) ([]byte, error) {
		entered <- struct{}{}
		<-release
		panic("a fault")
	}})
	const stuck = 20
	answers := make(chan error)
	for range stuck {
		go func() {
			answers <- conn.Invoke(t.Context(), "/any.Service/Stuck", wrapperspb.String(""), new(wrapperspb.StringValue))
		}()
		<-entered
	}
	stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/any.Service/Stream")
	check(t, err)
	var got wrapperspb.StringValue
	check(t, stream.SendMsg(wrapperspb.String("packet")))
	if check(t, stream.RecvMsg(&got)); got.GetValue() != "packet" {
		t.Errorf("got %v", &got)
	}
	close(release)
	for range stuck {
		if err := <-answers; status.Code(err) != codes.Internal {
			t.Errorf("a panic gave %v", err)
		}
	}
	check(t, stream.CloseSend())
	if err := stream.RecvMsg(&got); !errors.Is(err, io.EOF) {
		t.Errorf("a half-closed stream ended with %v", err)
	}
}
