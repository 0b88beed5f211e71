package bgplab_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/bgplab"
)

const multipath = "[global.use-multiple-paths.config]\nenabled = true"

func TestWithdrawnMemberLeavesTheMultipathSet(t *testing.T) {
	r := newRig(t)
	r1, r2, r3 := r.Router("r1", 65001), r.neighbour("r2", 65002), r.neighbour("r3", 65002)
	r1.Settings = multipath
	to2, to3 := r.Link(r1, r2).B.IPv4, r.Link(r1, r3).B.IPv4
	r.start()
	// With three paths to two prefixes, the messages of the dump are cut inside sets.
	var many []bgplab.Origin
	for i := range 100 {
		many = append(many, bgplab.Origin{Prefix: prefix(fmt.Sprintf("10.8.%d.0/24", i))})
		r.announce(r2, many[i])
		r.announce(r3, many[i])
	}
	r.learns(r1, many[99].Prefix, 2)
	r.guard(noLoops)
	for _, o := range many {
		r.gets(r1, o.Prefix, to2, to3)
	}

	r.announce(r2, bgplab.Origin{Prefix: p})
	r.announce(r3, bgplab.Origin{Prefix: p})
	r.gets(r1, p, to2, to3)
	r.withdraw(r3, p)
	r.gets(r1, p, to2)
	r.withdraw(r2, p)
	r.gets(r1, p)
}

// guestsMayNotReach forbids the way from a host called guest to the neighbour r1.
const guestsMayNotReach = "{name: apart, from: guest, to: r1, paths: 0, match: {ip.dst: 10.9.0.0/16}}"

func TestRefusedRouteIsTakenBackFromTheNeighbour(t *testing.T) {
	r := newRig(t)
	r1, r2, r3, r4 := r.neighbour("r1", 65001), r.Router("r2", 65002), r.neighbour("r3", 65003), r.neighbour("r4", 65004)
	to1, to3, to4 := r.Link(r2, r1).B.IPv4, r.Link(r2, r3), r.Link(r2, r4).B.IPv4
	r.Host("guest", prefix("10.1.0.1/24"), r2)
	birdc := r.bird(r3, fmt.Sprintf(`protocol bgp { local as 65003; neighbor %s as 65002; connect delay time 1; connect retry time 1;
		ipv4 { import all; export none; }; }`, to3.A.IPv4))
	r.start()
	onR3 := func(want string) {
		t.Helper()
		r.says(birdc, "show route all "+p.String(), want)
	}
	// The route is advertised before the guard has a say.
	r.announce(r1, bgplab.Origin{Prefix: p})
	onR3("as_path: 65002 65001\n")

	r.guard(guestsMayNotReach)
	r.logs("route refused", "policy=apart", "prefix="+p.String(), "neighbour="+to1.String())
	onR3("Network not found")
	r.logs("no safe route")
	r.has(r2, p)

	r.announce(r4, bgplab.Origin{Prefix: p, Detour: 1})
	r.gets(r2, p, to4)
	onR3("as_path: 65002 65004 64999\n")

	// A new agent takes the block over, and lifts it once the route is safe.
	r.stopAgent()
	r.guard(guestsMayNotReach)
	other := prefix("10.8.0.0/24")
	r.announce(r1, bgplab.Origin{Prefix: other})
	r.gets(r2, other, to1)
	if n := r.log.count("route refused"); n != 1 || r.log.count("block lifted") != 0 {
		t.Errorf("the route was refused %d times, or its block was lifted", n)
	}
	r.setPolicies(noLoops)
	r.gets(r2, p, to1)
	onR3("as_path: 65002 65001\n")
}

func TestOnlyOneOfTwoRoutesThatLoopIsInstalled(t *testing.T) {
	r := newRig(t)
	r1, r2 := r.Router("r1", 65001), r.Router("r2", 65002)
	link := r.Link(r1, r2)
	exit1, exit2 := r.neighbour("x1", 65011), r.neighbour("x2", 65012)
	out1, out2 := r.Link(r1, exit1).B.IPv4, r.Link(r2, exit2).B.IPv4
	r.start()
	r.guard(noLoops+", {name: no-holes, kind: black-hole-free, on-violation: alarm}", shortHold)
	r.announce(exit1, bgplab.Origin{Prefix: p})
	r.announce(exit2, bgplab.Origin{Prefix: p})
	r.gets(r1, p, out1)
	r.gets(r2, p, out2)

	// When both exits go, each router believes in the other's for a moment. Here the exits make that moment last.
	r.announce(exit1, bgplab.Origin{Prefix: p, NextHop: link.B.IPv4})
	r.announce(exit2, bgplab.Origin{Prefix: p, NextHop: link.A.IPv4})
	r.logs("route refused", "kind=loop")
	r.logs("no safe route", "prefix="+p.String())
	r.logs("kind=black-hole", p.String())
	if compare(r1, p, nil) != "" && compare(r2, p, nil) != "" || r.log.count("alarm", "kind=loop") > 0 {
		t.Error("both routes were installed")
	}

	r.withdraw(exit1, p)
	r.withdraw(exit2, p)
	r.gets(r1, p)
	r.gets(r2, p)
}

