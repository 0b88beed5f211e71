package agent_test

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/vishvananda/netlink"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// kernelTriangle is the triangle with a namespace for each switch. Port N is the interface ethN.
type kernelTriangle struct {
	*rig
	spaces map[string]*netlab.Namespace
}

func startKernelTriangle(t *testing.T, policy string) kernelTriangle {
	k := kernelTriangle{&rig{&testbed.Bed{Folder: t.TempDir(), Clients: map[string]*testbed.Client{}}, t, new(logBook)}, map[string]*netlab.Namespace{}}
	config, hosts := "version: 1\nnetwork: network.yaml\npolicy: policy.yaml\nflush: {by: timer}\ndrain: 1ms\napi: 0\ndevices:\n", netlabtest.ForTest(t)
	for _, name := range []string{"s1", "s2", "s3"} {
		k.spaces[name] = netlabtest.ForTest(t)
		check(t, k.spaces[name].Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }))
		check(t, netlab.Connect(netlab.Interface{In: k.spaces[name], Name: "eth1"}, netlab.Interface{In: hosts, Name: name}))
		config += fmt.Sprintf("  %s: {target: linux, listen: 0, netns: %q}\n", name, k.spaces[name].Path())
	}
	for n, link := range [][4]string{{"s1", "eth2", "s2", "eth2"}, {"s1", "eth3", "s3", "eth2"}, {"s2", "eth3", "s3", "eth3"}} {
		check(t, netlab.Connect(netlab.Interface{In: k.spaces[link[0]], Name: link[1]}, netlab.Interface{In: k.spaces[link[2]], Name: link[3]}))
		for end := range 2 {
			address := &netlink.Addr{IPNet: &net.IPNet{IP: net.IPv4(192, 168, byte(n), byte(1+end)), Mask: net.CIDRMask(30, 32)}}
			k.onLink(link[2*end], link[2*end+1], func(l netlink.Link) error { return netlink.AddrAdd(l, address) })
		}
	}
	for name, content := range map[string]string{"agent.yaml": config, "network.yaml": triangle, "policy.yaml": policy} {
		check(t, k.WriteFile(name, content))
	}
	var err error
	k.Agent, err = agent.Start(t.Context(), filepath.Join(k.Folder, "agent.yaml"), agent.Options{Logger: slog.New(slog.NewJSONHandler(k.log, nil))})
	check(t, err)
	t.Cleanup(func() {
		if k.Agent.Close(); t.Failed() {
			t.Logf("the agent's log:\n%s", k.log.text())
		}
	})
	for name := range k.spaces {
		k.Clients[name], _ = k.bid(t.Context(), name, testbed.Bid(1))
	}
	return k
}

func (k kernelTriangle) onLink(device, name string, f func(netlink.Link) error) {
	k.t.Helper()
	check(k.t, k.spaces[device].Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return f(link)
	}))
}

// exit returns the interface by which the kernel would send a packet to h2, or "".
func (k kernelTriangle) exit(device string) (name string) {
	check(k.t, k.spaces[device].Do(func() error {
		routes, _ := netlink.RouteGet(net.IPv4(10, 0, 2, 2)) // it fails if there is none
		if len(routes) == 0 {
			return nil
		}
		link, err := netlink.LinkByIndex(routes[0].LinkIndex)
		if err == nil {
			name = link.Attrs().Name
		}
		return err
	}))
	return name
}

func TestRepairsOnLinuxRouters(t *testing.T) {
	k := startKernelTriangle(t, policies(noLoops, mendH1ToH2))
	via := func(port uint32) *p4v1.Entity {
		return routerp4.Entry(netip.MustParsePrefix(h2Route), routerp4.Hop{Port: port})
	}
	awaitExits := func(s1, s3 string) {
		t.Helper()
		eventually(t, fmt.Sprintf("the exits %q and %q", s1, s3), func() bool { return k.exit("s1") == s1 && k.exit("s3") == s3 })
	}
	k.must("s2", insert(via(1)))
	k.must("s1", insert(via(2)))
	written := k.view("s1")

	k.must("s1", modify(via(3)))
	awaitExits("eth3", "eth3")
	k.wantView("s3")
	wantSlots(t, k.send("s3", remove(via(3))), codes.NotFound)
	k.must("s1", modify(via(2)))
	awaitExits("eth2", "")

	// At its own end the kernel removes the route with the link, and at the other end it keeps it.
	for _, end := range []string{"s1", "s2"} {
		k.onLink(end, "eth2", netlink.LinkSetDown)
		awaitExits("eth3", "eth3")
		if read := k.view("s1"); len(read) != 1 || !proto.Equal(read[0], written[0]) {
			t.Errorf("the controller reads %v, and wrote %v", read, written)
		}
		k.onLink(end, "eth2", netlink.LinkSetUp)
		awaitExits("eth2", "")
	}
}
