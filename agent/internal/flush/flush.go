// Package flush is the agent's [dataplane.Flusher]: the eBPF oracle on the devices whose ports are on this machine,
// and the timer on the rest. See docs/flush.md.
package flush

import (
	"context"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/ebpf"
	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/cidr"
)

// Model calls a function with the network as it is installed, former actions included, while nothing changes it.
type Model func(func(flow.State))

// Flusher flushes devices, and logs how. Until [Flusher.Probe] it is the timer.
type Flusher struct {
	options ebpf.Options
	names   []string
	probed  map[string]probedDevice
	oracle  *ebpf.Oracle
}

type probedDevice struct {
	node network.Node
	// ports names the ports that have probes. A packet sent to any other goes nowhere.
	ports map[network.Port]string
}

// New checks the configuration against the topology, which it does not keep.
func New(c *config.Config, t *network.Topology, logger *slog.Logger) (*Flusher, error) {
	f := &Flusher{options: ebpf.Options{Key: c.Flush.Key, Timer: c.Drain, Logger: logger}, probed: map[string]probedDevice{}}
	var devices []string
	for n := range network.Node(t.Nodes()) {
		if f.names = append(f.names, t.Node(n).Name); !t.Node(n).Host {
			devices = append(devices, t.Node(n).Name)
		}
	}
	// A packet whose header is rewritten may cross a device twice without looping.
	f.options.MaxHops = uint8(min(2*len(devices)+2, math.MaxUint8))
	for _, r := range c.Flush.Remote {
		if _, own := c.Places[r.Name]; own {
			return nil, r.Pos.Errorf("this agent probes %s itself", r.Name).WithFix("list only the devices of other agents")
		} else if !slices.Contains(devices, r.Name) {
			return nil, r.Pos.Unknown("device", r.Name, devices)
		}
		f.options.Remote = append(f.options.Remote, r.Name)
	}
	owners := map[[2]string]string{}
	for _, name := range slices.Sorted(maps.Keys(c.Places)) {
		place := c.Places[name]
		node, found := t.FindNode(name)
		if !found {
			return nil, place.Pos.Unknown("device", name, devices)
		}
		d, err := f.describe(t, node, place)
		if err != nil {
			return nil, err
		}
		if c.Flush.TimerOnly {
			continue
		}
		for _, p := range d.Ports {
			at := [2]string{d.Namespace, p.Interface}
			if other, taken := owners[at]; taken {
				return nil, place.Pos.Errorf("%s and %s:%s are both the interface %s", other, name, p.Name, p.Interface).
					WithFix("set netns or interfaces")
			}
			owners[at] = name + ":" + p.Name
		}
		f.options.Devices = append(f.options.Devices, d)
	}
	return f, nil
}

func (f *Flusher) describe(t *network.Topology, node network.Node, place config.Place) (ebpf.Device, error) {
	d := ebpf.Device{Name: t.Node(node).Name, Namespace: place.Namespace, Userspace: !place.Linux}
	probed := probedDevice{node, map[network.Port]string{}}
	var names []string
	for _, port := range t.Node(node).Ports {
		info := t.Port(port)
		names = append(names, info.Name)
		if _, given := place.Interfaces[info.Name]; given || len(info.Peers)+len(info.Feeders) > 0 {
			d.Ports = append(d.Ports, ebpf.Port{Name: info.Name, Interface: place.Interface(info.Name), Peer: peerOf(t, port)})
			probed.ports[port] = info.Name
		}
	}
	for _, name := range slices.Sorted(maps.Keys(place.Interfaces)) {
		if !slices.Contains(names, name) {
			return d, place.PortPos[name].Unknown("port", name, names)
		}
	}
	f.probed[d.Name] = probed
	return d, nil
}

// peerOf gives a link that a marker may not take, because it is shared or one-way, a peer that no oracle probes.
func peerOf(t *network.Topology, port network.Port) ebpf.End {
	info := t.Port(port)
	if !slices.ContainsFunc(info.Peers, func(p network.Port) bool { return !t.Node(t.Port(p).Node).Host }) {
		return ebpf.End{}
	}
	peer := t.Port(info.Peers[0])
	if len(info.Peers) > 1 || !slices.Equal(peer.Peers, []network.Port{port}) {
		return ebpf.End{Device: "the shared or one-way link at " + t.PortName(port)}
	}
	return ebpf.End{Device: t.Node(peer.Node).Name, Port: peer.Name}
}

// Probe attaches the probes, if any device has a place. It must come before the first flush.
func (f *Flusher) Probe(model Model) (err error) {
	if len(f.options.Devices) == 0 {
		return nil
	}
	f.options.Route = func(q ebpf.Query) (routes ebpf.Routes) {
		model(func(state flow.State) { routes = route(state, f.probed[q.Device], q) })
		return routes
	}
	f.oracle, err = ebpf.Open(f.options)
	return err
}

// Flush waits for the old packets of a device.
func (f *Flusher) Flush(ctx context.Context, device network.Node, matches []packet.Match) (err error) {
	start, name, level := time.Now(), f.names[device], slog.LevelDebug
	result := ebpf.Result{Reason: "no device is probed"}
	if f.oracle == nil {
		err = dataplane.Timer(f.options.Timer).Flush(ctx, device, matches)
	} else if result, err = f.oracle.Flush(ctx, name, destinations(matches)); !result.Proved {
		level = slog.LevelInfo
	}
	switch {
	case err != nil:
	case result.Proved:
		f.options.Logger.Log(ctx, level, "flushed", "device", name, "by", "markers", "took", time.Since(start))
	default:
		f.options.Logger.Log(ctx, level, "flushed", "device", name, "by", "timer", "took", time.Since(start), "reason", result.Reason)
	}
	return err
}

func destinations(matches []packet.Match) []netip.Prefix {
	all := make([]netip.Prefix, len(matches))
	for i, m := range matches {
		if all[i] = m.Dst; !m.Dst.IsValid() {
			return []netip.Prefix{everything}
		}
	}
	return cidr.Merge(all)
}

// Close detaches the probes.
func (f *Flusher) Close() {
	if f.oracle != nil {
		f.oracle.Close()
	}
}
