package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/internal/bgplab"
)

func init() {
	register(Scenario{
		Name: "bgp-ring", Summary: "a link fails in a ring of BGP routers, of which one is slow to install",
		LinuxOnly: true, Lossy: true, Play: bgpRing,
		Network: `version: 1
hosts: {h1: {address: 10.1.0.1}, h2: {address: 10.9.0.0/24}}
devices: {a: {}, b: {}, c: {}, d: {}, e: {}}
links:
  - endpoints: ["a:1", "b:1"]
  - endpoints: ["b:2", "d:1"]
  - endpoints: ["d:2", "e:1"]
  - endpoints: ["e:2", "c:1"]
  - endpoints: ["c:2", "a:2"]
  - endpoints: [h1, "d:3"]
  - endpoints: [h2, "a:3"]
`,
	})
}

const (
	ringRate = 2000
	// ringLag is how many packets are sent while d's table lags behind b's decision.
	ringLag = ringRate / 2
)

var ringPrefix = netip.MustParsePrefix("10.9.0.0/24")

// ring is the routers a-b-d-e-c-a, each an AS with a GoBGP of its own. The flow goes d-b-a until the link a-b fails.
// Then it must go d-e-c-a, and if b turns before d, the two send it to each other.
type ring struct {
	*Run
	speakers map[string]*bgplab.Node
	slowD    *bgplab.Relay
}

func bgpRing(ctx context.Context, run *Run) (Count, error) {
	r := &ring{Run: run, speakers: map[string]*bgplab.Node{}}
	if err := r.converge(ctx); err != nil {
		return Count{}, err
	}
	r.Tell("BGP has converged, and packets go d -> b -> a")
	traffic, err := r.Send(Flow{From: "h1", To: "h2", PerSecond: ringRate})
	if err != nil {
		return Count{}, err
	}
	if err := errors.Join(traffic.Await(ctx, ringLag), r.failLink(ctx, traffic)); err != nil {
		return Count{}, err
	}
	for _, hop := range [][2]string{{"d", "e"}, {"b", "d"}} {
		if err := r.awaitRoute(ctx, hop[0], hop[1]); err != nil {
			return Count{}, err
		}
		r.Tell("%s forwards to %s", hop[0], hop[1])
	}
	if err := traffic.Await(ctx, traffic.Sent()+ringLag); err != nil {
		return Count{}, err
	}
	return traffic.Stop()
}

func (r *ring) converge(ctx context.Context) error {
	network := &bgplab.Network{Folder: r.Folder, Daemon: bgplab.Self}
	r.onClose(network.Close)
	order := []string{"a", "b", "d", "e", "c"}
	for i, name := range order {
		r.speakers[name] = network.Adopt(name, 65001+uint32(i), r.Node(name).Namespace)
	}
	for i, name := range order {
		e := r.Node(name).Toward(order[(i+1)%len(order)])
		network.Peer(bgplab.End{Node: r.speakers[name], IPv4: e.IPv4}, bgplab.End{Node: r.speakers[e.Peer.Node.Name], IPv4: e.Peer.IPv4})
	}
	network.Static(r.speakers["a"], ringPrefix, r.Node("a").Toward("h2").Peer.IPv4)
	r.slowD = r.speakers["d"].Slow()
	if err := network.Start(ctx); err != nil {
		return err
	}
	devices := r.AgentDevices(func(n *Node) string {
		return fmt.Sprintf("bgp: {api: %q, max-hold: 1m}", r.speakers[n.Name].AgentAPI())
	})
	if _, err := r.StartAgent(ctx, "version: 1\npolicies: [{name: no-loops, kind: loop-free}]\n", devices); err != nil {
		return err
	}
	if err := r.speakers["a"].Announce(ctx, bgplab.Origin{Prefix: ringPrefix}); err != nil {
		return err
	}
	return errors.Join(r.awaitRoute(ctx, "b", "a"), r.awaitRoute(ctx, "c", "a"), r.awaitRoute(ctx, "d", "b"), r.awaitRoute(ctx, "e", "c"))
}

// failLink returns when d has stopped lagging.
func (r *ring) failLink(ctx context.Context, traffic *Traffic) error {
	defer r.slowD.Freeze()()
	r.Tell("the link a-b fails, and d is slow to install")
	if err := r.Node("b").Toward("a").SetUp(false); err != nil {
		return err
	}
	// The lag counts from b's decision, so that a busy machine sees what an idle one does.
	if err := bgplab.Await(ctx, r.hasTurned); err != nil {
		return err
	}
	if r.Unguarded {
		r.Tell("b forwards to d, which still forwards to b")
	}
	return traffic.Await(ctx, traffic.Sent()+ringLag)
}

// hasTurned reports whether the agent has installed or held b's new route.
func (r *ring) hasTurned() (bool, error) {
	r.mu.Lock()
	held := slices.ContainsFunc(r.events, func(e Event) bool { return strings.HasPrefix(e.Text, "b: route held") })
	r.mu.Unlock()
	installed, err := r.forwards("b", "d")
	return held || installed, err
}

func (r *ring) forwards(from, to string) (bool, error) {
	gateways, err := r.speakers[from].Gateways(ringPrefix)
	return slices.Equal(gateways, []netip.Addr{r.Node(from).Toward(to).Peer.IPv4}), err
}

func (r *ring) awaitRoute(ctx context.Context, from, to string) error {
	if err := bgplab.Await(ctx, func() (bool, error) { return r.forwards(from, to) }); err != nil {
		return fmt.Errorf("waiting for %s to forward to %s: %w", from, to, err)
	}
	return nil
}
