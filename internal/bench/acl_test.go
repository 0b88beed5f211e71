package bench_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
)

// BenchmarkAccessLists puts 10,000 permits and denies in front of 100,000 routes, shared among the 16 routers.
// It inserts the entries one by one, changes routes beneath them, and deletes them in another order.
// Each stage stops after five seconds, so that a miss is reported soon.
func BenchmarkAccessLists(b *testing.B) {
	const entries, routes = 10_000, 100_000
	n := newInternet(b, sample(fullTable(b), routes/routers))
	random := rand.New(rand.NewPCG(3, 3))
	rules := slices.Collect(n.rules())
	var permits [routers]*network.Action
	for r := range permits {
		permits[r] = &network.Action{Verb: network.Goto, Table: n.AddTable(network.Node(r), "routes")}
	}
	for i := range rules {
		rules[i].Table = permits[n.Table(rules[i].Table).Device].Table
	}
	for r, permit := range permits {
		rules = append(rules, network.Rule{Table: n.Node(network.Node(r)).Tables[0], Action: permit})
	}
	inserts, deletes := make([]network.Change, entries), make([]network.Change, entries)
	deny, ipv4 := &network.Action{Verb: network.Drop}, slices.DeleteFunc(slices.Clone(n.prefixes), func(p netip.Prefix) bool { return p.Addr().Is6() })
	for i, place := range random.Perm(entries) {
		r := random.IntN(routers)
		rule := network.Rule{
			Table: n.Node(network.Node(r)).Tables[0], Priority: int32(1 + place), Match: accessMatch(random, ipv4),
			Action: []*network.Action{permits[r], deny}[random.IntN(2)],
		}
		inserts[i], deletes[place] = network.Change{Op: network.Insert, Rule: rule}, network.Change{Op: network.Delete, Rule: rule}
	}
	reroutes := n.reroutes(entries / 2)
	for i := range reroutes {
		reroutes[i].Rule.Table = permits[n.Table(reroutes[i].Rule.Table).Device].Table
	}
	peak := watchPeak(b)
	for b.Loop() {
		v := loaded(b, network.Network{Topology: n.Topology, Rules: rules}, loopFree, blackHoleFree)
		for _, stage := range []struct {
			unit    string
			updates []network.Change
		}{{"µs/insert", inserts}, {"µs/route-update", reroutes}, {"µs/delete", deletes}} {
			micros := timeStage(b, v, stage.updates)
			report(b, micros, stage.unit, "under 100", micros < 100)
		}
	}
	b.ReportMetric(0, "ns/op")
	megabytes := peak()
	report(b, megabytes, "MB-peak", "under 500", megabytes < 500)
}

// timeStage returns the mean time of the updates for which there was time, and applies the rest unchecked.
func timeStage(b *testing.B, v *verify.Verifier, updates []network.Change) (micros float64) {
	start, done := time.Now(), 0
	for ; done < len(updates) && time.Since(start) < 5*time.Second; done++ {
		admitSafe(b, v, updates[done])
	}
	micros = time.Since(start).Seconds() * 1e6 / float64(done)
	if done < len(updates) {
		b.Logf("only %d of %d updates were timed", done, len(updates))
		check(b, v.Apply(updates[done:]...))
		v.Commit()
	}
	return micros
}

// accessMatch returns the match of a filter's entry. A tenth are for any destination, three tenths for any source,
// a tenth have a source mask with a gap, and three tenths have a range of ports.
func accessMatch(random *rand.Rand, prefixes []netip.Prefix) packet.Match {
	some := func() netip.Prefix { return prefixes[random.IntN(len(prefixes))] }
	m := packet.Match{Dst: netip.PrefixFrom(netip.IPv4Unspecified(), 0)}
	if dst := some(); random.IntN(10) > 0 {
		m.Dst = netip.PrefixFrom(dst.Addr(), min(32, dst.Bits()+random.IntN(9)))
	}
	switch src, kind := some(), random.IntN(10); {
	case kind == 0:
		mask := packet.Value{Hi: 0xffff00ff << 32}
		m = m.And(packet.Masked(packet.IPSrc, packet.Addr(src.Addr()).Or(packet.Value{Hi: random.Uint64N(256) << 32}).And(mask), mask))
	case kind < 7:
		m = m.AndPrefix(packet.IPSrc, src)
	}
	const tcp, udp = 6, 17
	m = m.And(packet.Exact(packet.IPProto, packet.Uint([]uint64{tcp, tcp, udp}[random.IntN(3)])))
	if low := random.Uint64N(60000); random.IntN(10) < 3 {
		m = m.And(packet.Between(packet.L4Dst, packet.Uint(low), packet.Uint(low+random.Uint64N(5000))))
	} else {
		m = m.And(packet.Exact(packet.L4Dst, packet.Uint(low%1024)))
	}
	if random.IntN(10) == 0 {
		m = m.And(packet.Between(packet.L4Src, packet.Uint(1024), packet.Uint(65535)))
	}
	return m
}
