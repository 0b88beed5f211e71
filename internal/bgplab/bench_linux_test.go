package bgplab_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"testing"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/interlock-net/interlock/bgp"
	"github.com/interlock-net/interlock/bgp/gobgp"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/bgplab"
	"github.com/interlock-net/interlock/internal/mrt"
	"github.com/interlock-net/interlock/internal/testenv"
)

const fullTablePolicies = noLoops + ", " + noHoles + `,
	{name: apart, from: guest, to: h1, paths: 0, match: {ip.dst: 10.2.0.0/24}},
	{name: out, from: [h1, guest], to: upstream, match: {ip.dst: 0.0.0.0/0}, max-hops: 2}`

// BenchmarkFullTable has BIRD send a recorded table to gobgpd, and times it until the last route is in the kernel:
// through the agent, and through the same feed and installer with no verifier between them.
func BenchmarkFullTable(b *testing.B) {
	table := readTable(b, testenv.Data(b, "bgp", "updates.et-header.2015.gz"))
	var verified, unverified time.Duration
	for b.Loop() {
		unverified += load(b, table, false)
		verified += load(b, table, true)
	}
	b.ReportMetric(verified.Seconds()/float64(b.N), "s/verified")
	b.ReportMetric(unverified.Seconds()/float64(b.N), "s/unverified")
	b.ReportMetric(float64(verified)/float64(unverified), "ratio")
	b.ReportMetric(float64(table.prefixes), "routes")
}

// recordedTable is what one peer sent.
type recordedTable struct {
	updates  []byte
	as       uint32
	prefixes int
}

func readTable(b *testing.B, path string) (t recordedTable) {
	present := map[netip.Prefix]bool{}
	_, err := mrt.ReadFile(path, func(r *mrt.Record) error {
		if r.Kind == mrt.Update {
			t.updates, t.as = append(t.updates, r.Message...), r.Peer.AS
			for _, route := range r.Routes {
				if present[route.Prefix] = true; route.Withdrawn {
					delete(present, route.Prefix)
				}
			}
		}
		return nil
	})
	if err != nil {
		b.Fatal(err)
	}
	t.prefixes = len(present)
	return t
}

// replay opens a session, and sends the messages as they were recorded.
func (t recordedTable) replay(r *rig, from bgplab.End, to netip.Addr) io.Closer {
	var session io.ReadWriteCloser
	r.await(func() (wrong string) {
		var err error
		if session, err = from.Dial(r.Context(), netip.AddrPortFrom(to, wire.BGP_PORT).String()); err != nil {
			return err.Error()
		}
		return ""
	})
	const noHoldTime = 0
	open, openErr := wire.NewBGPOpenMessage(wire.AS_TRANS, noHoldTime, "192.0.2.201", []wire.OptionParameterInterface{
		wire.NewOptionParameterCapability([]wire.ParameterCapabilityInterface{wire.NewCapMultiProtocol(wire.RF_IPv4_UC), wire.NewCapFourOctetASNumber(t.as)}),
	}).Serialize()
	keepalive, err := wire.NewBGPKeepAliveMessage().Serialize()
	r.must(errors.Join(openErr, err))
	for _, part := range [][]byte{open, keepalive, t.updates} {
		_, err := session.Write(part)
		r.must(err)
	}
	return session
}

