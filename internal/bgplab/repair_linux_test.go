package bgplab_test

import (
	"testing"

	"github.com/interlock-net/interlock/internal/bgplab"
	"github.com/interlock-net/interlock/internal/testbed"
)

// The route of r1 would take h1's packets along r2's, which goes round the firewall. A repair covers r2's route.
func TestRouteThatBypassesAWaypointIsRepaired(t *testing.T) {
	r := newRig(t)
	r1, r2, r3, fw := r.Router("r1", 65001), r.Router("r2", 65002), r.Router("r3", 65003), r.Router("fw", 0)
	first, direct, toFirewall := r.Link(r1, r2).B.IPv4, r.Link(r2, r3).B.IPv4, r.Link(r2, fw).B.IPv4
	r.Static(fw, p, r.Link(fw, r3).B.IPv4)
	r.Host("h1", prefix("10.1.0.1/24"), r1)
	r.Host("h2", p, r3)
	thaw := r1.Slow().Freeze()
	defer thaw()
	r.start()
	file, err := r.Configure("{name: scrubbed, from: h1, to: h2, via: [fw], on-violation: repair}", "flush: {by: timer}", longHold)
	r.must(err)
	r.edit(file, "  r2:\n", "  r2:\n    gateways: {to-fw: "+toFirewall.String()+"}\n")
	r.startAgent(file)
	r.announce(r3, bgplab.Origin{Prefix: p})
	r.gets(r2, p, direct)
	thaw()
	r.gets(r1, p, first)
	r.has(r2, p, toFirewall)

	// A read must not make the guard take the repair for a route of its own.
	q := prefix("10.8.0.0/24")
	r.Static(r2, prefix("10.5.0.0/24"), direct)
	r.logs("device read", "device=r2", "drift=1")
	r.announce(r3, bgplab.Origin{Prefix: q})
	r.gets(r2, q, direct)
	r.has(r2, p, toFirewall)
	r.setPolicies(noLoops)
	r.gets(r2, p, direct)
	r.withdraw(r3, p)
	r.gets(r2, p)
	if r.log.count("route refused") > 0 {
		t.Error("a route was refused")
	}
}

// The switch is slow, so a repair gives it the route that r1 needs, until BGP does.
func TestRepairInAP4SwitchMakesWayForBGP(t *testing.T) {
	m := newMixed(t)
	const web = "{name: web, from: r1, to: {any-of: [r3, r5]}, match: {ip.dst: 10.9.0.0/24}, on-violation: repair}"
	thaw := m.s2.Slow().Freeze()
	defer thaw()
	m.guard(web, longHold)
	m.announce(m.bypass.B.Node, bgplab.Origin{Prefix: p, Detour: 3})
	m.gets(m.r1, p, m.bypass.B.IPv4)
	m.announce(m.r3, bgplab.Origin{Prefix: p})
	m.gets(m.r1, p, m.toSwitch.B.IPv4)
	if n := len(m.sw.Installed()); n != 1 {
		t.Fatalf("the switch has %d entries, want the repair's", n)
	}
	thaw()
	m.holds(testbed.Route(p.String(), 3))
	m.withdraw(m.bypass.B.Node, p)
	m.setPolicies(noLoops)
	m.withdraw(m.r3, p)
	m.holds()
}
