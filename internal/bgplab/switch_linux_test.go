package bgplab_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/bgplab"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// mixed is r1, a Linux router, then s2, a P4 switch with a GoBGP of its own, then the neighbours r3 and r4.
// R1 has another way out, to r5.
type mixed struct {
	*rig
	r1, r3, r4, s2   *bgplab.Node
	toSwitch, bypass *bgplab.Link
	sw               *memswitch.Switch
	nextHops         string
}

func newMixed(t *testing.T) *mixed {
	m := &mixed{rig: newRig(t)}
	m.r1, m.s2, m.r3, m.r4 = m.Router("r1", 65001), m.Router("s2", 65002), m.neighbour("r3", 65003), m.neighbour("r4", 65004)
	m.toSwitch = m.Link(m.r1, m.s2)
	m.nextHops = fmt.Sprintf(`{%s: {port: to-r1}, %s: {port: to-r3, mac: "02:00:00:00:00:03"}, %s: {port: to-r4, mac: "02:00:00:00:00:04"}}`,
		m.toSwitch.A.IPv4, m.Link(m.s2, m.r3).B.IPv4, m.Link(m.s2, m.r4).B.IPv4)
	m.bypass = m.Link(m.r1, m.neighbour("r5", 65005))
	var err error
	m.sw, err = memswitch.Start(memswitch.Options{P4Info: testbed.Basic()})
	m.must(err)
	t.Cleanup(m.sw.Close)
	m.start()
	return m
}

func (m *mixed) guard(policies string, bgp ...string) {
	file, err := m.Configure(policies, "flush: {by: timer}", bgp...)
	m.must(err)
	m.edit(file, "target: linux\n    netns: "+m.s2.Path()+"\n    bgp: {",
		fmt.Sprintf("target: %s\n    listen: 0\n    profile: basic\n    ports: {to-r1: 1, to-r3: 3, to-r4: 4}\n    bgp: {election-id: 7, next-hops: %s, ",
			m.sw.Addr(), m.nextHops))
	m.startAgent(file)
}

// holds waits for the switch to have just these entries.
func (m *mixed) holds(want ...*p4v1.Entity) {
	m.Helper()
	m.await(func() string {
		got := m.sw.Installed()
		missing := len(got) != len(want)
		for _, e := range want {
			missing = missing || !slices.ContainsFunc(got, func(other *p4v1.Entity) bool { return proto.Equal(e, other) })
		}
		if missing {
			return fmt.Sprintf("the switch has %v, want %v", got, want)
		}
		return ""
	})
}

func TestRouterIsHeldUntilTheSwitchHasConfirmed(t *testing.T) {
	m := newMixed(t)
	m.guard(noLoops+", "+noHoles, longHold)
	m.announce(m.bypass.B.Node, bgplab.Origin{Prefix: p, Detour: 3})
	m.gets(m.r1, p, m.bypass.B.IPv4)
	m.await(func() string { return strings.Repeat("the switch has no route", 1-len(m.sw.Installed())) })

	entered, open := make(chan struct{}), make(chan struct{})
	enter, release := sync.OnceFunc(func() { close(entered) }), sync.OnceFunc(func() { close(open) })
	defer release()
	m.sw.OnWrite(func(_ context.Context, _ *p4v1.WriteRequest, apply func() error) error {
		enter()
		<-open
		return apply()
	})
	m.announce(m.r3, bgplab.Origin{Prefix: p})
	<-entered
	m.logs("route held", "device=r1")
	m.has(m.r1, p, m.bypass.B.IPv4)
	release()
	m.gets(m.r1, p, m.toSwitch.B.IPv4)
	m.holds(testbed.Route(p.String(), 3))
}

func TestRoutesInAP4Switch(t *testing.T) {
	m := newMixed(t)
	q, everything := prefix("10.8.0.0/24"), prefix("0.0.0.0/0")
	foreign := testbed.Route("10.7.0.0/24", testbed.Drop)
	m.must(m.sw.Apply(testbed.Insert(foreign)))
	const apart = "{name: apart, from: s2, to: r3, paths: 0, match: {ip.dst: 10.8.0.0/24}}"
	m.guard(apart)
	for _, o := range []bgplab.Origin{{Prefix: p}, {Prefix: q}} {
		m.announce(m.r3, o)
	}
	for _, o := range []bgplab.Origin{{Prefix: p, Detour: 1}, {Prefix: q, Detour: 1}, {Prefix: everything}} {
		m.announce(m.r4, o)
	}
	all := []*p4v1.Entity{foreign, testbed.Route(p.String(), 3), testbed.Route(q.String(), 4), testbed.Route(everything.String(), 4)}
	m.holds(all...)
	m.gets(m.r1, q, m.toSwitch.B.IPv4)

	// A new agent knows its entries from the others, and removes the one that has been withdrawn meanwhile.
	m.stopAgent()
	m.withdraw(m.r4, everything)
	m.withdraw(m.r3, p)
	m.learns(m.s2, everything, 0)
	m.guard(apart, "stale-after: 300ms")
	all = []*p4v1.Entity{foreign, testbed.Route(p.String(), 4), testbed.Route(q.String(), 4)}
	m.holds(all...)

	// The switch comes back without a pipeline, and is filled again once it has one.
	m.must(m.sw.Restart(memswitch.LoseState))
	controller, err := testbed.Dial(m.agent.Address("s2"))
	m.must(err)
	defer func() { m.must(controller.Conn.Close()) }()
	m.await(func() string {
		_, err := controller.Arbitrate(t.Context(), testbed.Bid(9))
		if err == nil {
			_, err = p4v1.NewP4RuntimeClient(controller.Conn).SetForwardingPipelineConfig(t.Context(), &p4v1.SetForwardingPipelineConfigRequest{
				DeviceId: 1, ElectionId: &p4v1.Uint128{Low: 9}, Action: p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT,
				Config: &p4v1.ForwardingPipelineConfig{P4Info: testbed.Basic()},
			})
		}
		if err != nil {
			return err.Error()
		}
		return ""
	})
	m.holds(all[1:]...)
}

func TestUndecidedRoutePassesWithAnAlarmAndIsVerifiedLater(t *testing.T) {
	for _, answer := range []string{"pass", "reject"} {
		t.Run(answer, func(t *testing.T) {
			m := newMixed(t)
			m.sw.OnRead(func(context.Context, *p4v1.ReadRequest) error { return status.Error(codes.Unavailable, "not yet") })
			m.must(m.sw.Apply(testbed.Insert(testbed.Route("10.0.0.0/8", 3))))
			m.guard("{name: apart, from: r1, to: r3, paths: 0, match: {ip.dst: 10.9.0.0/24}}", shortHold, "undecided: "+answer)
			m.announce(m.r3, bgplab.Origin{Prefix: p})
			if answer == "reject" {
				m.logs("route refused", "device=r1", "kind=undecided")
				m.has(m.r1, p)
				return
			}
			m.gets(m.r1, p, m.toSwitch.B.IPv4)
			m.logs("msg=alarm", "device=r1", "kind=undecided")
			m.sw.OnRead(nil)
			m.logs("msg=finding", "kind=leak", "r1 -> s2 -> r3")
		})
	}
}
