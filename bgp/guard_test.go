package bgp_test

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/bgp"
)

const viaA, viaB, viaC = "10.0.1.2%e1", "10.0.2.2%e2", "10.0.3.2%e3"

func TestRefusalFallsBackAndIsLiftedWhenSafe(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		r.forbid(0, "e1", "e2")
		r.learn(p, a, b, c)
		r.has(p, viaC)
		r.advertises(p, c)
		r.after(time.Hour)
		r.with(func() {
			if r.blocksMade != 2 {
				r.t.Errorf("%d blocks were made, want 2", r.blocksMade)
			}
		})
		r.forbid(0, "e1")
		r.has(p, viaB)
		r.forbid(0)
		r.has(p, viaA)
		r.advertises(p, a)
	})
}

func TestHoldEndsWhenSafeOrAtItsBound(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		r.learn(p, c)
		r.forbid(3*time.Second, "e1", "e2")
		r.learn(p, a, c)
		r.after(2 * time.Second)
		r.has(p, viaC)
		r.advertises(p, a)
		r.forbid(3*time.Second, "e2")
		r.has(p, viaA)

		r.forbid(3*time.Second, "e2", "e3")
		for range 10 { // churn must not move the deadline
			r.learn(p, c, a)
			r.learn(p, b, a)
			r.after(250 * time.Millisecond)
		}
		r.advertises(p, a)
		r.has(p, viaA)
	})
}

func TestFallbackOfAHoldMayLetTheRouteIn(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		r.with(func() {
			r.judge = func(_ bgp.Route, urgency bgp.Urgency) *bgp.Objection {
				if urgency == bgp.Overdue {
					return nil
				}
				return &bgp.Objection{Patience: 20 * time.Second}
			}
		})
		r.learn(p, a)
		r.after(19 * time.Second)
		r.has(p, "")
		r.after(time.Second)
		r.has(p, viaA)
	})
}

func TestWithdrawalIsDelayedButNeverRefused(t *testing.T) {
	for _, patience := range []time.Duration{0, time.Hour} {
		withRouter(t, nil, func(r *router) {
			r.learnSets(p, []bgp.Path{a, b})
			r.forbid(patience, "", "e1")
			r.learn(p, a)
			r.after(maxHold - time.Second)
			r.has(p, viaA+" "+viaB)
			r.after(time.Second)
			r.has(p, viaA)
			r.learn(p)
			r.after(maxHold)
			r.has(p, "")
		})
	}
}

func TestOldRouteGoesEvenIfTheSpeakerIgnoresBlocks(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		r.with(func() { r.deaf = true })
		r.learn(p, a)
		r.forbid(0, "e2")
		r.learn(p, b)
		r.has(p, viaA)
		r.after(maxHold)
		r.has(p, "")
		r.forbid(0)
		r.has(p, viaB)
	})
}

func TestOnlyTheUnsafeMemberOfASetIsBlocked(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		r.forbid(0, "e2")
		r.learnSets(p, []bgp.Path{a, b, c})
		r.has(p, viaA+" "+viaC)
		r.advertises(p, a, c)
		r.forbid(0)
		r.after(time.Second)
		r.has(p, viaA+" "+viaB+" "+viaC)
	})
}

func TestBlockThatReturnsIsDamped(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		// The route is safe only while it is not advertised, so each lift is a mistake.
		r.with(func() {
			r.judge = func(bgp.Route, bgp.Urgency) *bgp.Objection {
				if len(r.blocked) > 0 {
					return nil
				}
				return &bgp.Objection{}
			}
		})
		r.learn(p, a)
		r.after(10 * time.Minute)
		r.with(func() {
			if r.blocksMade < 3 || r.blocksMade > 13 {
				r.t.Errorf("%d blocks in ten minutes, want about 12", r.blocksMade)
			}
		})
	})
}

func TestLostNextHopIsBlockedOnceForAllPrefixes(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		q := prefix("10.8.0.0/16")
		r.learn(p, a, b)
		r.learn(q, a)
		r.setUp("e1", false)
		r.has(p, viaB)
		r.advertises(q)
		r.setUp("e1", true)
		r.after(time.Second)
		r.has(p, viaA)
		r.has(q, viaA)
		r.with(func() {
			if r.blocksMade != 1 {
				r.t.Errorf("%d blocks were made, want 1", r.blocksMade)
			}
		})
	})
}

func TestFailoverDoesNotWaitForTheReviewOfOtherBlocks(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		r.learn(p, a, b)
		r.with(func() { r.probeTime = time.Second })
		r.forbid(0, "e3")
		r.learn(prefix("10.8.0.0/16"), c)
		r.after(1500 * time.Millisecond)
		r.setUp("e1", false)
		r.has(p, viaB)
	})
}

