package bgplab_test

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	api "github.com/osrg/gobgp/v3/api"

	"github.com/interlock-net/interlock/internal/bgplab"
)

var p6 = prefix("2001:db8:9::/48")

func TestIPv6AndLinkLocalNextHops(t *testing.T) {
	r := newRig(t)
	r.IPv6 = true
	r1, global, local, bird := r.Router("r1", 65001), r.neighbour("global", 65002), r.neighbour("local", 65003), r.neighbour("bird", 65004)
	toGlobal, toLocal, toBird := r.Link(r1, global), r.Link(r1, local), r.Link(r1, bird)
	toGlobal.Over, toLocal.Over, toBird.Over = bgplab.OverIPv6, bgplab.OverLinkLocal, bgplab.OverLinkLocal
	q, q6 := prefix("10.8.0.0/24"), prefix("2001:db8:8::/48")
	r.bird(bird, fmt.Sprintf(`protocol static { ipv4; route %s blackhole; }
		protocol static { ipv6; route %s blackhole; }
		protocol bgp { local %s as 65004; neighbor %s as 65001; interface "to-r1"; connect delay time 1; connect retry time 1;
			ipv4 { extended next hop; import none; export all; }; ipv6 { import none; export all; }; }`, q, q6, toBird.B.LinkLocal, toBird.A.LinkLocal))
	r.start()
	r.guard(noLoops)
	r.gets(r1, q, toBird.B.LinkLocal)
	r.gets(r1, q6, toBird.B.LinkLocal)

	r.announce(global, bgplab.Origin{Prefix: p6, Detour: 1})
	r.announce(global, bgplab.Origin{Prefix: p, Detour: 1, NextHop: toGlobal.B.IPv6})
	r.gets(r1, p6, toGlobal.B.IPv6)
	r.gets(r1, p, toGlobal.B.IPv6)

	// A link-local neighbour is blocked, and let in again, like any other.
	r.setPolicies("{name: apart, from: r1, to: local, paths: 0}")
	r.announce(local, bgplab.Origin{Prefix: p6})
	r.announce(local, bgplab.Origin{Prefix: p, NextHop: toLocal.B.LinkLocal})
	r.logs("route refused", p6.String(), toLocal.B.LinkLocal.String()+"%to-local")
	r.logs("route refused", p.String())
	r.learns(r1, p, 1)
	r.has(r1, p6, toGlobal.B.IPv6)
	r.setPolicies(noLoops)
	r.gets(r1, p6, toLocal.B.LinkLocal)
	r.gets(r1, p, toLocal.B.LinkLocal)
}

func TestInternalNextHopsAreResolvedRecursively(t *testing.T) {
	r := newRig(t)
	r1, reflector, a, b := r.Router("r1", 65001), r.neighbour("rr", 65001), r.neighbour("a", 0), r.neighbour("b", 65002)
	r.Link(r1, reflector)
	toA, toB := r.Link(r1, a).B.IPv4, r.Link(r1, b).B.IPv4
	r.start()
	r.guard(noLoops, shortHold)
	r.announce(reflector, bgplab.Origin{Prefix: p, NextHop: netip.MustParseAddr("198.51.100.7")})
	r.logs("next hop unreachable", "198.51.100.7")
	r.learns(b, p, 0)

	r.Static(r1, prefix("198.51.100.0/24"), toA)
	r.gets(r1, p, toA)
	r.learns(b, p, 1)
	longer := prefix("198.51.100.0/25")
	r.announce(b, bgplab.Origin{Prefix: longer})
	r.gets(r1, p, toB)
	r.withdraw(b, longer)
	r.gets(r1, p, toA)
}

func TestRoutesOutliveRestartsUntilEndOfRIB(t *testing.T) {
	r := newRig(t)
	r1, r2 := r.Router("r1", 65001), r.neighbour("r2", 65002)
	link := r.Link(r1, r2)
	link.Settings = "graceful-restart.config = {enabled = true, restart-time = 120}\n" +
		`afi-safis = [{config = {afi-safi-name = "ipv4-unicast"}, mp-graceful-restart = {config = {enabled = true}}}]`
	gateway, second, third := link.B.IPv4, prefix("10.8.0.0/24"), prefix("10.7.0.0/24")
	r.start()
	r.guard(noLoops, "stale-after: 1h")
	for _, each := range []netip.Prefix{p, second, third} {
		r.announce(r2, bgplab.Origin{Prefix: each})
		r.gets(r1, each, gateway)
	}

	r.stopAgent()
	r.withdraw(r2, second)
	r.learns(r1, second, 0)
	r.has(r1, second, gateway)
	r.guard(noLoops, "stale-after: 1h")
	r.gets(r1, second)
	r.has(r1, p, gateway)

	// On its way out gobgpd withdraws everything.
	r1.Stop(syscall.SIGTERM)
	r.logs("speaker cannot be reached")
	r.withdraw(r2, third)
	r.must(r1.Start())
	r.has(r1, third, gateway)
	r.gets(r1, third)
	r.has(r1, p, gateway)
	if r.log.count("stale routes swept", "after=end-of-rib", "routes=1") != 2 {
		t.Error("each restart should have cost one route")
	}

	r.stopAgent()
	r1.Stop(os.Kill)
	r.guard(noLoops, "stale-after: 200ms")
	r.gets(r1, p)
}

// filter returns settings with an import policy of the operator's own, which rejects a prefix.
func filter(rejected netip.Prefix, more string) string {
	return fmt.Sprintf(`[global.apply-policy.config]
import-policy-list = ["filter"]
default-import-policy = "accept-route"
[[defined-sets.prefix-sets]]
prefix-set-name = "unwanted"
prefix-list = [{ip-prefix = "%s"}]
[[policy-definitions]]
name = "filter"
statements = [{conditions = {match-prefix-set = {prefix-set = "unwanted"}}, actions = {route-disposition = "reject-route"}},
  {actions = {route-disposition = "accept-route"%s}}]`, rejected, more)
}

