package invariant_test

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
	"github.com/interlock-net/interlock/plugins/invariant"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

const features = randnet.ECMP | randnet.Copies | randnet.Arrival | randnet.Ranges | randnet.Masks | randnet.Ties |
	randnet.Tables | randnet.Rewrites | randnet.Addresses | randnet.OddLinks

// maxPackets keeps the enumeration quick.
const maxPackets = 60

// trial is an invariant on a random network, with its definition: the set of its faults in a state.
type trial struct {
	policy string
	faults func(now, previous *twin.State) map[string]bool
}

// agree compares the verifier with the definition, on whole networks and on a series of changes to each.
func agree(t *testing.T, newTrial func(*randnet.Generator) trial) {
	verdicts := map[verify.Verdict]int{}
	for seed := range uint64(40) {
		g := randnet.New(seed, randnet.Mix(seed, features))
		if len(g.Packets) > maxPackets {
			continue
		}
		c, state, v := newTrial(g), twin.New(g.Network), verify.New(g.Topology)
		policies, err := policyfile.Parse("p.yaml", []byte("version: 1\npolicies: [{"+c.policy+"}]"), g.Topology)
		if err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(v.Load(g.Rules), v.SetPolicies(policies)); err != nil {
			t.Fatal(err)
		}
		compare := func(what string, report verify.Report, faults map[string]bool) {
			if verdicts[report.Verdict()]++; len(report.Undecided) > 0 || (len(report.Violations) > 0) != (len(faults) > 0) {
				t.Fatalf("seed %d, %s, %s: found %+v, want %v\n%s", seed, c.policy, what, report, slices.Sorted(maps.Keys(faults)),
					randnet.DescribeNetwork(network.Network{Topology: g.Topology, Rules: state.Rules()}))
			}
		}
		old := c.faults(state, state)
		compare("audit", v.Audit(nil), old)
		for range 6 {
			change := g.Changes(state.Rules(), 1)[0]
			next, err := state.Apply(change)
			if err := errors.Join(err, v.Apply(change)); err != nil {
				t.Fatal(err)
			}
			fresh := c.faults(next, state)
			maps.DeleteFunc(fresh, func(fault string, _ bool) bool { return old[fault] })
			compare(randnet.DescribeChange(g.Topology, change), v.Check(), fresh)
			v.Commit()
			state, old = next, c.faults(next, next)
		}
	}
	if verdicts[verify.Holds] < 10 || verdicts[verify.Violated] < 10 {
		t.Errorf("the trials are one-sided: %v", verdicts)
	}
}

// perPacket makes a definition from one that lists the faults of a single packet.
func perPacket(g *randnet.Generator, list func(now, previous *twin.State, p packet.Packet) []any) func(now, previous *twin.State) map[string]bool {
	return func(now, previous *twin.State) map[string]bool {
		faults := map[string]bool{}
		for _, p := range g.Packets {
			for _, fault := range list(now, previous, p) {
				faults[fmt.Sprintln(g.Fields.FormatPacket(p), fault)] = true
			}
		}
		return faults
	}
}

func paths(s *twin.State, from network.Node, in network.Port, p packet.Packet) []twin.Path {
	all, _ := s.Paths(from, in, p)
	return all
}

// endings returns where the packet can end or, if firstStep, where it can go next.
func endings(s *twin.State, from network.Node, in network.Port, p packet.Packet, firstStep bool) map[string]bool {
	ends := map[string]bool{}
	for _, path := range paths(s, from, in, p) {
		switch last := path.Hops[len(path.Hops)-1]; {
		case firstStep && len(path.Hops) > 1:
			ends[fmt.Sprint("node", path.Hops[1].Node)] = true
		case path.End == twin.Delivered:
			ends[fmt.Sprint("node", last.Node)] = true
		case path.End == twin.Exited:
			ends[fmt.Sprint("port", last.Out)] = true
		case path.End == twin.Looped:
			ends["loop"] = true
		default:
			ends["lost"] = true
		}
	}
	return ends
}

func TestForwardAlike(t *testing.T) {
	for _, compare := range []string{"fate", "next-hop"} {
		agree(t, func(g *randnet.Generator) trial {
			a, b := g.Devices[0], g.Devices[1]
			return trial{
				fmt.Sprintf("invariant: forward-alike, settings: {routers: [%s, %s], compare: %s}", g.Node(a).Name, g.Node(b).Name, compare),
				perPacket(g, func(now, _ *twin.State, p packet.Packet) []any {
					if maps.Equal(endings(now, a, network.NoPort, p, compare != "fate"), endings(now, b, network.NoPort, p, compare != "fate")) {
						return nil
					}
					return []any{"differs"}
				}),
			}
		})
	}
}

func TestMonitoring(t *testing.T) {
	for k := 1; k <= 2; k++ {
		agree(t, func(g *randnet.Generator) trial {
			return trial{
				fmt.Sprintf("invariant: k-monitoring, settings: {monitors: [%s, %s], k: %d}", g.Node(g.Devices[0]).Name, g.Node(g.Devices[1]).Name, k),
				perPacket(g, func(now, _ *twin.State, p packet.Packet) (sources []any) {
					for _, host := range g.Hosts {
						for _, path := range paths(now, host, network.NoPort, p) {
							missed := slices.DeleteFunc(slices.Clone(g.Devices[:2]), func(n network.Node) bool { return visits(path, n) })
							if 2-len(missed) < k && (path.End == twin.Delivered || path.End == twin.Exited) {
								sources = append(sources, host)
							}
						}
					}
					return sources
				}),
			}
		})
	}
}

