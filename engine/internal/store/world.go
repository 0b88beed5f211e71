package store

import (
	"cmp"
	"iter"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// World is the network at one [Time]. It is a [flow.State].
type World struct {
	*Links
	s    *Store
	time Time
	wide []*List
	// wideTables and wideJumps count the tables that have wide rules, and those in which one jumps.
	wideTables, wideJumps int
}

// Time returns the time that the world is at.
func (w *World) Time() Time { return w.time }

// Topology returns the network's topology.
func (w *World) Topology() *network.Topology { return w.s.Topology }

// SeesArrival is as for [flow.State].
func (w *World) SeesArrival(n network.Node) bool { return w.s.SeesArrival(n) }

// PortUp reports whether a port and its node are both up.
func (w *World) PortUp(p network.Port) bool {
	return w.failures == 0 || w.portItselfUp(p) && w.NodeUp(w.s.Topology.Port(p).Node)
}

// Live is [flow.Live], but faster.
func (w *World) Live(p network.Port) bool {
	if w.failures > 0 {
		return flow.Live(w, p)
	}
	info := w.s.Topology.Port(p)
	return len(info.Peers) > 0 || info.External
}

// List returns the rules of a table within a behaviour.
func (w *World) List(b *Behaviour, t network.Table) *List { return w.s.lists.all[b.at(slotOf(t))] }

// Marks returns an action for each mark that the behaviour's addresses have.
func (w *World) Marks(b *Behaviour) []*Action { return w.s.lists.all[b.at(markSlot)].Actions }

// Wide returns the wide rules of a table, or nil.
func (w *World) Wide(t network.Table) *List {
	if int(t) < len(w.wide) {
		return w.wide[t]
	}
	return nil
}

// WideJumps reports whether some wide rule rewrites ip.dst or eth.type.
func (w *World) WideJumps() bool { return w.wideJumps > 0 }

// Uniform reports whether all the packets of a behaviour are treated alike, everywhere.
func (w *World) Uniform(b *Behaviour) bool {
	return w.wideTables == 0 && !b.Jumps() &&
		!slices.ContainsFunc(b.lists, func(id listID) bool { return w.s.lists.all[id].Conditional })
}

func (w *World) setWide(t network.Table, l *List) {
	if old := w.wide[t]; old != nil {
		w.wideTables, w.wideJumps = w.wideTables-1, w.wideJumps-jumpsIn(old)
	}
	if w.wide[t] = l; l != nil {
		w.wideTables, w.wideJumps = w.wideTables+1, w.wideJumps+jumpsIn(l)
	}
}

func (w *World) wideRules(t network.Table) *Prefix {
	if int(t) < len(w.s.wideRules) {
		return w.s.wideRules[t]
	}
	return nil
}

// Matching is as for [flow.State].
func (w *World) Matching(t network.Table, in network.Port, p packet.Packet) []network.Rule {
	var rules []network.Rule
	collect := func(at *Prefix) bool {
		for _, h := range w.s.inSlot(at, slotOf(t)) {
			r := w.s.record(h)
			if h.livesAt(w.time) && (r.condition == nil || r.condition.Admits(in) && r.condition.Match.Contains(p)) {
				rules = append(rules, r.rule(at))
			}
		}
		return true
	}
	w.s.roots[p.Family()].Walk(cidr.Of(p.Get(packet.IPDst), packet.MaxWidth), collect)
	if at := w.wideRules(t); at != nil {
		collect(at)
	}
	if len(rules) > 1 {
		slices.SortStableFunc(rules, func(a, b network.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
	}
	return rules
}

// Overlapping is as for [flow.State].
func (w *World) Overlapping(t network.Table, m packet.Match) iter.Seq[network.Rule] {
	return w.rules(m, []*Prefix{w.wideRules(t)}, func(p *Prefix) []hook { return w.s.inSlot(p, slotOf(t)) })
}

// Rules yields every rule.
func (w *World) Rules() iter.Seq[network.Rule] {
	return func(yield func(network.Rule) bool) {
		w.rules(packet.Match{}, w.s.wideRules, func(p *Prefix) []hook { return p.hooks })(yield)
	}
}

func (w *World) rules(m packet.Match, wide []*Prefix, of func(*Prefix) []hook) iter.Seq[network.Rule] {
	return func(yield func(network.Rule) bool) {
		more := true
		visit := func(p *Prefix) bool {
			for _, h := range of(p) {
				if r := w.s.record(h); more && h.livesAt(w.time) && r.counts(p) {
					more = yield(r.rule(p))
				}
			}
			return more
		}
		asked, bound := Bound(m)
		for family, root := range w.s.roots {
			// The root of what is not IP has the rules that match everything.
			if f := packet.Family(family); f == asked || f == packet.NotIP || asked == packet.NotIP {
				root.Walk(bound, visit)
			}
		}
		for _, p := range wide {
			if p != nil {
				visit(p)
			}
		}
	}
}

// Settled is a world in which every change has drained, so that no rule has a former action.
type Settled struct{ *World }

// Matching is as for [flow.State].
func (s Settled) Matching(t network.Table, in network.Port, p packet.Packet) []network.Rule {
	rules := s.World.Matching(t, in, p)
	for i := range rules {
		rules[i].Former = nil
	}
	return rules
}
