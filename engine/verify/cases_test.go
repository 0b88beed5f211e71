package verify_test

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

func (l *lab) flood(device string, prune bool) network.Change {
	action := network.Copy(l.topology.Node(l.nodes(device)[0]).Ports...)
	for _, b := range action.Branches {
		b.SkipArrival = prune
	}
	return l.put(device, 1, l.match("eth.dst=ff:ff:ff:ff:ff:ff"), action)
}

func TestFlooding(t *testing.T) {
	pair := newLab(t, "h1-s1 h2-s2 s1-s2")
	pair.require(loopFree)
	pair.admit(pair.flood("s1", false))
	pair.refuse("loop s1 -> s2 -> s1", pair.flood("s2", false))
	pair.admit(pair.flood("s1", true), pair.flood("s2", true))

	triangle := newLab(t, "s1-s2 s2-s3 s3-s1")
	triangle.require(loopFree)
	triangle.admit(triangle.flood("s1", true), triangle.flood("s2", true))
	triangle.must(triangle.Apply(triangle.flood("s3", true)))
	found := triangle.Check().Violations
	if len(found) == 0 || len(slices.Compact(slices.Sorted(slices.Values(found[0].Path.Names())))) != 3 {
		t.Errorf("got %v, want a loop round the triangle", found)
	}
}

func TestSwitchRestartsEmpty(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s2-h2")
	l.require(l.reach("h1", "h2"))
	l.admit(l.route("s1", "s2", "h2")...)

	stale := l.put("s2", math.MaxInt32, packet.Match{}, &network.Action{Verb: network.Unknown, Reason: "it is not connected"})
	l.judge("undecided h1 -> s1 -> s2", stale)
	l.Commit()
	l.must(l.Apply(network.Change{Op: network.Delete, Rule: stale.Rule}, network.Change{Op: network.Delete, Rule: l.route("s2", "h2")[0].Rule}))
	l.expect("unreachable h1 -> s1 -> s2", l.Check())
	l.Commit()

	l.admit(l.put("s2", 8, l.match("ip.dst=11.0.0.0/8"), l.forward("s2", "h2")))
	l.expect("unreachable h1 -> s1 -> s2", l.Audit(nil))
	l.admit(l.route("s2", "h2")...)
	l.expect("holds", l.Audit(nil))
}

func TestRoutersPointAtEachOther(t *testing.T) {
	l := newLab(t, "r1-r2")
	l.require(loopFree)
	l.admit(inFlight(l.route("r1", "r2"), nil)...)
	l.refuse("loop r1 -> r2 -> r1", inFlight(l.route("r2", "r1"), nil)...)
}

func TestRingReroutesInOrder(t *testing.T) {
	l := newLab(t, "h-a a-b b-d d-e e-c c-a")
	l.require(loopFree)
	l.admit(slices.Concat(l.route("d", "b", "a", "h"), l.route("e", "c", "a"))...)
	l.admit(network.Change{Op: network.PortDown, Port: l.port("a", "b")})

	b := inFlight(l.route("b", "d"), l.forward("b", "a"))
	l.refuse("loop b -> d -> b", b...)
	l.admit(inFlight(l.route("d", "e"), l.forward("d", "b"))...)
	l.refuse("transient loop b -> d -> b", b...)
	l.admit(l.route("d", "e")...)
	l.admit(b...)
}

func TestApprovedIsNotInstalled(t *testing.T) {
	l := newLab(t, "r1-r2 r2-r3 r1-r3 r3-h")
	l.require(l.reach("r1", "h"))
	l.admit(l.route("r1", "r3", "h")...)
	l.admit(inFlight(l.route("r2", "r3"), nil)...)

	r1 := inFlight(l.route("r1", "r2"), l.forward("r1", "r3"))
	l.refuse("transient unreachable r1 -> r2", r1...)
	l.admit(l.route("r2", "r3")...)
	l.admit(r1...)
}

func TestSafetyAndDeliveryAreJudgedApart(t *testing.T) {
	l := newLab(t, "h1-s1 s1-fw fw-s2 s1-s2 s2-h2")
	guarded := l.reach("h1", "h2")
	guarded.Via = [][]network.Node{l.nodes("fw")}
	l.require(guarded)
	l.expect("unreachable h1 -> s1", l.Audit(nil))
	l.admit(l.route("s2", "h2")...)
	l.refuse("bypass h1 -> s1 -> s2 -> h2", l.route("s1", "s2")...)
	l.admit(l.route("s1", "fw", "s2")...)
}