func load(b *testing.B, table recordedTable, verify bool) time.Duration {
	r := newRig(b)
	defer r.Close()
	r1, upstream, recorded := r.Router("r1", 4_200_000_001), r.neighbour("upstream", 4_200_000_002), r.neighbour("recorded", 0)
	link, source := r.Link(r1, upstream), r.Link(upstream, recorded)
	inner := r.Router("r2", 0)
	r.Static(inner, prefix("0.0.0.0/0"), r.Link(r1, inner).A.IPv4)
	r.Host("h1", prefix("10.2.0.1/24"), r1)
	r.Host("guest", prefix("10.1.0.1/24"), inner)
	birdc := r.bird(upstream, fmt.Sprintf(`ipv4 table underlay;
		protocol static { ipv4 { table underlay; }; route 0.0.0.0/0 via %[1]s; }
		protocol bgp recorded { local as 4200000002; neighbor %[1]s as %[2]d; multihop; passive; hold time 0;
			ipv4 { igp table underlay; import all; export none; }; }
		protocol bgp guarded { disabled; local as 4200000002; neighbor %[3]s as 4200000001; connect delay time 1; hold time 0;
			ipv4 { import none; export all; }; }`, source.B.IPv4, table.as, link.A.IPv4))
	defer table.replay(r, source.B, source.A.IPv4).Close() //nolint:errcheck // the measuring is over
	r.says(birdc, "show route count table master4", fmt.Sprintf("%d of %[1]d routes", table.prefixes))

	r.must(r1.Start())
	// The table has a route for 0.0.0.0/32, which no packet would follow. It is refused in both runs.
	want := kernelRoutes(r, r1) + table.prefixes - 1
	if verify {
		r.guard(fullTablePolicies)
		defer r.stopAgent()
	} else {
		defer installUnverified(r, r1)()
	}
	r.logs("speaker connected")
	runtime.GC()
	birdc("enable guarded")
	r.start()
	began := time.Now()
	for kernelRoutes(r, r1) < want {
		if time.Sleep(400 * time.Millisecond); time.Since(began) > 10*time.Minute {
			b.Fatalf("the kernel has %d of %d routes", kernelRoutes(r, r1), want)
		}
	}
	return time.Since(began)
}

var prefixCount = regexp.MustCompile(`Prefixes:\s+(\d+)`)

// kernelRoutes reads the kernel's own count, which is much cheaper than a dump.
func kernelRoutes(r *rig, node *bgplab.Node) (n int) {
	r.must(node.Do(func() error {
		text, err := os.ReadFile("/proc/thread-self/net/fib_triestat")
		if err == nil {
			n, err = strconv.Atoi(string(prefixCount.FindSubmatch(text)[1]))
		}
		return err
	}))
	return n
}

// unverified is a table that takes every route.
type unverified struct {
	kernel *linuxfib.FIB
	model  *linuxfib.Model
}

func installUnverified(r *rig, node *bgplab.Node) (stop func()) {
	t := network.NewTopology()
	device, err := t.AddDevice(node.Name)
	r.must(err)
	kernel, err := linuxfib.Open(linuxfib.Options{Namespace: node.Path()})
	r.must(err)
	logger := slog.New(slog.NewTextHandler(&r.log, nil))
	speaker, err := gobgp.Attach(node.API(), nil, logger)
	r.must(err)
	ctx, cancel := context.WithCancel(r.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		bgp.Run(ctx, speaker, unverified{kernel: kernel, model: linuxfib.NewModel(t, device, nil)},
			bgp.Options{MaxHold: time.Second, StaleAfter: time.Hour, Logger: logger})
	}()
	return func() {
		cancel()
		<-done
		kernel.Close()
		r.must(speaker.Close())
	}
}

func (unverified) Changed() <-chan struct{}  { return nil }
func (unverified) Progress() <-chan struct{} { return nil }

func (u unverified) Read(ctx context.Context) (bgp.Table, error) {
	state, err := u.kernel.Read(ctx)
	if err != nil {
		return bgp.Table{}, err
	}
	u.model.Load(state)
	const link = "to-upstream"
	return bgp.Table{Others: []bgp.Route{{Prefix: prefix("10.0.1.0/24"), NextHops: []bgp.NextHop{{Interface: link}}}}, Up: map[string]bool{link: true}}, nil
}

func (u unverified) Offer(ctx context.Context, routes []bgp.Route, _ bgp.Urgency) ([]*bgp.Objection, error) {
	batch, objections := make(dataplane.Batch, 0, len(routes)), make([]*bgp.Objection, len(routes))
	for i, r := range routes {
		hop := linuxfib.NextHop{Gateway: r.NextHops[0].Gateway, Interface: r.NextHops[0].Interface}
		if update, err := u.model.Put(linuxfib.Route{Prefix: r.Prefix, NextHops: []linuxfib.NextHop{hop}}); err != nil {
			objections[i] = &bgp.Objection{Reason: err.Error()}
		} else {
			batch = append(batch, update)
		}
	}
	failures, err := u.kernel.Install(ctx, batch)
	return objections, errors.Join(err, errors.Join(failures...))
}

func (unverified) Probe(_ context.Context, routes []bgp.Route) ([]bool, error) {
	return make([]bool, len(routes)), nil
}
