package linuxfib_test

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
)

// Each route replaces the one before it, so the changes between kinds are tried too.
func TestEveryKindOfRouteReachesTheKernel(t *testing.T) {
	r := newRig(t)
	for _, c := range [][3]string{
		{"10.9.0.0/24 10.0.1.2", "e1", "10.9.0.0/24 via 10.0.1.2 dev e1 proto 73 metric 20"},
		{"10.9.0.0/24 10.0.1.2*256 10.0.2.2@e2", "e1 e2", "10.9.0.0/24 proto 73 metric 20 nexthop via 10.0.1.2 dev e1 weight 256 nexthop via 10.0.2.2 dev e2 weight 1"},
		{"10.9.0.0/24", "drop", "6 10.9.0.0/24 proto 73 metric 20"},
		{"10.9.0.0/24 fe80::2@e2", "e2", "10.9.0.0/24 via inet6 fe80::2 dev e2 proto 73 metric 20"},
		{"10.9.0.0/24 fd00:1::2 10.0.2.2*3", "e1 e2", "10.9.0.0/24 proto 73 metric 20 nexthop via inet6 fd00:1::2 dev e1 weight 1 nexthop via 10.0.2.2 dev e2 weight 3"},
		{"10.9.0.0/24 10.0.1.2 10.7.7.7", "e1", "10.9.0.0/24 via 10.0.1.2 dev e1 proto 73 metric 20"},
		{"fd09::/48 fe80::2@e1", "e1", "fd09::/48 via fe80::2 dev e1 proto 73 metric 20"},
		{"fd09::/48 fe80::2@e1 fd00:2::2*2", "e1 e2", "fd09::/48 proto 73 metric 20 nexthop via fe80::2 dev e1 weight 1 nexthop via fd00:2::2 dev e2 weight 2"},
		{"fd09::/48", "drop", "6 fd09::/48 dev lo proto 73 metric 20"},
		{"fd09::/48 fd00:3::2 fd00:2::2", "e2 e3", "fd09::/48 proto 73 metric 20 nexthop via fd00:3::2 dev e3 weight 1 nexthop via fd00:2::2 dev e2 weight 1"},
	} {
		asked := route(c[0])
		must(t, r.put(c[0]))
		if got := r.shown(asked.Prefix.String()); got != c[2] {
			t.Errorf("%s is %q", c[0], got)
		}
		r.expect(asked.Prefix.Addr().String(), c[1])
		if heard := r.heard(); len(heard) > 0 {
			t.Errorf("our own change %s was announced: %v", c[0], heard)
		}
		r.read()
		if r.expect(asked.Prefix.Addr().String(), c[1]); !r.model.Holds(asked) {
			t.Errorf("%s was not read back", c[0])
		}
	}
	for _, prefix := range []string{"10.9.0.0/24", "fd09::/48", "10.9.0.0/24"} {
		if must(t, r.delete(prefix)); r.shown(prefix) != "" {
			t.Errorf("%s is still there", prefix)
		}
	}
}