func TestBlocksLiveBesideTheOperatorsPolicies(t *testing.T) {
	for _, setting := range []string{"plain", "named in the file", "after a new agent"} {
		t.Run(setting, func(t *testing.T) {
			reloadWithBlocks(t, setting == "named in the file", setting == "after a new agent")
		})
	}
}

func reloadWithBlocks(t *testing.T, named, newAgent bool) {
	r := newRig(t)
	settings := func(rejected netip.Prefix) string {
		if !named {
			return filter(rejected, "")
		}
		return strings.Replace(filter(rejected, ""), `["filter"]`, `["interlock", "filter"]`, 1) + "\n[[policy-definitions]]\nname = \"interlock\""
	}
	r1, r2, r3 := r.neighbour("r1", 65001), r.Router("r2", 65002), r.neighbour("r3", 0)
	to1, to3 := r.Link(r2, r1).B.IPv4, r.Link(r2, r3).B.IPv4
	r.Host("guest", prefix("10.1.0.1/24"), r2)
	first, second := prefix("10.7.0.0/24"), prefix("10.8.0.0/24")
	r2.Settings = settings(first)
	r.start()
	r.guard(guestsMayNotReach)
	for _, each := range []netip.Prefix{first, p, second} {
		r.announce(r1, bgplab.Origin{Prefix: each})
	}
	r.gets(r2, second, to1)
	r.learns(r2, p, 0)

	if newAgent {
		// Its block of another prefix shows that it has taken the old one over.
		r.stopAgent()
		r.guard(guestsMayNotReach)
		another := prefix("10.9.1.0/24")
		r.announce(r1, bgplab.Origin{Prefix: another})
		r.logs("route refused", another.String())
		r.learns(r2, another, 0)
		r.withdraw(r1, another)
	}
	r2.Settings = settings(second)
	_, err := r.Write("r2.toml", r2.Configuration())
	r.must(err)
	r.must(r2.Signal(syscall.SIGHUP))
	r.gets(r2, first, to1)
	r.gets(r2, second)
	r.learns(r2, p, 0)

	if restored := r.log.count("import policies restored") > 0; restored == named {
		t.Errorf("whether the import policies had to be restored: %t", restored)
	}

	// The block is of one next hop, and leaves nothing behind when the route has another.
	r.announce(r1, bgplab.Origin{Prefix: p, NextHop: to3})
	r.gets(r2, p, to3)
	r.logs("block lifted", "the route has changed")
	r.await(func() string {
		stream, err := r2.Client.ListPolicyAssignment(t.Context(), &api.ListPolicyAssignmentRequest{Name: "global", Direction: api.PolicyDirection_IMPORT})
		r.must(err)
		answer, err := stream.Recv()
		r.must(err)
		policies := answer.GetAssignment().GetPolicies()
		if named && len(policies[0].GetStatements()) == 0 {
			policies = policies[1:]
		}
		if len(policies) != 1 || policies[0].GetName() != "filter" {
			return fmt.Sprint("the import policies are ", policies)
		}
		return ""
	})
}

func TestRouteWhoseNextHopWasRewrittenIsBlocked(t *testing.T) {
	r := newRig(t)
	r1, r2, r3 := r.neighbour("r1", 0), r.Router("r2", 65002), r.neighbour("r3", 65003)
	to1 := r.Link(r2, r1).B.IPv4
	r.Link(r2, r3)
	r.Host("guest", prefix("10.1.0.1/24"), r2)
	r2.Settings = filter(prefix("10.7.0.0/24"), fmt.Sprintf(`, bgp-actions = {set-next-hop = "%s"}`, to1))
	r.start()
	r.guard(guestsMayNotReach)
	r.announce(r3, bgplab.Origin{Prefix: p})
	r.logs("route refused")
	r.learns(r2, p, 0)
	r.setPolicies(noLoops)
	r.gets(r2, p, to1)
}

func TestEmbeddedGoBGP(t *testing.T) {
	r := newRig(t)
	r1, r2, r3 := r.neighbour("r1", 65001), r.Router("r2", 65002), r.neighbour("r3", 65003)
	r.Link(r1, r2)
	to3 := r.Link(r3, r2).A.IPv4
	r.Host("guest", prefix("10.1.0.1/24"), r2)
	file, err := r.Configure(guestsMayNotReach, "flush: {by: timer}", "config: r2.toml")
	r.must(err)
	r.edit(file, "netns: "+r2.Path(), "")
	run := func(configuration string) {
		_, err := r.Write("r2.toml", configuration)
		r.must(err)
		r.runAgent(r2, file)
	}
	for configuration, want := range map[string]string{
		"[global.config\n": "r2.toml:1: While parsing config",
		"[global.config]\nas = 1\nrouter-id = \"here\"\n":     "r2.toml: failed to set global config: invalid router-id",
		r2.Configuration() + "[zebra.config]\nenabled = true": "r2.toml: zebra is enabled",
	} {
		run(configuration)
		r.writes(r2, want)
		r2.Stop(os.Kill)
	}

	run("\ufeff" + r2.Configuration())
	r.start()
	r.announce(r1, bgplab.Origin{Prefix: p})
	r.writes(r2, "route refused")
	r.announce(r3, bgplab.Origin{Prefix: p, Detour: 1})
	r.gets(r2, p, to3)
	r.learns(r1, p, 2)
	r2.Stop(syscall.SIGTERM)
	r.has(r2, p, to3)
}
