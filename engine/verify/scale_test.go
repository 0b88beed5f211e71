package verify_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
)

// Only a long history makes the verifier reclaim what it has interned, and use the numbers again.
func TestTwinAgreesAfterLongHistories(t *testing.T) {
	r := recipe{seeds: 2, allowed: routing | randnet.Rewrites | randnet.Tables | randnet.Ties | randnet.Former | randnet.Arrival, policies: basics, steps: 2000}
	forScenarios(t, r, func(s scenario) error {
		return s.play(func(m moment) error {
			switch report := m.Check(); {
			case m.last:
				return m.audit()
			case m.step%50 == 0:
				return m.compare(report)
			}
			return nil
		})
	})
}

func TestTwinAgreesOnAllPairsInATree(t *testing.T) {
	forSeeds(t, 4, func(seed uint64) scenario {
		random := rand.New(rand.NewPCG(seed, 4))
		tree, _ := fattree.New(4, fattree.Options{ECMP: seed%2 == 0, HostRoutes: seed%4 < 2})
		s := scenario{Generator: &randnet.Generator{Network: tree.Network}, rules: tree.Rules, policies: []policy.Policy{
			{Name: "all-pairs", From: tree.Hosts, To: tree.Hosts, Constraints: policy.Constraints{MaxHops: 5, Shortest: seed%3 == 0}},
			{Name: "across", From: tree.Hosts[:4], To: tree.Hosts[12:], Disjoint: 2, Constraints: policy.Constraints{Via: [][]network.Node{tree.Core[:3]}}},
		}}
		for _, from := range tree.Hosts {
			for _, to := range tree.Hosts {
				s.Packets = append(s.Packets, packet.Packet{packet.IPv4.EthType(), packet.Addr(tree.Address(to)), packet.Addr(tree.Address(from))})
			}
		}
		for range 6 {
			next := step{ending: ending(random.IntN(3))}
			for range 1 + random.IntN(8) {
				r := tree.Rules[random.IntN(len(tree.Rules))]
				ports := tree.Node(tree.Table(r.Table).Device).Ports
				r.Action = network.Forward(ports[random.IntN(4)], ports[2+random.IntN(2)])
				next.changes = append(next.changes, network.Change{Op: network.Put, Rule: r})
			}
			if random.IntN(4) == 0 {
				next.changes = append(next.changes, network.Change{Op: network.PortDown, Port: network.Port(1 + random.IntN(tree.Ports()-1))})
			}
			s.steps = append(s.steps, next)
		}
		return s
	}, verdictsAgree)
}

// table is many routes of every length and both families, which nest and lie all over the address space.
type table struct {
	*randnet.Generator
	random *rand.Rand
	rules  []network.Rule
	tag    uint32
}

func (t *table) route() network.Rule {
	family, address := packet.Family(t.random.IntN(2)), packet.Value{Hi: t.random.Uint64(), Lo: t.random.Uint64()}
	if len(t.rules) > 0 && t.random.IntN(4) > 0 {
		near := t.rules[t.random.IntN(len(t.rules))].Match.Dst
		family, address = packet.FamilyOf(near.Addr()), packet.Addr(near.Addr()).Xor(address.Shr(max(0, near.Bits()-t.random.IntN(3))))
	}
	a := address.Addr(family)
	bits := max(t.random.IntN(a.BitLen()+1), t.random.IntN(a.BitLen()+1))
	device := t.Node(t.Devices[t.random.IntN(len(t.Devices))])
	t.tag++
	r := network.Rule{
		Table: device.Tables[0], Priority: int32(bits), Tag: t.tag, Match: packet.Match{Dst: netip.PrefixFrom(a, bits).Masked()},
		Action: network.Forward(device.Ports[t.random.IntN(len(device.Ports))]),
	}
	t.rules = append(t.rules, r)
	return r
}

// edges returns packets to the first and last addresses of a prefix, and to those just outside.
func edges(p netip.Prefix) (packets []packet.Packet) {
	family := packet.FamilyOf(p.Addr())
	last := packet.Addr(p.Addr()).Or(packet.Leading(p.Bits()).Not()).Addr(family)
	for _, a := range []netip.Addr{p.Addr().Prev(), p.Addr(), last, last.Next()} {
		if a.IsValid() {
			packets = append(packets, packet.Packet{family.EthType(), packet.Addr(a)})
		}
	}
	return packets
}

// compareAt checks, for some packets alone, that a report lists their destinations exactly when the twin finds a fault.
func (t *table) compareAt(packets []packet.Packet, report verify.Report, before, after []network.Rule, policies []policy.Policy) error {
	for _, p := range packets {
		state := func(rules []network.Rule) *twin.State {
			n := network.Network{Topology: t.Topology}
			for _, r := range rules {
				if r.Match.Dst.Contains(destination(p)) {
					n.Rules = append(n.Rules, r)
				}
			}
			return twin.New(n)
		}
		q := question{t.Topology, state(before), state(after), policies, []packet.Packet{p}, false}
		failures := q.ask(q.packets)
		for _, kind := range []verify.Kind{verify.Loop, verify.BlackHole} {
			got := slices.ContainsFunc(report.Violations, func(f verify.Finding) bool { return f.Kind == kind && q.lists(f, 0) })
			if want := slices.ContainsFunc(failures, func(f twin.Failure) bool { return string(f.Aspect) == string(kind) }); got != want {
				return fmt.Errorf("a %s for %s: got %v, want %v", kind, destination(p), got, want)
			}
		}
	}
	return nil
}

func TestTwinAgreesOnLargeTables(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(3))
	policies := []policy.Policy{loopFree, blackHoleFree}
	for seed := *firstSeed; seed < *firstSeed+max(1, *seedCount, *effort); seed++ {
		routes := &table{Generator: randnet.New(seed, randnet.NoHairpin*randnet.Features(seed%2)), random: rand.New(rand.NewPCG(seed, 5))}
		for range 12000 {
			routes.route()
		}
		v := verify.New(routes.Topology)
		if err := errors.Join(v.Load(routes.rules[:1000]), v.SetPolicies(policies), v.Load(routes.rules[1000:])); err != nil {
			t.Fatal(err)
		}
		audit := func() {
			report := v.Audit(nil)
			for _, r := range routes.rules[:50] {
				if err := routes.compareAt(edges(r.Match.Dst), report, nil, routes.rules, policies); err != nil {
					t.Fatalf("seed %d, audit: %v", seed, err)
				}
			}
		}
		audit()
		for i := range 100 {
			before, change := slices.Clone(routes.rules), network.Change{Op: network.Delete}
			if at := routes.random.IntN(len(before)); i%2 == 0 {
				change.Rule, routes.rules = before[at], slices.Delete(routes.rules, at, at+1)
			} else {
				change = network.Change{Op: network.Insert, Rule: routes.route()}
			}
			err := v.Apply(change)
			if err := errors.Join(err, routes.compareAt(edges(change.Rule.Match.Dst), v.Check(), before, routes.rules, policies)); err != nil {
				t.Fatalf("seed %d, %s: %v", seed, randnet.DescribeChange(routes.Topology, change), err)
			}
			v.Commit()
		}
		audit()
	}
}