func TestBadRoutesAreRefusedWithTheCause(t *testing.T) {
	r := newRig(t)
	r.sh("ip link set e2 down")
	r.read()
	for text, want := range map[string]string{
		"10.9.0.1/24 10.0.1.2":             "did you mean 10.9.0.0/24",
		"fd09::1/48 fd00:1::2":             "did you mean fd09::/48",
		"fd09::/48 fe80::2":                "needs an interface",
		"fd09::/48 10.0.1.2":               "cannot have the IPv4 gateway",
		"10.9.0.0/24 10.0.1.2*257":         "above 256",
		"10.9.0.0/24 10.0.1.2 10.0.1.2@e1": "twice",
		"10.9.0.0/24 10.0.1.1":             "own address",
		"10.9.0.0/24 0.0.0.0@e1":           "cannot be a gateway",
		"224.1.0.0/16 10.0.1.2":            "never routed",
		"10.9.0.0/24 10.0.2.2@e2":          "e2 is down",
		"10.9.0.0/24 10.0.1.2@e9":          "no interface e9",
		"10.9.0.0/24 10.7.7.7":             "on no connected network",
		"10.9.0.0/24 @e1":                  "the gateway there is not known",
		"10.9.0.0/24 10.7.7.7@e1":          "the kernel refused 10.9.0.0/24: Nexthop has invalid gateway",
	} {
		if err := r.put(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
	if left := r.sh("ip route show proto 73; ip -6 route show proto 73"); left != "" {
		t.Errorf("these were installed: %s", left)
	}
}

func TestAPortStandsForItsNeighbour(t *testing.T) {
	r := newRig(t)
	r.sh("ip address add 10.1.0.2/30 dev e1; ip address add fd01::/127 dev e2 nodad")
	r.read()
	must(t, errors.Join(r.put("10.9.0.0/24 @e1 @e2"), r.put("fd09::/48 @e2")))
	if got := r.shown("10.9.0.0/24") + r.shown("fd09::/48"); !strings.Contains(got, "via 10.1.0.1 dev e1") || strings.Count(got, "fd01::1 dev e2") != 2 {
		t.Error(got)
	}
}

func TestOtherOwnersRoutesAreNeverTouched(t *testing.T) {
	for _, c := range [][2]string{{"10.9.0.0/24", "10.0.%d.2"}, {"fd09::/48", "fd00:%d::2"}} {
		r, prefix := newRig(t), c[0]
		address, ours := strings.Split(prefix, "/")[0], prefix+" "+fmt.Sprintf(c[1], 1)
		theirs := func(verb string, metric int) {
			r.sh(fmt.Sprintf("ip route %s %s via "+c[1]+" proto static metric %d", verb, prefix, 2, metric))
		}
		for metric, winner := range map[int]string{10: "e2", 30: "e1"} {
			theirs("add", metric)
			r.read()
			before := r.shown(prefix)
			must(t, errors.Join(r.put(prefix), r.put(ours)))
			r.expect(address, winner)
			must(t, r.delete(prefix))
			if r.expect(address, "e2"); r.shown(prefix) != before {
				t.Errorf("%q became %q", before, r.shown(prefix))
			}
			theirs("del", metric)
			r.read()
		}
		// They take our metric, and even our place, and nothing has been read since.
		must(t, r.put(ours))
		theirs("replace", linuxfib.DefaultMetric)
		before := r.shown(prefix)
		for range 2 {
			if err := r.put(ours); !errors.Is(err, linuxfib.ErrForeign) {
				t.Errorf("%s: %v", ours, err)
			}
			if _ = r.delete(prefix); r.shown(prefix) != before {
				t.Errorf("%q became %q", before, r.shown(prefix))
			}
			r.read()
		}
	}
}

func manyRoutes(tb testing.TB, m *linuxfib.Model, n int, gateway func(int) string) dataplane.Batch {
	tb.Helper()
	batch := make(dataplane.Batch, n)
	for i := range batch {
		var err error
		batch[i], err = m.Put(route(fmt.Sprintf("%v %s", nthPrefix(i), gateway(i))))
		must(tb, err)
	}
	return batch
}

func nthPrefix(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(11 + i>>16), byte(i >> 8), byte(i), 0}), 24)
}

func TestEachFailureOfALargeBatchIsInItsPlace(t *testing.T) {
	r := newRig(t)
	isBad := func(i int) bool { return i%7 == 0 || i >= 1000 && i < 1400 || i == 2999 }
	failures, err := r.fib.Install(t.Context(), manyRoutes(t, r.model, 3000, func(i int) string {
		return map[bool]string{true: "10.7.7.7@e1", false: "10.0.1.2"}[isBad(i)]
	}))
	must(t, err)
	held := r.sh("ip route show proto 73")
	for i, failure := range failures {
		if (failure != nil) != isBad(i) || strings.Contains("\n"+held, "\n"+nthPrefix(i).String()) == isBad(i) {
			t.Fatalf("route %d: %v", i, failure)
		}
	}
	if heard := r.heard(); len(failures) != 3000 || len(heard) > 0 {
		t.Errorf("%d answers, and announcements %v", len(failures), heard)
	}
}

