package repair_test

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// The brute force tries costs up to deepest, or up to shallow where no repair is known.
const deepest, shallow = 6, 4

type ending uint8

const (
	delivered ending = iota
	dropped
	unrouted
	lost
	looped
)

// walk is one way that a packet goes: the nodes that it enters, and the arcs between them.
type walk struct {
	nodes []network.Node
	arcs  []int
	end   ending
}

func (w walk) last() network.Node { return w.nodes[len(w.nodes)-1] }

// walks lists every way from a node. It stops at the first that found accepts, and reports whether there was one.
func (p *puzzle) walks(on []bool, from network.Node, found func(walk) bool) bool {
	var follow func(w walk) bool
	follow = func(w walk) bool {
		at, out := w.last(), p.out(on, w.last())
		switch {
		case p.Node(at).Host && len(w.arcs) > 0:
			return found(w)
		case len(out) == 0 && p.ruleless[at]:
			return found(walk{w.nodes, w.arcs, unrouted})
		case len(out) == 0:
			return found(walk{w.nodes, w.arcs, dropped})
		}
		return slices.ContainsFunc(out, func(i int) bool {
			switch a := p.arcs[i]; {
			case p.NoHairpin && len(w.arcs) > 0 && p.Port(p.arcs[w.arcs[len(w.arcs)-1]].port).Peers[0] == a.port:
				return found(walk{w.nodes, w.arcs, dropped})
			case a.to == nothing:
				return found(walk{w.nodes, w.arcs, lost})
			case slices.Contains(w.arcs, i):
				return found(walk{w.nodes, w.arcs, looped})
			default:
				return follow(walk{nodes: append(slices.Clip(w.nodes), a.to), arcs: append(slices.Clip(w.arcs), i)})
			}
		})
	}
	return follow(walk{nodes: []network.Node{from}})
}

func ends(e ending) func(walk) bool { return func(w walk) bool { return w.end == e } }

func missing(hosts ...network.Node) func(walk) bool {
	return func(w walk) bool { return w.end != delivered || !slices.Contains(hosts, w.last()) }
}

// fails judges a policy from one source, as the design states it.
func (p *puzzle) fails(on []bool, q *policy.Policy, from network.Node) bool {
	switch q.Kind {
	case policy.LoopFree:
		return p.walks(on, from, ends(looped))
	case policy.BlackHoleFree:
		return p.walks(on, from, func(w walk) bool { return w.end == lost || w.end == unrouted && len(w.arcs) > 0 })
	case policy.Isolate:
		return p.walks(on, from, func(w walk) bool { return !missing(q.To...)(w) })
	case policy.Balance:
		// With free weights, any split will do that loses nothing and leaves no host out.
		a, b := q.Shares[0].Node, q.Shares[1].Node
		return p.walks(on, from, missing(a, b)) || !p.walks(on, from, missing(a)) || !p.walks(on, from, missing(b))
	}
	var good []walk
	if p.walks(on, from, func(w walk) bool {
		good = append(good, w)
		via, hops := q.Via, 0
		for _, n := range w.nodes {
			if len(via) > 0 && slices.Contains(via[0], n) {
				via = via[1:]
			}
			if !p.Node(n).Host {
				hops++
			}
		}
		return missing(q.To...)(w) || len(via) > 0 || q.MaxHops > 0 && hops > q.MaxHops
	}) {
		return true
	}
	return q.Disjoint > 1 && !slices.ContainsFunc(good, func(a walk) bool {
		return slices.ContainsFunc(good, func(b walk) bool {
			return !slices.ContainsFunc(a.arcs, func(i int) bool {
				return !p.Node(p.arcs[i].from).Host && !p.Node(p.arcs[i].to).Host && slices.Contains(b.arcs, i)
			})
		})
	})
}

func (p *puzzle) sources(q *policy.Policy) []network.Node {
	if q.Kind == policy.LoopFree || q.Kind == policy.BlackHoleFree {
		return p.devices
	}
	return q.From
}

// welcome returns the hosts that the class is meant for.
func (p *puzzle) welcome() []network.Node {
	var hosts []network.Node
	for _, q := range p.policies {
		if q.Kind == policy.Reach {
			hosts = append(hosts, q.To...)
		}
		for _, share := range q.Shares {
			hosts = append(hosts, share.Node)
		}
	}
	return hosts
}

// fates returns tests that the packets not at fault fare as they did.
func (p *puzzle) fates() []func(on []bool) bool {
	var kept []func([]bool) bool
	keep := func(from network.Node, bad func(walk) bool) bool {
		holds := func(on []bool) bool { return !p.walks(on, from, bad) }
		if !holds(p.on) {
			return false
		}
		kept = append(kept, holds)
		return true
	}
	for _, d := range p.devices {
		keep(d, ends(looped))
	}
	for _, h := range p.hosts {
		if slices.Contains(p.welcome(), h) || slices.ContainsFunc(p.policies, func(q policy.Policy) bool {
			return slices.Contains(q.From, h) && (q.Kind != policy.Isolate || p.fails(p.on, &q, h))
		}) {
			continue
		}
		i := slices.IndexFunc(p.hosts, func(to network.Node) bool { return !p.walks(p.on, h, missing(to)) })
		if i >= 0 {
			keep(h, missing(append(p.welcome(), p.hosts[i])...))
		} else if !keep(h, missing(p.hosts...)) && !p.walks(p.on, h, func(w walk) bool { return w.end != dropped }) {
			keep(h, ends(delivered))
		}
	}
	return kept
}

// cheapest tries every set of edits, smallest first. It returns -1 if none within the limit is a repair.
func (p *puzzle) cheapest(limit int) int {
	var free []int
	for i, a := range p.arcs {
		if !p.pinned[i] && (p.on[i] || a.to != nothing && (!p.Node(a.to).Host || slices.Contains(p.welcome(), a.to))) {
			free = append(free, i)
		}
	}
	on, fates := slices.Clone(p.on), p.fates()
	var try func(free []int, edits int) bool
	try = func(free []int, edits int) bool {
		if edits == 0 {
			return !slices.ContainsFunc(p.policies, func(q policy.Policy) bool {
				return slices.ContainsFunc(p.sources(&q), func(from network.Node) bool { return p.fails(on, &q, from) })
			}) && !slices.ContainsFunc(fates, func(holds func([]bool) bool) bool { return !holds(on) })
		}
		for k, i := range free {
			on[i] = !on[i]
			if try(free[k+1:], edits-1) {
				return true
			}
			on[i] = !on[i]
		}
		return false
	}
	for edits := range limit + 1 {
		if try(free, edits) {
			p.solution = on
			return edits
		}
	}
	return -1
}