func TestOldFaultExcusesOnlyItsOwnPackets(t *testing.T) {
	l := newLab(t, "s1-s2 s2-s3")
	l.must(l.Apply(l.route("s1", "s2", "s1")...))
	l.Commit()
	l.require(loopFree)
	wide := l.match("ip.dst=10.9.0.0/22")
	l.admit(l.put("s1", 22, wide, l.forward("s1", "s2")))
	report := l.refuse("loop s1 -> s2 -> s1", l.put("s2", 22, wide, l.forward("s2", "s1")))
	if got := fmt.Sprint(report.Violations[0].Destinations); got != "[10.9.1.0/24 10.9.2.0/23]" {
		t.Errorf("got the destinations %s", got)
	}
	l.refuse("loop s3 -> s2 -> s1 -> s2", l.route("s3", "s2")...)
}

func TestChangeBehindAddressTranslation(t *testing.T) {
	l := newLab(t, "h1-nat nat-s1 s1-h2")
	l.require(l.reach("h1", "h2"))
	inside := netip.MustParseAddr("2001:db8::7")
	l.admit(l.put("nat", 24, theSubnet, l.forward("nat", "s1", network.SetAddress(packet.IPDst, inside)...)),
		l.put("s1", 32, l.match("ip.dst=2001:db8::/32"), l.forward("s1", "h2")))
	l.admit(l.put("s1", 128, l.match("ip.dst=2001:db8::6"), &network.Action{}))
	report := l.refuse("unreachable h1 -> nat -> s1", l.put("s1", 128, l.match("ip.dst=2001:db8::7"), &network.Action{}))
	if got := fmt.Sprint(report.Violations[0].Destinations); got != "[10.9.0.0/24]" {
		t.Errorf("got the destinations %s", got)
	}
}

func TestComingBackWithAnotherHeaderIsNoLoop(t *testing.T) {
	l := newLab(t, "s1-s2 s1-h")
	l.require(loopFree)
	tag := func(n uint64) network.Edit { return network.SetField(packet.VLAN, packet.Uint(n)) }
	l.admit(l.put("s1", 1, l.match("vlan=1"), l.forward("s1", "s2")), l.put("s1", 1, l.match("vlan=2"), l.forward("s1", "h")),
		l.put("s2", 1, packet.Match{}, l.forward("s2", "s1", tag(2))))
	l.refuse("loop s2 -> s1 -> s2", l.put("s2", 1, packet.Match{}, l.forward("s2", "s1", tag(1))))
}

func TestWideFieldsAreSwappedThroughScratch(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s2-h2")
	spare, err := l.topology.Fields.Add(packet.Spec{Name: "spare", Width: 48, Scratch: true})
	l.must(err)
	move := func(to, from packet.Field) network.Edit {
		return network.Edit{Kind: network.Move, Field: to, From: from}
	}
	l.require(loopFree, policy.Policy{Name: "apart", Kind: policy.Isolate, From: l.nodes("h1"), To: l.nodes("h2"), Match: l.match("eth.dst=7")})
	l.admit(l.put("s1", 1, packet.Match{}, l.forward("s1", "s2", move(spare, packet.EthDst), move(packet.EthDst, packet.EthSrc), move(packet.EthSrc, spare))))
	l.admit(l.put("s2", 1, l.match("eth.src=8"), l.forward("s2", "h2")))
	l.refuse("leak h1 -> s1 -> s2 -> h2", l.put("s2", 1, l.match("eth.src=7"), l.forward("s2", "h2")))
	l.admit(l.put("s2", 1, l.match("eth.src=10,eth.dst=11"), l.forward("s2", "s1")))
	l.must(l.Apply(l.put("s2", 1, l.match("eth.src=11,eth.dst=10"), l.forward("s2", "s1"))))
	if found := l.Check().Violations; len(found) == 0 || len(found[0].Path.Hops) < 5 {
		t.Errorf("got %v, want a loop that takes two rounds", found)
	}
}

func TestRestoredLinkMakesAnUntouchedPathTooLong(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s2-s3 s3-s4 s4-s5 s5-h2 s1-a a-b b-s5")
	direct := l.reach("h1", "h2")
	direct.Shortest = true
	l.require(direct)
	l.admit(append(l.route("s1", "s2", "s3", "s4", "s5", "h2"), network.Change{Op: network.PortDown, Port: l.port("a", "b")})...)
	l.refuse("too-long h1 -> s1 -> s2 -> s3 -> s4 -> s5 -> h2", network.Change{Op: network.PortUp, Port: l.port("a", "b")})
}

func TestTableGoesToItself(t *testing.T) {
	l := newLab(t, "s1-s2")
	l.require(loopFree)
	l.refuse("loop s1", l.put("s1", 24, theSubnet, &network.Action{Verb: network.Goto}))
}

func TestGroupWithNoLivePortIsAHole(t *testing.T) {
	l := newLab(t, "s1-h1 s1-h2")
	l.require(blackHoleFree)
	l.admit(network.Change{Op: network.PortDown, Port: l.port("s1", "h2")})
	member := l.forward("s1", "h1")
	member.Watch = l.port("s1", "h2")
	l.refuse("black-hole s1", l.put("s1", 24, theSubnet, &network.Action{Verb: network.Any, Branches: []*network.Action{member}}))
}

