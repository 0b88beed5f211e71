// Package agent guards live devices. It stands between controllers and switches, checks each write against
// network-wide policy, and passes on what is safe. docs/agent.md describes it and its configuration file.
package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"

	"google.golang.org/grpc"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/agent/internal/changelog"
	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/agent/internal/flush"
	"github.com/interlock-net/interlock/agent/internal/p4front"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

// Options are what a program can set beyond the configuration file. The zero value is ready to use.
type Options struct {
	// Logger gets refusals, alarms and findings. Without one they are discarded.
	Logger *slog.Logger
	// Flusher replaces the probes, and the timer that the configuration sets with "drain".
	Flusher dataplane.Flusher
}

// Agent is a running agent.
type Agent struct {
	logger   *slog.Logger
	gate     *admission.Gate
	flusher  *flush.Flusher
	fronts   []*p4front.Front
	linux    map[string]*linuxRouter
	bgp      []bgpRouter
	elements config.Elements
	// addresses holds where each device is served.
	addresses map[string]string
	files     []*watchedFile
	// down holds what the failures file last listed.
	down []config.Element
	// api is nil unless the agent serves its own API.
	api          *grpc.Server
	apiAddress   string
	transactions p4front.Transactions

	stop    context.CancelFunc
	workers sync.WaitGroup
	closed  sync.Once
}

// Start reads a configuration file and the files that it names, tries once to read each device, and begins to serve.
// A device that cannot be read is no error: it is stale until it can be. The context bounds only the start.
func Start(ctx context.Context, configFile string, options Options) (*Agent, error) {
	c, err := config.Load(configFile)
	if err != nil {
		return nil, err
	}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	model, guarded, err := loadNetwork(c, options.Logger)
	if err != nil {
		return nil, err
	}
	a := &Agent{logger: options.Logger, elements: config.ElementsOf(model.Topology), addresses: map[string]string{}}
	if options.Flusher != nil {
		c.Flush.TimerOnly = true
	}
	if a.flusher, err = flush.New(c, model.Topology, options.Logger); err != nil {
		return nil, err
	}
	if options.Flusher == nil {
		options.Flusher = a.flusher
	}
	a.gate, err = admission.New(model, admission.Options{
		Observe: c.Observe, PassUndecided: c.PassUndecided, MaxWait: c.MaxWait, Linger: c.Timeout,
		MaxHold: c.Hold.Deadline, MaxHeld: c.Hold.Limit, Repairs: admission.Repairs(c.Repair), Data: c.Data,
		Flusher: options.Flusher, Log: new(changelog.Memory).Join(), Logger: options.Logger,
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.Network, err)
	}
	running, stop := context.WithCancel(context.Background())
	a.stop = stop
	if err = a.guardLinux(c, model.Topology); err == nil {
		err = a.loadFiles(c)
	}
	if err == nil {
		err = a.serve(ctx, c, model.Topology, guarded)
	}
	if err == nil {
		err = a.serveLinux(running, c)
	}
	if err == nil {
		err = a.serveBGP(running)
	}
	if err != nil {
		a.Close()
		return nil, err
	}
	a.workers.Go(func() { a.watch(running) })
	return a, nil
}

// loadNetwork returns the network without the rules of guarded devices, and the devices of each endpoint.
func loadNetwork(c *config.Config, logger *slog.Logger) (network.Network, [][]p4front.Guarded, error) {
	doc, err := format.Load(c.Network, format.Options{})
	if err != nil {
		return network.Network{}, nil, err
	}
	t := doc.Topology
	t.NoHairpin = t.NoHairpin || c.NoHairpin
	var names []string
	for n := range network.Node(t.Nodes()) {
		if !t.Node(n).Host {
			names = append(names, t.Node(n).Name)
		}
	}
	guarded, isGuarded := make([][]p4front.Guarded, len(c.Endpoints)), map[network.Node]bool{}
	for i, e := range c.Endpoints {
		for _, d := range e.Devices {
			node, found := t.FindNode(d.Name)
			if !found || t.Node(node).Host {
				return network.Network{}, nil, d.Pos.Unknown("device", d.Name, names)
			}
			attached, err := d.Profile.Attach(t, node, d.Ports)
			if err != nil {
				return network.Network{}, nil, d.Pos.Wrap(err)
			}
			guarded[i], isGuarded[node] = append(guarded[i], p4front.Guarded{ID: d.ID, Node: node, Profile: attached}), true
		}
	}
	for _, d := range c.Linux {
		node, found := t.FindNode(d.Name)
		if !found || t.Node(node).Host {
			return network.Network{}, nil, d.Pos.Unknown("device", d.Name, names)
		}
		isGuarded[node] = true
	}
	for _, name := range names {
		if node, _ := t.FindNode(name); !isGuarded[node] {
			logger.Warn("device is not guarded, and is taken to have the rules in the network file", "device", name)
		}
	}
	rules := slices.DeleteFunc(doc.Rules, func(r network.Rule) bool { return isGuarded[t.Table(r.Table).Device] })
	return network.Network{Topology: t, Rules: rules}, guarded, nil
}

