package agent

import (
	"context"
	"maps"
	"net"

	"github.com/interlock-net/interlock/agent/internal/api"
	"github.com/interlock-net/interlock/agent/internal/config"
)

// serveAPI starts the agent's own API, if the configuration asks for it.
func (a *Agent) serveAPI(ctx context.Context, e *config.Endpoint) error {
	if e == nil {
		return nil
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", e.Listen)
	if err != nil {
		return e.Pos.Wrap(err)
	}
	switches := map[string]api.Translator{}
	for _, f := range a.fronts {
		maps.Insert(switches, f.Translators())
	}
	a.api, a.apiAddress = api.NewServer(&api.Service{Gate: a.gate, Transactions: &a.transactions, Switches: switches}, e.ListenTLS), listener.Addr().String()
	a.workers.Go(func() {
		if err := a.api.Serve(listener); err != nil {
			a.logger.Error("serving ended", "listen", a.apiAddress, "error", err)
		}
	})
	a.logger.Info("serving the API", "listen", a.apiAddress)
	return nil
}

// APIAddress returns where the agent serves its own API, or "" if it does not.
func (a *Agent) APIAddress() string { return a.apiAddress }