func TestUnknownUpstreamMayFeedALeak(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s2-s3 s3-h2")
	l.admit(append(l.route("s2", "s3"), l.put("s1", 24, theSubnet, &network.Action{Verb: network.Unknown, Reason: "it is an extern"}))...)
	l.require(policy.Policy{Name: "apart", Kind: policy.Isolate, From: l.nodes("h1"), To: l.nodes("h2")})
	l.refuse("undecided h1 -> s1", l.route("s3", "h2")...)
	l.admit(l.put("s3", 8, l.match("ip.dst=11.0.0.0/8"), l.forward("s3", "h2")))
}

func TestScatteredDestinationsAreApproximate(t *testing.T) {
	l := newLab(t, "s1-s2")
	l.require(blackHoleFree)
	f := l.refuse("black-hole s1 -> s2", l.put("s1", 1, l.match("ip.dst=10.0.0.1&&&255.0.0.1"), l.forward("s1", "s2"))).Violations[0]
	covers := func(p netip.Prefix) bool { return p.Contains(netip.MustParseAddr("10.255.255.255")) }
	if !f.Approximate || !slices.ContainsFunc(f.Destinations, covers) {
		t.Errorf("got %d destinations, approximate %v", len(f.Destinations), f.Approximate)
	}
}

func TestTopologyGrowsUnderTheVerifier(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s2-h2")
	l.require(loopFree, blackHoleFree, l.reach("h1", "h2"))
	l.admit(l.route("s1", "s2", "h2")...)

	l.refuse("black-hole s2; unreachable h1 -> s1 -> s2", l.route("s2", "nowhere")...)

	tenant, err := l.topology.Fields.Add(packet.Spec{Name: "tenant", Width: 24})
	l.must(err)
	report := l.refuse("unreachable h1 -> s1", l.put("s1", 99, l.match("tenant=5"), &network.Action{}))
	if got := report.Violations[0].Packet.Get(tenant); got != packet.Uint(5) {
		t.Errorf("the witness has the tenant %v", got)
	}

	extra := l.topology.AddTable(l.nodes("s2")[0], "extra")
	detour := l.put("s2", 24, theSubnet, &network.Action{Verb: network.Goto, Table: extra})
	l.refuse("black-hole s1 -> s2; unreachable h1 -> s1 -> s2", detour)
	l.admit(detour, network.Change{Rule: network.Rule{Table: extra, Action: l.forward("s2", "h2")}})

	l.must(l.topology.Fields.MakeStack(packet.MPLS))
	l.admit(l.put("s1", 24, theSubnet, l.forward("s1", "s2", network.Edit{Kind: network.Push, Field: packet.MPLS}, network.SetField(packet.MPLS, packet.Uint(1)))))
	l.admit(l.put("s2", 99, l.match("mpls=2"), &network.Action{}))
	l.refuse("unreachable h1 -> s1 -> s2", l.put("s2", 99, l.match("mpls.2=2"), &network.Action{}))
	l.admit(network.Change{Op: network.PortDown, Port: l.port("s1", "later")})
	l.expect("holds", l.Audit(nil))
}

func TestRecentFluxDoesNotExcuseRelyingOnAnInsert(t *testing.T) {
	l := newLab(t, "h1-s1 s1-s2 s1-s3 s3-s2 s2-h2")
	l.require(l.reach("h1", "h2"))
	underWay := func(c network.Change) network.Change {
		c.Rule.Former = []*network.Action{{Verb: network.Absent}}
		return c
	}
	route := func(device, next string) network.Change {
		return l.put(device, 1, packet.Match{}, l.forward(device, next))
	}
	l.admit(underWay(route("s1", "s2")), route("s2", "h2"), underWay(route("s3", "s2")))

	reroute := route("s1", "s3")
	reroute.Rule.Former = []*network.Action{l.forward("s1", "s2"), {Verb: network.Absent}}
	l.must(l.Apply(reroute))
	if verdict := l.Check().Verdict(); verdict != verify.Holds {
		t.Errorf("by source: got %v, although the packets could be lost before too", verdict)
	}
	if found := l.Judge(verify.BySettled).Violations; len(found) == 0 || !found[0].Transient {
		t.Errorf("by the settled state: got %v, want a transient violation", found)
	}

	l.Undo()
	l.admit(route("s1", "s2"), route("s3", "s2"), underWay(l.put("s2", 2, l.match("ip.dst=192.0.2.0/24"), l.forward("s2", "h2"))))
	reroute.Rule.Former = reroute.Rule.Former[:1]
	l.must(l.Apply(reroute))
	if report := l.Judge(verify.BySettled); report.Verdict() != verify.Holds {
		t.Errorf("once both have drained: got %v", report)
	}
}
