package bgplab_test

import (
	"testing"

	"github.com/interlock-net/interlock/internal/bgplab"
)

func TestRouterIsHeldUntilItsNeighbourHasTurned(t *testing.T) {
	for _, bound := range []string{longHold, shortHold} {
		t.Run(bound, func(t *testing.T) {
			r := newRig(t)
			a, b, c, d, e := r.Router("a", 65001), r.Router("b", 65002), r.Router("c", 65003), r.Router("d", 65004), r.Router("e", 65005)
			ab, bd, de, slowD := r.Link(a, b), r.Link(b, d), r.Link(d, e), d.Slow()
			r.Link(e, c)
			r.Link(c, a)
			r.Host("h", p, a)
			r.start()
			r.guard(noLoops, bound)
			r.announce(a, bgplab.Origin{Prefix: p})
			r.learns(d, p, 2)
			r.gets(b, p, ab.A.IPv4)
			r.gets(d, p, bd.A.IPv4)

			thaw := slowD.Freeze()
			defer thaw()
			r.must(ab.B.SetUp(false))
			if bound == longHold {
				r.logs("route held", "device=b", "kind=loop")
			} else {
				r.logs("route refused", "device=b", "kind=loop")
			}
			r.has(b, p)
			r.has(d, p, bd.A.IPv4)
			thaw()
			r.gets(b, p, bd.B.IPv4)
			r.has(d, p, de.B.IPv4)
		})
	}
}

// Each of two routers may turn only after the other has. The bound ends their waiting, and neither is refused for good.
func TestRoutersThatWaitForEachOtherConverge(t *testing.T) {
	r := newRig(t)
	r1, r2 := r.Router("r1", 65001), r.Router("r2", 65002)
	link := r.Link(r1, r2)
	link.Over = bgplab.NoSession
	exit1, exit2 := r.neighbour("x1", 65011), r.neighbour("x2", 65012)
	out1 := r.Link(r1, exit1).B.IPv4
	out2 := r.Link(r2, exit2).B.IPv4
	r.start()
	r.guard(noLoops, shortHold)
	r.announce(exit1, bgplab.Origin{Prefix: p, NextHop: link.B.IPv4})
	r.announce(exit2, bgplab.Origin{Prefix: p})
	r.gets(r1, p, link.B.IPv4)
	r.gets(r2, p, out2)

	// If r2 turns first there is a loop, and if r1 does, a path that is forbidden.
	r.setPolicies(`{name: no-loops, kind: loop-free, on-violation: hold},
		{name: both, kind: constrain, from: r1, match: {ip.dst: 10.9.0.0/24}, ltl: "F at(r2)", on-violation: hold, fallback: alarm}`)
	r.announce(exit2, bgplab.Origin{Prefix: p, NextHop: link.A.IPv4})
	r.announce(exit1, bgplab.Origin{Prefix: p})
	r.gets(r1, p, out1)
	r.gets(r2, p, link.A.IPv4)
	r.logs("route held", "device=r1", "policy=both")
	r.logs("msg=alarm", "device=r1", "policy=both")
	if r.log.count("kind=loop", "msg=alarm")+r.log.count("kind=loop", "msg=finding") > 0 {
		t.Error("there was a loop")
	}
}

func TestWithdrawalIsNeverRefused(t *testing.T) {
	r := newRig(t)
	r1, r2 := r.Router("r1", 65001), r.neighbour("r2", 65002)
	r2.Address = p
	out := r.Link(r1, r2).B.IPv4
	r.Host("h1", prefix("10.1.0.1/24"), r1)
	r.start()
	r.guard("{name: web, from: h1, to: r2, on-violation: hold, deadline: 30m}", shortHold)
	r.announce(r2, bgplab.Origin{Prefix: p})
	r.gets(r1, p, out)
	r.withdraw(r2, p)
	r.gets(r1, p)
	r.logs("route held", "withdrawal=true")
	r.logs("msg=alarm", "policy=web")
}