func visits(path twin.Path, n network.Node) bool {
	return slices.ContainsFunc(path.Hops[1:], func(hop twin.Hop) bool { return hop.Node == n })
}

func TestVLANIsolation(t *testing.T) {
	agree(t, func(g *randnet.Generator) trial {
		a, b, trunk := g.Hosts[0], g.Hosts[1], g.Node(g.Devices[0]).Name
		return trial{
			fmt.Sprintf("invariant: vlan-isolation, settings: {vlans: {10: [%s, %s], 20: [%s, %s]}}", g.Node(a).Name, trunk, g.Node(b).Name, trunk),
			perPacket(g, func(now, _ *twin.State, p packet.Packet) (sources []any) {
				for from, to := range map[network.Node]network.Node{a: b, b: a} {
					if slices.ContainsFunc(paths(now, from, network.NoPort, p), func(path twin.Path) bool { return visits(path, to) }) {
						sources = append(sources, from)
					}
				}
				return sources
			}),
		}
	})
}

func TestNextHopChange(t *testing.T) {
	for _, newRoutes := range []bool{false, true} {
		agree(t, func(g *randnet.Generator) trial {
			return trial{
				fmt.Sprintf("invariant: next-hop-change, settings: {new-routes: %v}", newRoutes),
				perPacket(g, func(now, previous *twin.State, p packet.Packet) (devices []any) {
					for _, device := range g.Devices {
						if now == previous || reflect.DeepEqual(rulesOf(g, now, device), rulesOf(g, previous, device)) {
							continue
						}
						for _, in := range append([]network.Port{network.NoPort}, g.Node(device).Ports...) {
							was := endings(previous, device, in, p, true)
							if (newRoutes || len(was) > 1 || !was["lost"]) && !maps.Equal(was, endings(now, device, in, p, true)) {
								devices = append(devices, device)
							}
						}
					}
					return devices
				}),
			}
		})
	}
}

func rulesOf(g *randnet.Generator, s *twin.State, device network.Node) []network.Rule {
	return slices.DeleteFunc(slices.Clone(s.Rules()), func(r network.Rule) bool { return g.Table(r.Table).Device != device })
}

// perRule makes a definition from one that judges a single rule.
func perRule(faulty func(r network.Rule, all []network.Rule) bool) func(now, _ *twin.State) map[string]bool {
	return func(now, _ *twin.State) map[string]bool {
		faults, rules := map[string]bool{}, now.Rules()
		for _, r := range rules {
			if r.Action.Verb != network.Miss && faulty(r, rules) {
				faults[fmt.Sprint(r.Table, r.Priority, r.Tag, r.Match, r.In)] = true
			}
		}
		return faults
	}
}

func TestShadowedRules(t *testing.T) {
	agree(t, func(g *randnet.Generator) trial {
		return trial{"invariant: shadowed-rules", perRule(func(r network.Rule, all []network.Rule) bool {
			matched := false
			for in := range network.Port(g.Ports()) {
				for _, p := range g.Packets {
					applies := func(o network.Rule) bool {
						return o.Table == r.Table && (len(o.In) == 0 || slices.Contains(o.In, in)) && twin.Matches(o.Match, p)
					}
					if !applies(r) {
						continue
					}
					if matched = true; !slices.ContainsFunc(all, func(o network.Rule) bool { return o.Priority > r.Priority && applies(o) }) {
						return false
					}
				}
			}
			return matched
		})}
	})
}

func TestSliceIsolation(t *testing.T) {
	agree(t, func(g *randnet.Generator) trial {
		var addresses []packet.Value
		for _, p := range g.Packets {
			if a := p.Get(packet.IPDst); p.Family() == packet.IPv4 && !slices.Contains(addresses, a) {
				addresses = append(addresses, a)
			}
		}
		red, blue := addresses[0], addresses[1]
		return trial{
			fmt.Sprintf("invariant: slice-isolation, settings: {min-priority: 1, slices: {red: {ip.dst: %s}, blue: [{ip.dst: %s}]}}",
				red.Addr(packet.IPv4), blue.Addr(packet.IPv4)),
			perRule(func(r network.Rule, _ []network.Rule) bool {
				touches := func(address packet.Value) bool {
					return slices.ContainsFunc(g.Packets, func(p packet.Packet) bool {
						return p.Family() == packet.IPv4 && p.Get(packet.IPDst) == address && twin.Matches(r.Match, p)
					})
				}
				return r.Priority >= 1 && touches(red) && touches(blue)
			}),
		}
	})
}

func TestRegisterRefusesATakenName(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("a second shadowed-rules was accepted")
		}
	}()
	invariant.Register("shadowed-rules", func(invariant.Settings) (policy.Invariant, error) { return nil, nil })
}
