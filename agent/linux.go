package agent

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/grpc"

	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/agent/internal/linuxdev"
	"github.com/interlock-net/interlock/agent/internal/p4front"
	"github.com/interlock-net/interlock/agent/internal/p4router"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/engine/network"
)

// linuxRouter is a device with "target: linux".
type linuxRouter struct {
	*linuxdev.Device
	config *config.Linux
	node   network.Node
	// interfaces holds the interface of each P4 port number.
	interfaces map[uint32]string
	// server is nil unless P4Runtime is served.
	server *grpc.Server
}

// guardLinux puts the Linux devices under the gate, which has not started, so that the topology may still be touched.
func (a *Agent) guardLinux(c *config.Config, t *network.Topology) error {
	a.linux = map[string]*linuxRouter{}
	for _, d := range c.Linux {
		r := &linuxRouter{config: d, interfaces: map[uint32]string{}}
		r.node, _ = t.FindNode(d.Name) // loadNetwork has found it
		ports, err := r.ports(t, c.Places[d.Name])
		if err != nil {
			return err
		}
		r.Device, err = linuxdev.New(linuxdev.Options{
			Gate: a.gate, Logger: a.logger.With("device", d.Name), Node: r.node, Model: linuxfib.NewModel(t, r.node, ports),
			Kernel:        linuxfib.Options{Namespace: c.Places[d.Name].Namespace, Protocol: d.Protocol, Metric: d.Metric},
			PassUndecided: c.PassUndecided, Forget: d.BGP != nil,
		})
		if err != nil {
			return d.Pos.Wrap(err)
		}
		a.linux[d.Name] = r
	}
	return nil
}

// ports finds the interface and the P4 number of each port.
func (r *linuxRouter) ports(t *network.Topology, place config.Place) (map[network.Port]linuxfib.Port, error) {
	d, ports, portOf := r.config, map[network.Port]linuxfib.Port{}, map[string]string{}
	var names []string
	for _, port := range t.Node(r.node).Ports {
		name := t.Port(port).Name
		link := place.Interface(name)
		if other, taken := portOf[link]; taken {
			return nil, d.Pos.Errorf("the ports %s and %s of %s are both the interface %s", other, name, d.Name, link)
		}
		names, portOf[link], ports[port] = append(names, name), name, linuxfib.Port{Interface: link, Gateways: d.Gateways[name]}
		number, numbered := d.Ports[name]
		if n, err := strconv.ParseUint(strings.TrimPrefix(name, "eth"), 10, 32); !numbered && err == nil {
			number, numbered = uint32(n), true
		}
		switch other, taken := r.interfaces[number]; {
		case d.Server == nil:
		case !numbered:
			return nil, d.Pos.Errorf("the port %s of %s has no P4 number", name, d.Name).WithFix("give it one under ports")
		case taken:
			return nil, d.Pos.Errorf("the ports %s and %s of %s both have the P4 number %d", portOf[other], name, d.Name, number)
		default:
			r.interfaces[number] = link
		}
	}
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(place.Interfaces)), slices.Sorted(maps.Keys(d.Gateways)), slices.Sorted(maps.Keys(d.Ports))) {
		if !slices.Contains(names, name) {
			return nil, d.Pos.Unknown("port", name, names)
		}
	}
	return ports, nil
}

// serveLinux needs the gate to have started. Running ends with the agent.
func (a *Agent) serveLinux(running context.Context, c *config.Config) error {
	for _, d := range c.Linux {
		r := a.linux[d.Name]
		a.workers.Go(func() { r.Restore(running) })
		if d.Server == nil {
			a.logger.Info("guarding", "device", d.Name, "target", "linux")
			continue
		}
		listener, err := new(net.ListenConfig).Listen(running, "tcp", d.Server.Listen)
		if err != nil {
			return d.Server.Pos.Wrap(err)
		}
		shared := p4front.Options{Logger: a.logger, Data: c.Data, Transactions: &a.transactions}
		if r.server, err = p4router.NewServer(running, r.Device, d.ID, r.interfaces, d.Server.ListenTLS, shared); err != nil {
			return errors.Join(err, listener.Close())
		}
		a.addresses[d.Name] = listener.Addr().String()
		a.workers.Go(func() {
			if err := r.server.Serve(listener); err != nil && running.Err() == nil {
				a.logger.Error("serving ended", "listen", listener.Addr().String(), "error", err)
			}
		})
		a.logger.Info("guarding", "device", d.Name, "listen", listener.Addr().String(), "target", "linux", "device-id", d.ID)
	}
	return nil
}

func (a *Agent) closeLinux() {
	for _, r := range a.linux {
		if r.server != nil {
			r.server.Stop()
		}
		r.Close()
	}
}
