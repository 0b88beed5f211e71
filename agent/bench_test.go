package agent_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/dataplane/p4switch"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/proxy"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// BenchmarkWrite sends the same one-entry Writes through the agent and through two proxies that decode and check
// nothing. They take turns, so that all meet the same load on the machine. The agent guards a fat tree with all its
// routes, and each Write moves a route to another uplink.
//
// The ratio is to a pass-through proxy with gRPC's default settings. The ratio to the agent's own tuned proxy,
// with the checking taken out, shows what the checking alone costs.
func BenchmarkWrite(b *testing.B) {
	b.Run("loop-free", func(b *testing.B) { benchmarkWrite(b, noLoops) })
	b.Run("with-holes-and-all-pairs", func(b *testing.B) { benchmarkWrite(b, noLoops, noHoles, "{name: connected, among: hosts}") })
}

func benchmarkWrite(b *testing.B, inForce ...string) {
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
		Network: wiring, Policy: policies(inForce...), Settings: "drain: 50ms",
		Switch: memswitch.Options{NoHistory: true}, Prepare: fill,
	})
	r.wantVerdict(verify.Holds)
	const device = "edge0-0"
	clients := []*testbed.Client{r.Clients[device]}
	for _, front := range []func(*testing.B, string) *grpc.Server{passThrough, ownProxy} {
		sw, err := memswitch.Start(memswitch.Options{P4Info: testbed.Basic(), NoHistory: true})
		check(b, err)
		b.Cleanup(sw.Close)
		check(b, fill(device, sw))
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		check(b, err)
		server := front(b, sw.Addr())
		go func() { _ = server.Serve(listener) }()
		b.Cleanup(server.Stop)
		c := r.dial(listener.Addr().String())
		c.Election = clients[0].Election
		_, err = r.dial(sw.Addr()).Arbitrate(b.Context(), testbed.Bid(1))
		check(b, err)
		clients = append(clients, c)
	}

	var writes []*p4v1.Update
	for _, uplink := range []int{3, 4} {
		for subnet := range 6 {
			writes = append(writes, modify(route(fmt.Sprintf("10.%d.%d.0/24", 1+subnet/2, subnet%2), uplink)))
		}
	}
	const turn = 48
	var times [3][]time.Duration
	var sums [3]time.Duration
	for b.Loop() {
		for side, c := range clients {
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
	b.ReportMetric(median(0)/median(2), "ratio-to-own-proxy")
}

// passThrough passes each Write on in one unary call. The message stays in the unknown fields of an empty one.
func passThrough(b *testing.B, target string) *grpc.Server {
	upstream, err := testbed.Dial(target)
	check(b, err)
	b.Cleanup(func() { _ = upstream.Conn.Close() })
	server := grpc.NewServer()
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "p4.v1.P4Runtime", Methods: []grpc.MethodDesc{{
		MethodName: "Write",
		Handler: func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			var request, response emptypb.Empty
			if err := decode(&request); err != nil {
				return nil, err
			}
			return &response, upstream.Conn.Invoke(ctx, p4v1.P4Runtime_Write_FullMethodName, &request, &response)
		},
	}}}, nil)
	return server
}

func ownProxy(b *testing.B, target string) *grpc.Server {
	conn, err := p4switch.Dial(target, nil, func() {}, func() {})
	check(b, err)
	b.Cleanup(conn.Close)
	return proxy.NewServer(conn, map[string]proxy.Interceptor{
		p4v1.P4Runtime_Write_FullMethodName: func(ctx context.Context, call *proxy.Call) ([]byte, error) {
			return call.Forward(ctx, call.Request)
		},
	})
}