func TestRouteReturnsWithItsInterface(t *testing.T) {
	r := newRig(t)
	r1, r2, r3 := r.Router("r1", 65001), r.neighbour("r2", 65002), r.neighbour("r3", 65003)
	link := r.Link(r1, r2)
	r.Link(r1, r3)
	r.start()
	r.guard(noLoops)
	r.announce(r2, bgplab.Origin{Prefix: p})
	r.gets(r1, p, link.B.IPv4)
	r.learns(r3, p, 1)

	// The session outlives this, so BGP has nothing to say.
	r.must(link.A.SetUp(false))
	r.has(r1, p)
	r.logs("next hop unreachable")
	r.learns(r3, p, 0)
	r.must(link.A.SetUp(true))
	r.gets(r1, p, link.B.IPv4)
	r.learns(r3, p, 1)

	r.must(link.A.SetUp(false))
	r.must(link.A.SetUp(true))
	r.gets(r1, p, link.B.IPv4)
}

func TestRouteLeak(t *testing.T) {
	const noTransit = "{name: no-transit, from: peer, to: transit, paths: 0, match: {ip.dst: 10.9.0.0/16}%s}"
	for _, guarded := range []bool{true, false} {
		t.Run(fmt.Sprint("peer guarded ", guarded), func(t *testing.T) {
			r := newRig(t)
			peer, r1, transit := r.Router("peer", 65000), r.Router("r1", 65001), r.neighbour("transit", 65002)
			peer.Outside = !guarded
			r.Link(r1, peer)
			out := r.Link(r1, transit).B.IPv4
			r.start()
			if guarded {
				r.guard(fmt.Sprintf(noTransit, ""))
			} else {
				r.guard(fmt.Sprintf(noTransit, ", on-violation: alarm"))
			}
			// Whichever of the two routes comes second makes the leak, so r1 gets its own first.
			r.Static(r1, prefix("10.9.0.0/16"), out)
			r.logs("device read", "device=r1", "drift=1")
			r.announce(transit, bgplab.Origin{Prefix: p})
			r.gets(r1, p, out)
			if guarded {
				r.logs("route refused", "device=peer", "kind=leak", "peer -> r1 -> transit")
				r.learns(peer, p, 0)
				r.has(peer, p)
			} else {
				r.logs("msg=finding", "kind=leak", "peer -> r1 -> transit")
			}
		})
	}
}

// The main table has a good route, but the host's packets are looked up in another, as in a VRF.
func TestRouteBehindAnotherTableIsNeverCalledReachable(t *testing.T) {
	r := newRig(t)
	r1, r2 := r.Router("r1", 65001), r.neighbour("r2", 65002)
	r2.Address = p
	out := r.Link(r1, r2).B.IPv4
	r.Host("red", prefix("10.1.0.1/24"), r1)
	r.must(r1.Do(func() error {
		red, err := netlink.LinkByName("to-red")
		if vrf := (&netlink.Vrf{LinkAttrs: netlink.LinkAttrs{Name: "red"}, Table: 10}); err == nil && netlink.LinkAdd(vrf) == nil {
			return netlink.LinkSetMaster(red, vrf)
		}
		// A kernel without VRFs does the same with a rule.
		rule := netlink.NewRule()
		rule.IifName, rule.Table = "to-red", 10
		return netlink.RuleAdd(rule)
	}))
	r.start()
	r.guard("{name: web, from: red, to: r2}")
	r.announce(r2, bgplab.Origin{Prefix: p})
	r.gets(r1, p, out)
	report, err := r.agent.Audit()
	r.must(err)
	if !slices.ContainsFunc(report.Undecided, func(f verify.Finding) bool { return f.Policy == "web" && strings.Contains(f.Reason, "not modelled") }) {
		t.Errorf("the audit says %v: %+v", report.Verdict(), report)
	}
}