func (a *Agent) serve(ctx context.Context, c *config.Config, t *network.Topology, guarded [][]p4front.Guarded) (err error) {
	var listeners []net.Listener
	defer func() {
		for _, l := range listeners {
			if err != nil {
				err = errors.Join(err, l.Close())
			}
		}
	}()
	for _, e := range c.Endpoints {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", e.Listen)
		if err != nil {
			return e.Pos.Wrap(err)
		}
		listeners = append(listeners, l)
	}
	for i, e := range c.Endpoints {
		front, err := p4front.New(e, guarded[i], p4front.Options{
			Gate: a.gate, Logger: a.logger, Timeout: c.Timeout, PassUnguarded: c.Observe || c.PassUndecided, Data: c.Data,
			Transactions: &a.transactions,
		})
		if err != nil {
			return e.Pos.Wrap(err)
		}
		a.fronts = append(a.fronts, front)
	}
	if err := a.guardBGP(c, t); err != nil {
		return err
	}
	// Other agents' markers are served from here on, so every device must be under the gate by now.
	if err := a.flusher.Probe(a.gate.Model); err != nil {
		return err
	}
	if err := a.gate.Start(ctx); err != nil {
		return err
	}
	if err := a.gate.ResumePlan(ctx); err != nil {
		return err
	}
	for _, f := range a.fronts {
		if err := f.Resume(ctx); err != nil {
			return err
		}
	}
	if err := a.serveAPI(ctx, c.API); err != nil {
		return err
	}
	for i, e := range c.Endpoints {
		address := listeners[i].Addr().String()
		a.workers.Go(func() {
			if err := a.fronts[i].Serve(listeners[i]); err != nil {
				a.logger.Error("serving ended", "listen", address, "error", err)
			}
		})
		for _, d := range e.Devices {
			a.addresses[d.Name] = address
			a.logger.Info("guarding", "device", d.Name, "listen", address, "target", e.Target, "device-id", d.ID)
		}
	}
	return nil
}

// Address returns where controllers reach a guarded device, or "" for any other name.
func (a *Agent) Address(device string) string { return a.addresses[device] }

// SetUp takes the fact that a node, or a port written NODE:PORT, is up or down.
// What that breaks is reported, and later writes are judged with it.
func (a *Agent) SetUp(name string, up bool) error {
	e, err := a.elements.Find(textfile.Pos{}, name)
	if err == nil {
		a.gate.SetUp(map[admission.Element]bool{admission.Element(e): up})
	}
	return err
}

// Audit returns what is wrong with the network as it is installed, whoever caused it.
func (a *Agent) Audit() (verify.Report, error) {
	findings, err := a.gate.Audit()
	var report verify.Report
	for _, f := range findings {
		if f.Kind == verify.Unknown {
			report.Undecided = append(report.Undecided, f.Finding)
		} else {
			report.Violations = append(report.Violations, f.Finding)
		}
	}
	return report, err
}

// Close cuts off clients and switches, and returns when all has stopped. The switches keep their tables.
func (a *Agent) Close() {
	a.closed.Do(func() {
		a.stop()
		a.gate.Close()
		a.flusher.Close()
		for _, f := range a.fronts {
			f.Close()
		}
		if a.api != nil {
			a.api.Stop()
		}
		a.closeLinux()
		a.workers.Wait()
	})
}