func TestResolution(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		far := func(nextHop string) bgp.Path { return bgp.Path{Neighbour: c.Neighbour, NextHop: address(nextHop)} }
		static := func(to string, gateways ...bgp.NextHop) {
			r.with(func() {
				r.others = append(r.others, bgp.Route{Prefix: prefix(to), NextHops: gateways})
				r.changed <- struct{}{}
			})
		}
		hopA, hopB := bgp.NextHop{Gateway: a.NextHop, Interface: "e1"}, bgp.NextHop{Gateway: b.NextHop, Interface: "e2"}
		static("0.0.0.0/0", hopA)
		r.learn(p, far("192.0.2.1"))
		r.has(p, "")
		static("192.0.0.0/16", hopB, hopA)
		r.has(p, viaA+" "+viaB)
		r.learn(prefix("192.0.2.0/24"), far("198.51.100.1"))
		r.learn(prefix("198.51.100.0/24"), c)
		r.has(p, viaC)
		r.learn(prefix("198.51.100.0/24"), b)
		r.has(p, viaB)
		// Two routes that lead to each other, and one that leads to itself, fall to what is beneath them.
		r.learn(prefix("198.51.100.0/24"), far("192.0.2.1"))
		r.has(p, viaA+" "+viaB)
		r.learn(prefix("203.0.113.0/24"), far("203.0.113.1"))
		r.has(prefix("203.0.113.0/24"), "")

		for nextHop, want := range map[string]string{"fe80::9": "fe80::9%e2", "::": "fe80::2%e2", "2001:db8::1": "fe80::2%e2"} {
			r.learn(p, bgp.Path{Neighbour: address("fe80::2%e2"), NextHop: address(nextHop)})
			r.has(p, want)
		}
		r.learn(p, far("fe80::9"))
		r.has(p, "fe80::9%e3")
	})
}

func TestStaleRoutesGoAfterEndOfRIBOrTimeout(t *testing.T) {
	q, hops := prefix("10.8.0.0/16"), []bgp.NextHop{{Gateway: a.NextHop, Interface: "e1"}}
	withRouter(t, []bgp.Route{{Prefix: p, NextHops: hops}, {Prefix: q, NextHops: hops}}, func(r *router) {
		r.learn(p, a)
		r.after(staleAfter / 2)
		r.has(q, viaA)
		r.with(func() {
			if r.judged > 0 {
				r.t.Error("a route that was installed already was offered again")
			}
			r.news <- bgp.News{Complete: true}
		})
		r.has(q, "")

		r.with(func() { r.news <- bgp.News{Lost: true} })
		r.after(staleAfter - time.Second)
		r.with(func() { r.news <- bgp.News{Began: true} })
		r.learn(q, b)
		r.after(staleAfter - time.Second)
		r.has(p, viaA)
		r.after(time.Second)
		r.has(p, "")
		r.has(q, viaB)

		r.with(func() { r.news <- bgp.News{Lost: true} })
		r.after(staleAfter)
		r.has(q, "")
	})
}

func TestTableThatFailsIsTriedAgain(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		r.with(func() { r.failure = errors.New("unavailable") })
		r.learn(p, a)
		r.after(time.Minute)
		r.with(func() { r.failure = nil })
		r.after(time.Second)
		r.has(p, viaA)
	})
}

func TestHeldTableCostsNoGoroutinesAndNoWorkWhileNothingChanges(t *testing.T) {
	withRouter(t, nil, func(r *router) {
		const size = 20_000
		r.forbid(time.Minute, "e1")
		goroutines := runtime.NumGoroutine()
		r.with(func() {
			var all []netip.Prefix
			for i := range size {
				all = append(all, netip.PrefixFrom(netip.AddrFrom4([4]byte{20, byte(i >> 8), byte(i), 0}), 24))
				r.offered[all[i]] = [][]bgp.Path{{a}}
			}
			r.tell(all...)
		})
		r.after(30 * time.Second)
		r.with(func() {
			if more := runtime.NumGoroutine() - goroutines; more > 5 || r.judged > 2*size {
				r.t.Errorf("%d more goroutines and %d checks for %d prefixes", more, r.judged, size)
			}
		})
		r.forbid(0)
		r.with(func() {
			if len(r.installed) != size {
				r.t.Errorf("%d routes were released, want %d", len(r.installed), size)
			}
		})
	})
}

// Whatever has happened, the table ends with what the speaker chooses, and that is the best that is safe.
func TestRandomHistoriesSettleOnTheBestSafePath(t *testing.T) {
	paths, names, via := []bgp.Path{a, b, c}, []string{"e1", "e2", "e3"}, []string{viaA, viaB, viaC}
	prefixes := []netip.Prefix{p, prefix("10.8.0.0/16"), prefix("2001:db8::/32")}
	for seed := range uint64(150) {
		withRouter(t, nil, func(r *router) {
			random := rand.New(rand.NewPCG(seed, 0))
			var forbidden []string
			for range 30 {
				switch random.IntN(4) {
				case 0:
					forbidden = slices.DeleteFunc([]string{"", "e1", "e2", "e3"}, func(string) bool { return random.IntN(3) > 0 })
					r.forbid(time.Duration(random.IntN(3))*time.Second, forbidden...)
				case 1:
					r.setUp(names[random.IntN(3)], random.IntN(3) > 0)
				default:
					var some []bgp.Path
					for _, i := range random.Perm(3)[:random.IntN(4)] {
						some = append(some, paths[i])
					}
					r.learn(prefixes[random.IntN(3)], some...)
				}
				r.after(time.Duration(random.IntN(3000)) * time.Millisecond)
			}
			r.after(10 * time.Minute)
			for _, p := range prefixes {
				// A route that was installed before it was forbidden is no new violation.
				best := slices.IndexFunc(r.offered[p], func(set []bgp.Path) bool {
					name := names[slices.Index(paths, set[0])]
					kept := len(r.installed[p]) > 0 && r.installed[p][0].Interface == name
					return r.up[name] && (kept || !slices.Contains(forbidden, name))
				})
				r.t.Logf("seed %d: %s is offered %v, with %s forbidden", seed, p, r.offered[p], strings.Join(forbidden, ","))
				if best < 0 {
					r.has(p, "")
					r.advertises(p)
					continue
				}
				r.has(p, via[slices.Index(paths, r.offered[p][best][0])])
				r.advertises(p, r.offered[p][best]...)
			}
		})
	}
}
