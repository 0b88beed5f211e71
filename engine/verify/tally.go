package verify

import (
	"cmp"
	"maps"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// tallyKey is what the packets of one finding have in common.
type tallyKey struct {
	goal      *goal
	aspect    *aspect
	transient bool
	culprit   symbolic.Culprit
}

// tally is a finding in the making.
type tally struct {
	tallyKey
	sources map[network.Node]bool
	destinations
	witness witness
}

// witness is a packet to show. Of several, the least is shown, whichever worker found it.
type witness struct {
	family   packet.Family
	distance int
	prefix   cidr.Prefix
	at       symbolic.Place
	packet   packet.Packet
	// alike has other packets that would serve as well.
	alike packetSet
}

func (a *witness) compare(b *witness) int {
	return cmp.Or(cmp.Compare(a.family, b.family), cmp.Compare(a.distance, b.distance), cidr.Compare(a.prefix, b.prefix),
		cmp.Compare(a.at.Node, b.at.Node), cmp.Compare(a.at.In, b.at.In))
}

func (w *worker) tallyOf(h hit) *tally {
	key := tallyKey{h.goal, h.aspect, h.transient, h.fault.Culprit}
	t := w.tallies[key]
	if t == nil {
		if w.tallies == nil {
			w.tallies = map[tallyKey]*tally{}
		}
		t = &tally{tallyKey: key, sources: map[network.Node]bool{}}
		w.tallies[key] = t
	}
	return t
}

// tallyHits turns the hits of the current job into tallies.
func (w *worker) tallyHits() {
	if w.hits[len(w.hits)-1].transient {
		w.discountSettled()
	}
	if w.round.blame == ByPacket {
		w.discountOldPackets()
	}
	if slices.ContainsFunc(w.hits, func(h hit) bool { return h.set != bdd.False }) {
		w.tallyAll(w.hits, w.jobRegion())
	}
}

// discountSettled leaves in the transient hits only what the settled ones do not have.
func (w *worker) discountSettled() {
	type question struct {
		aspect *aspect
		goal   *goal
		at     symbolic.Place
	}
	settled := map[question]bdd.Ref{}
	for i := range w.hits {
		h := &w.hits[i]
		if q := (question{h.aspect, h.goal, h.at}); h.transient {
			h.set = w.sets.Diff(h.set, settled[q])
		} else {
			settled[q] = h.set
		}
	}
}

// discountOldPackets takes out of the hits the packets for which their policy failed before, from any source.
func (w *worker) discountOldPackets() {
	var (
		last *hit
		old  bdd.Ref
	)
	for i := range w.hits {
		h := &w.hits[i]
		if h.aspect.kind == Unknown {
			continue
		}
		if last == nil || last.goal.charter != h.goal.charter || last.transient != h.transient {
			w.look(h.transient)
			last, old = h, w.failedBefore(h.goal.charter)
		}
		h.set = w.sets.Diff(h.set, old)
	}
}

func (w *worker) failedBefore(c *charter) bdd.Ref {
	goals, failed := slices.Clone(w.rulebook.unbounded), bdd.False
	for _, mark := range w.store.World(store.After).Marks(w.job.after) {
		goals = append(goals, w.rulebook.goals[mark.Mark])
	}
	for _, g := range goals {
		for _, a := range g.aspects {
			if g.charter == c && a.kind != Unknown && !a.method.collective() && (!a.method.measures() || !w.transient) {
				failed = w.sets.Or(failed, w.aspectFailedBefore(g, a))
			}
		}
	}
	return failed
}

func (w *worker) aspectFailedBefore(g *goal, a *aspect) bdd.Ref {
	p, failed := w.aim(g, a), bdd.False
	for _, n := range g.sources {
		if g.target.Has(n) {
			continue
		}
		w.places = w.placesOf(w.places[:0], n, g.anyPort)
		for _, at := range w.places {
			failed = w.sets.Or(failed, w.sets.narrow(p.failing(store.Before, at), g, n, w.family))
		}
	}
	p.finish()
	return failed
}

// tallyAll adds the packets of the hits that lie in a region.
func (w *worker) tallyAll(hits []hit, region []cidr.Prefix) {
	unions := map[*tally]bdd.Ref{}
	last, first := bdd.False, -1
	for _, h := range hits {
		set := w.setOf(h.set, region)
		if h.set != last {
			last, first = h.set, set.first()
		}
		if first < 0 {
			continue
		}
		t := w.tallyOf(h)
		t.sources[h.at.Node], unions[t] = true, w.sets.Or(unions[t], h.set)
		shown := witness{family: w.family, distance: h.fault.Distance, prefix: region[first], at: h.at}
		if t.witness.packet == nil || shown.compare(&t.witness) < 0 {
			shown.packet, shown.alike = set.sample(w.topology), w.setOf(h.set, []cidr.Prefix{shown.prefix})
			t.witness = shown
		}
	}
	for t, union := range unions {
		t.add(w.setOf(union, region), w.round.splits())
	}
}

// giveUp records that a goal could not be checked for a region.
func (w *worker) giveUp(g *goal, region []cidr.Prefix) {
	w.tallyOf(hit{goal: g, aspect: g.excess}).add(w.setOf(bdd.True, region), w.round.splits())
}

// absorb takes over what another worker has found.
func (w *worker) absorb(other *worker) {
	for c := range other.shaken {
		w.shake(c)
	}
	for key, theirs := range other.tallies {
		t := w.tallyOf(hit{goal: key.goal, aspect: key.aspect, transient: key.transient, fault: symbolic.Fault{Culprit: key.culprit}})
		maps.Copy(t.sources, theirs.sources)
		t.join(&theirs.destinations)
		if t.witness.packet == nil || theirs.witness.packet != nil && theirs.witness.compare(&t.witness) < 0 {
			t.witness = theirs.witness
		}
	}
	other.shaken, other.tallies = nil, nil
}

// report turns the tallies into findings, and empties them.
func (w *worker) report() Report {
	tallies := slices.SortedFunc(maps.Values(w.tallies), func(a, b *tally) int {
		if a.transient != b.transient && a.goal.charter == b.goal.charter {
			if a.transient {
				return 1
			}
			return -1
		}
		return cmp.Or(cmp.Compare(a.goal.id, b.goal.id), cmp.Compare(a.aspect.index, b.aspect.index), a.witness.compare(&b.witness))
	})
	w.tallies = nil
	var report Report
	for _, t := range tallies {
		f := Finding{Policy: t.goal.Name, Kind: t.aspect.kind, Transient: t.transient, Destinations: t.prefixes(), Approximate: t.approximate}
		for _, n := range slices.Sorted(maps.Keys(t.sources)) {
			f.Sources = append(f.Sources, w.topology.Node(n).Name)
		}
		f.Target = w.targetName(t.goal)
		w.show(t, &f)
		report.add(f)
	}
	return report
}

func (r *Report) add(f Finding) {
	if f.Kind == Unknown {
		r.Undecided = append(r.Undecided, f)
	} else {
		r.Violations = append(r.Violations, f)
	}
}
