package agent_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/proxy"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// BenchmarkWrite sends the same one-entry Writes through the agent and through a proxy that decodes and checks nothing.
// The two take turns, so that both meet the same load on the machine. The agent guards a fat tree with all its routes,
// and each Write moves a route to another uplink.
func BenchmarkWrite(b *testing.B) {
	tree, wiring, err := testbed.FatTree(4)
	check(b, err)
	fill := func(name string, sw *memswitch.Switch) error {
		var updates []*p4v1.Update
		for _, rule := range tree.Rules {
			if tree.Node(tree.Table(rule.Table).Device).Name == name {
				updates = append(updates, insert(testbed.RouteOf(tree.Topology, rule)))
			}
		}
		return sw.Apply(updates...)
	}
	r := start(b, testbed.Options{
		Network: wiring, Policy: policies(noLoops, noHoles, "{name: connected, among: hosts}"), Settings: "drain: 50ms",
		Switch: memswitch.Options{NoHistory: true}, Prepare: fill,
	})
	r.wantVerdict(verify.Holds)
	const device = "edge0-0"
	plain := r.dial(passThrough(b, func(sw *memswitch.Switch) error { return fill(device, sw) }))
	_, err = plain.Arbitrate(b.Context(), testbed.Bid(1))
	check(b, err)

	var writes []*p4v1.Update
	for _, uplink := range []int{3, 4} {
		for subnet := range 6 {
			writes = append(writes, modify(route(fmt.Sprintf("10.%d.%d.0/24", 1+subnet/2, subnet%2), uplink)))
		}
	}
	const turn = 48
	var times [2][]time.Duration
	var sums [2]time.Duration
	for b.Loop() {
		for side, c := range [...]*testbed.Client{r.Clients[device], plain} {
			for i := range turn {
				began := time.Now()
				if err := c.Send(b.Context(), writes[i%len(writes)]); err != nil {
					b.Fatal(err)
				}
				took := time.Since(began)
				times[side], sums[side] = append(times[side], took), sums[side]+took
			}
		}
	}
	median := func(side int) float64 {
		slices.Sort(times[side])
		return float64(times[side][len(times[side])/2])
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(0)/1e3, "agent-µs")
	b.ReportMetric(median(1)/1e3, "pass-through-µs")
	b.ReportMetric(median(0)/median(1), "ratio")
	b.ReportMetric(float64(sums[0])/float64(sums[1]), "ratio-of-means")
}

// passThrough returns the address of a proxy before a switch of its own. It is the agent's proxy, with the agent's
// gRPC settings, and it takes the same unary path.
func passThrough(b *testing.B, fill func(*memswitch.Switch) error) string {
	sw, err := memswitch.Start(memswitch.Options{P4Info: testbed.Basic(), NoHistory: true})
	check(b, err)
	b.Cleanup(sw.Close)
	check(b, fill(sw))
	conn, err := p4switch.Dial(sw.Addr(), nil, func() {})
	check(b, err)
	b.Cleanup(conn.Close)
	server := proxy.NewServer(conn, map[string]proxy.Interceptor{
		p4v1.P4Runtime_Write_FullMethodName: func(ctx context.Context, call *proxy.Call) ([]byte, error) { return call.Forward(ctx, call.Request) },
	})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(b, err)
	go func() { _ = server.Serve(listener) }()
	b.Cleanup(server.Stop)
	return listener.Addr().String()
}
