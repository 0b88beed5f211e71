package gobgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/osrg/gobgp/v3/pkg/config"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"github.com/osrg/gobgp/v3/pkg/log"
	"github.com/osrg/gobgp/v3/pkg/server"
	"google.golang.org/grpc"

	"github.com/interlock-net/interlock/internal/textfile"
)

// Daemon is GoBGP running inside this process, and so in its network namespace.
// A process should have only one, because GoBGP keeps its options of path selection in globals.
type Daemon struct {
	server *server.BgpServer
	folder string
}

// Embed starts GoBGP from the configuration file that gobgpd would take: TOML, or YAML or JSON by its extension.
// Its API is on a private socket, and also at api unless that is empty. Restarting tells neighbours that
// have graceful restart that the routes of an earlier run are still installed.
func Embed(ctx context.Context, file, api string, restarting bool, logger *slog.Logger) (d *Daemon, err error) {
	settings, err := readSettings(file)
	if err != nil {
		return nil, err
	}
	if settings.Zebra.Config.Enabled {
		return nil, fmt.Errorf("%s: zebra is enabled, and would install routes unchecked: turn it off", file)
	}
	if api, err = claim(ctx, api); err != nil {
		return nil, err
	}
	d = new(Daemon)
	if d.folder, err = os.MkdirTemp("", "interlock-gobgp"); err != nil {
		return nil, err
	}
	relay := &relay{logger: logger}
	d.server = server.NewBgpServer(server.LoggerOption(relay),
		server.GrpcListenAddress(strings.TrimSuffix(d.API()+","+api, ",")),
		server.GrpcOption([]grpc.ServerOption{grpc.MaxRecvMsgSize(maxMessage), grpc.MaxSendMsgSize(maxMessage)}))
	go d.server.Serve() // it has no way to end
	if err := d.configure(ctx, settings, restarting, relay); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", file, err), d.Close())
	}
	return d, nil
}

// readSettings gives GoBGP, which reads only plain UTF-8 from a file, a private copy in that form.
func readSettings(file string) (*oc.BgpConfigSet, error) {
	text, err := textfile.Read(file)
	if err != nil {
		return nil, err
	}
	plain, err := os.CreateTemp("", "interlock-gobgp-*"+filepath.Ext(file))
	if err != nil {
		return nil, err
	}
	_, err = plain.Write(text)
	if err = errors.Join(err, plain.Close()); err != nil {
		return nil, errors.Join(err, os.Remove(plain.Name()))
	}
	settings, err := config.ReadConfigFile(plain.Name(), "toml")
	if err != nil {
		at := textfile.Pos{File: file}
		if placed, ok := errors.AsType[placedError](err); ok {
			at.Line, _ = placed.Position()
		}
		err = at.Errorf("%s", strings.Join(strings.Fields(err.Error()), " "))
	}
	return settings, errors.Join(err, os.Remove(plain.Name()))
}

// placedError is an error of the TOML parser.
type placedError interface {
	error
	Position() (line, column int)
}

func (d *Daemon) configure(ctx context.Context, settings *oc.BgpConfigSet, restarting bool, relay *relay) (err error) {
	relay.configuring.Store(true)
	defer relay.configuring.Store(false)
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case fatal:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	_, err = config.InitialConfig(ctx, d.server, settings, restarting)
	return err
}

// API returns the address to give to [Attach].
func (d *Daemon) API() string { return "unix://" + filepath.Join(d.folder, "api") }

// Close ends the daemon's sessions.
func (d *Daemon) Close() error {
	d.server.Stop()
	return os.RemoveAll(d.folder)
}

// fatal stops the configuring of a daemon, where gobgpd would exit.
type fatal struct{ error }

// relay passes GoBGP's log on.
type relay struct {
	logger      *slog.Logger
	configuring atomic.Bool
}

func (r *relay) log(level slog.Level, message string, fields log.Fields) {
	if !r.logger.Enabled(context.Background(), level) {
		return
	}
	attributes := []any{"event", message}
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		attributes = append(attributes, strings.ToLower(key), fmt.Sprint(fields[key]))
	}
	r.logger.Log(context.Background(), level, "gobgp", attributes...)
}

func (r *relay) Fatal(message string, fields log.Fields) {
	if r.configuring.Load() && fields["Topic"] == "config" {
		if cause := fields["Error"]; cause != nil {
			message = fmt.Sprintf("%s: %v", message, cause)
		}
		panic(fatal{errors.New(message)})
	}
	r.Error(message, fields)
}

func (r *relay) Panic(message string, fields log.Fields) {
	r.Error(message, fields)
	panic(message)
}

func (r *relay) Error(message string, fields log.Fields) { r.log(slog.LevelError, message, fields) }
func (r *relay) Warn(message string, fields log.Fields)  { r.log(slog.LevelWarn, message, fields) }
func (r *relay) Info(message string, fields log.Fields)  { r.log(slog.LevelInfo, message, fields) }
func (r *relay) Debug(string, log.Fields)                {}
func (r *relay) SetLevel(log.LogLevel)                   {}
func (r *relay) GetLevel() log.LogLevel                  { return log.InfoLevel }
