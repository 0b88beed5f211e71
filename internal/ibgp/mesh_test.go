package ibgp_test

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/ibgp"
	"github.com/interlock-net/interlock/internal/mrt"
	"github.com/interlock-net/interlock/internal/mrt/mrttest"
	"github.com/interlock-net/interlock/internal/testenv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// randomMap may have parallel links, links from a router to itself, and several parts.
func randomMap(t *testing.T, random *rand.Rand, routers int) *network.Topology {
	topology := network.NewTopology()
	for _, name := range random.Perm(routers) {
		_, err := topology.AddDevice("r" + strconv.Itoa(name))
		check(t, err)
	}
	port := func() network.Port {
		return topology.AddPort(network.Node(random.IntN(routers)), strconv.Itoa(topology.Ports()))
	}
	for range routers/2 + random.IntN(routers+1) {
		topology.Link(port(), port())
	}
	return topology
}

func randomRoute(random *rand.Rand) mrt.Route {
	peers := []string{"192.0.2.9", "192.0.2.10", "192.0.2.3", "2001:db8::1", "192.0.2.5"}
	prefixes := []string{"0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "2001:db8::/32"}
	peer := random.IntN(len(peers))
	rarely := func() uint32 { return random.Uint32N(6) / 5 }
	return mrt.Route{
		Peer:   mrt.Peer{Address: netip.MustParseAddr(peers[peer]), AS: uint32(64500 + peer/2)},
		Prefix: netip.MustParsePrefix(prefixes[random.IntN(len(prefixes))]), PathID: rarely(),
		Attributes: mrt.Attributes{
			LocalPref: 100 - rarely(), PathLength: 1 + rarely(), Origin: uint8(rarely()), Neighbour: uint32(64500 + peer/2), MED: random.Uint32N(2),
		},
	}
}

// derive plays a file, and compares the FIBs at its end with the naive ones. On the way, each change must apply,
// change something and come no sooner than those nearer the peer, and no step may leave a loop or a hole.
func derive(t *testing.T, topology *network.Topology, file []byte) {
	t.Helper()
	trace := &ibgp.Trace{}
	_, err := trace.Add("file", bytes.NewReader(file))
	check(t, err)
	mesh, err := ibgp.New(network.Network{Topology: topology}, trace, ibgp.Borders{})
	check(t, err)
	twin, got, v := newNaive(topology, mesh.Sessions()), map[entry]network.Port{}, verify.New(topology)
	check(t, v.LoadFrom(mesh.Start()))
	check(t, v.SetPolicies([]policy.Policy{{Name: "loops", Kind: policy.LoopFree}, {Name: "holes", Kind: policy.BlackHoleFree}}))
	for r := range v.Rules() {
		got[entry{topology.Table(r.Table).Device, r.Match.Dst}] = r.Action.Port
	}
	holds := func(step ibgp.Step) {
		if report := v.Check(); report.Verdict() != verify.Holds {
			t.Fatalf("%v: %+v", step.Cause, report)
		}
		v.Commit()
	}
	for step := range mesh.Steps() {
		reached, alone := 0, strings.Contains(step.Cause.String(), "has a best path")
		for _, c := range step.Changes {
			e := entry{topology.Table(c.Rule.Table).Device, c.Rule.Match.Dst}
			distance := twin.distance[e.router][twin.places[step.Cause.Peer.Address].Router]
			if alone {
				// The order of a dump's routes is judged by what it does.
				distance = 0
				check(t, v.Apply(c))
				holds(step)
			}
			if distance < reached || c.Op == network.Modify && got[e] == c.Rule.Action.Port {
				t.Fatalf("%v: the change at %v is late or idle", step.Cause, e)
			}
			if reached, got[e] = distance, c.Rule.Action.Port; c.Op == network.Delete {
				delete(got, e)
			}
		}
		if !alone {
			check(t, v.Apply(step.Changes...))
			holds(step)
		}
	}
	_, err = mrt.Read("file", bytes.NewReader(file), func(r *mrt.Record) error {
		if r.Down {
			twin.lose(r.Peer)
		}
		for _, route := range r.Routes {
			twin.hear(route)
		}
		return nil
	})
	check(t, err)
	if want := twin.fibs(); !maps.Equal(got, want) {
		t.Fatalf("the %d routes differ from the %d naive ones", len(got), len(want))
	}
}

func TestNaiveDerivationAgrees(t *testing.T) {
	for seed := range uint64(300) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			var file []byte
			for range random.IntN(3) * 8 {
				file = append(file, mrttest.Entry(randomRoute(random))...)
			}
			for i := range 1 + random.IntN(60) {
				switch r, kind := randomRoute(random), random.IntN(20); {
				case seed%5 == 0:
					file = append(file, mrttest.Entry(r)...)
				case i == 0 || kind > 7:
					file = append(file, mrttest.Update(r)...)
				case kind == 0:
					file = append(file, mrttest.Down(r.Peer)...)
				case kind == 1:
					file = append(file, mrttest.Entry(r)...)
				default:
					r.Withdrawn = true
					file = append(file, mrttest.Update(r)...)
				}
			}
			derive(t, randomMap(t, random, 1+random.IntN(9)), file)
		})
	}
}

func TestNaiveDerivationAgreesOnRealChurn(t *testing.T) {
	file, err := os.ReadFile(testenv.Data(t, "bgp", "updates.20160811.1600.gz"))
	check(t, err)
	derive(t, randomMap(t, rand.New(rand.NewPCG(2, 2)), 12), file)
}

func TestLimits(t *testing.T) {
	for want, vary := range map[string]func(r *mrt.Route){
		"more than 4096 peers":          func(r *mrt.Route) { r.Peer.Address, r.PathID = r.Peer.Address.Next(), 0 },
		"more than 4096 ADD-PATH paths": func(r *mrt.Route) { r.PathID++ },
	} {
		r, file := randomRoute(rand.New(rand.NewPCG(1, 1))), []byte(nil)
		for range 4097 {
			vary(&r)
			file = append(file, mrttest.Update(r)...)
		}
		_, err := new(ibgp.Trace).Add("file", bytes.NewReader(file))
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "record 4097,") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRoutesGoIntoMainOrElseTheLastTable(t *testing.T) {
	topology := network.NewTopology()
	a, err := topology.AddDevice("a", "filter", "main", "egress")
	check(t, err)
	b, err := topology.AddDevice("b", "filter", "routes")
	check(t, err)
	topology.Link(topology.AddPort(a, "1"), topology.AddPort(b, "1"))
	trace := &ibgp.Trace{}
	_, err = trace.Add("file", bytes.NewReader(mrttest.Update(randomRoute(rand.New(rand.NewPCG(1, 1))))))
	check(t, err)
	mesh, err := ibgp.New(network.Network{Topology: topology}, trace, ibgp.Borders{})
	check(t, err)
	var tables []string
	for step := range mesh.Steps() {
		for _, c := range step.Changes {
			tables = append(tables, topology.Table(c.Rule.Table).Name)
		}
	}
	if got := strings.Join(tables, " "); got != "main routes" {
		t.Errorf("the routes went into %q", got)
	}
}
