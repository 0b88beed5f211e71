// Package p4switch is a P4Runtime server as a place where changes are installed and read back.
//
// It opens no stream of its own and takes no part in arbitration: on some switches any stream can become primary.
// Writes carry the election id of the client that made them, and reads need none.
package p4switch

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// MaxMessage limits a message in either direction. Device configs and whole tables come as one.
const MaxMessage = 256 << 20

const window = 4 << 20

// Conn is a connection to a server that is made again whenever it is lost.
type Conn struct {
	*grpc.ClientConn
	watched chan struct{}
}

// Dial connects in the background. Lost is called when the connection breaks, and before each new one can carry
// a call, for the server may have restarted. Ready is called once it can. A nil config means plain text.
func Dial(address string, config *tls.Config, lost, ready func()) (*Conn, error) {
	security := insecure.NewCredentials()
	if config != nil {
		security = credentials.NewTLS(config)
	}
	// TCP finds a dead peer. Switches hang up on a client that sends gRPC pings as often.
	dialer := net.Dialer{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: 2 * time.Second, Count: 3}}
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(security),
		grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, "tcp", address)
			if err == nil {
				lost()
			}
			return conn, err
		}),
		grpc.WithIdleTimeout(0),
		// Without fixed windows, gRPC sends a ping after each small answer to size them.
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(4*window),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 500 * time.Millisecond},
			MinConnectTimeout: 5 * time.Second,
		}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessage)),
	)
	if err != nil {
		return nil, err
	}
	c := &Conn{conn, make(chan struct{})}
	go c.watch(lost, ready)
	return c, nil
}

func (c *Conn) watch(lost, ready func()) {
	defer close(c.watched)
	for state := c.GetState(); state != connectivity.Shutdown; {
		switch state {
		case connectivity.Idle:
			c.Connect()
		case connectivity.Ready:
			ready()
		default:
		}
		c.WaitForStateChange(context.Background(), state) // Close changes it
		was := state
		// A connection only becomes idle by breaking, however briefly it was ready.
		if state = c.GetState(); state != connectivity.Shutdown && (was == connectivity.Ready || state == connectivity.Idle) {
			lost()
		}
	}
}

// Close ends the connection and its calls.
func (c *Conn) Close() {
	_ = c.ClientConn.Close() // it fails only if it is closed already
	<-c.watched
}