func TestSilentRemovalsAreNoticed(t *testing.T) {
	r := newRig(t)
	for _, c := range [][2]string{{"link set e1 down", "link set e1 up"}, {"address del 10.0.1.1/24 dev e1", "address add 10.0.1.1/24 dev e1"}} {
		must(t, errors.Join(r.put("10.9.0.0/24 10.0.1.2"), r.put("10.8.0.0/24 10.0.1.2 10.0.2.2")))
		r.sh("ip " + c[0])
		select {
		case <-r.changed: // without a Sync
		case <-time.After(time.Minute):
			t.Fatalf("%s went unnoticed", c[0])
		}
		r.read()
		r.expect("10.9.0.1", "miss")
		r.expect("10.8.0.1", "e2")
		r.sh("ip " + c[1])
		r.read()
		r.expect("10.9.0.1", "miss")
		r.expect("10.8.0.1", "e1 e2")
	}
	r.sh("ip link set far2 down; ip link show e2")
	r.read()
	r.expect("10.8.0.1", "e1 e2") // the kernel goes on using a link without a carrier
	if up := fmt.Sprint(r.model.Up(r.state)); up != "map[1:true 3:false 5:true]" {
		t.Errorf("up: %s", up)
	}
	if r.sh("ip link set e1 promisc on; ip route add 10.7.0.0/24 dev e1 table 7"); len(r.heard()) > 0 {
		t.Error("what has no bearing on forwarding was announced")
	}
}

func TestAnOverflowHidesNothing(t *testing.T) {
	r := newRig(t)
	must(t, r.put("10.9.0.0/24 10.0.1.2"))
	stuck, release := make(chan struct{}, 1), make(chan struct{})
	fib, err := linuxfib.Open(linuxfib.Options{Namespace: r.Path(), Changed: func(string) {
		select {
		case stuck <- struct{}{}:
		default:
		}
		<-release
	}})
	must(t, err)
	t.Cleanup(fib.Close)
	_, err = fib.Read(t.Context())
	must(t, err)
	r.sh("ip route add 10.7.0.0/24 dev e1")
	<-stuck
	// The announcement of the last change is lost behind those of another table.
	r.sh(`awk 'BEGIN {for (i = 0; i < 30000; i++) printf "route add 11.%d.%d.0/24 dev e1 table 7\n", i/256, i%256}' | ip -batch -
		ip route replace 10.9.0.0/24 via 10.0.2.2 proto static metric 20`)
	close(release)
	u, err := r.model.Put(route("10.9.0.0/24 10.0.3.2"))
	must(t, err)
	if _, err := fib.Install(t.Context(), dataplane.Batch{u}); !errors.Is(err, linuxfib.ErrUnread) {
		t.Errorf("after the overflow: %v", err)
	}
	state, err := fib.Read(t.Context())
	must(t, err)
	r.rules = r.model.Load(state)
	r.expect("10.9.0.1", "e2")
	for len(stuck) > 0 {
		<-stuck
	}
	r.sh("ip link set e1 down")
	select {
	case <-stuck:
	case <-time.After(time.Minute):
		t.Error("nothing is heard after the overflow")
	}
}

func TestTheWireFormKeepsWhatWasAsked(t *testing.T) {
	r := newRig(t)
	asked := route("10.9.0.0/24 10.0.1.2*7 fe80::2@e2 10.7.7.7")
	u, err := r.model.Put(asked)
	must(t, err)
	if got, deleted, err := linuxfib.Asked(u.Wire); err != nil || deleted || !reflect.DeepEqual(got, asked) {
		t.Errorf("%v, %v, %v", got, deleted, err)
	}
	for _, wire := range [][]byte{nil, u.Wire[:9], []byte("a P4Runtime update")} {
		if failures, _ := r.fib.Install(t.Context(), dataplane.Batch{{Wire: wire}}); failures == nil {
			t.Errorf("%q was installed", wire)
		}
	}
}
