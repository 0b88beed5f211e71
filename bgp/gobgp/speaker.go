// Package gobgp makes GoBGP 3.37 a [bgp.Speaker]: a gobgpd that runs already, or one inside this process.
package gobgp

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"sync"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/interlock-net/interlock/bgp"
)

const (
	reconnectPause = 200 * time.Millisecond
	// callTimeout is long because GoBGP answers nothing while it replays a full table.
	callTimeout = 2 * time.Minute
	// heartbeat is how often a silent daemon is asked whether it is there.
	heartbeat  = 5 * time.Second
	maxMessage = 256 << 20
)

// Speaker is a GoBGP daemon, reached by its API.
type Speaker struct {
	conn    *grpc.ClientConn
	client  api.GobgpApiClient
	logger  *slog.Logger
	blocker *blocker
}

// Attach returns the speaker whose API is at HOST:PORT or unix:PATH, in plain text if secure is nil.
// It need not be running yet.
func Attach(address string, secure *tls.Config, logger *slog.Logger) (*Speaker, error) {
	transport := insecure.NewCredentials()
	if secure != nil {
		transport = credentials.NewTLS(secure)
	}
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(transport), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: 20 * time.Second,
		}))
	if err != nil {
		return nil, err
	}
	client := api.NewGobgpApiClient(conn)
	return &Speaker{conn: conn, client: client, logger: logger, blocker: newBlocker(client, logger)}, nil
}

// Close lets the daemon go, with its blocks in place.
func (s *Speaker) Close() error { return s.conn.Close() }

// SetBlocked implements [bgp.Speaker].
func (s *Speaker) SetBlocked(b bgp.Block, blocked bool) { s.blocker.set(b, blocked) }

// Watch implements [bgp.Speaker]. It connects again whenever the daemon is lost.
func (s *Speaker) Watch(ctx context.Context, news chan<- bgp.News) {
	for reported := false; ; {
		err := s.alive(ctx)
		if err == nil {
			s.logger.Info("speaker connected", "api", s.conn.Target())
			err, reported = s.session(ctx, news), false
			send(ctx, news, bgp.News{Lost: true})
		}
		if ctx.Err() != nil {
			return
		}
		if !reported {
			s.logger.Warn("speaker cannot be reached, and its routes are kept", "api", s.conn.Target(), "error", err)
			reported = true
		}
		select {
		case <-time.After(reconnectPause):
		case <-ctx.Done():
			return
		}
	}
}

// alive returns nil if the daemon is running BGP, as opposed to starting or stopping.
func (s *Speaker) alive(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	answer, err := s.client.GetBgp(ctx, &api.GetBgpRequest{})
	if err == nil && answer.GetGlobal().GetAsn() == 0 {
		return errors.New("BGP is not running in it")
	}
	return err
}

func (s *Speaker) session(ctx context.Context, news chan<- bgp.News) error {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	in := &inbox{news: bgp.News{Began: true}, filled: make(chan struct{}, 1)}
	workers.Go(func() { end(watch(ctx, s.client, in, s.logger)) })
	workers.Go(func() { s.blocker.run(ctx, in) })
	for {
		select {
		case <-in.filled:
		case <-time.After(heartbeat):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		// A gobgpd that is stopped withdraws everything first. It does so in one step, after which it is not alive,
		// so news that is older than a sign of life is not of that kind.
		n := in.take()
		if err := s.alive(ctx); err != nil {
			return err
		}
		send(ctx, news, n)
	}
}

func send(ctx context.Context, news chan<- bgp.News, n bgp.News) {
	select {
	case news <- n:
	case <-ctx.Done():
	}
}

// inbox gathers news while the guard is busy, for GoBGP's own queue has no bound.
type inbox struct {
	filled chan struct{}
	mu     sync.Mutex
	news   bgp.News
}

func (in *inbox) add(change func(*bgp.News)) {
	in.mu.Lock()
	change(&in.news)
	in.mu.Unlock()
	raise(in.filled)
}

func (in *inbox) take() (n bgp.News) {
	in.mu.Lock()
	defer in.mu.Unlock()
	n, in.news = in.news, n
	return n
}

func raise(signal chan struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
