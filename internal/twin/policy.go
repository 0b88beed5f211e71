package twin

import (
	"math"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// The parts that are not constraints on one path.
const (
	partDelivers = -1 - iota
	partEnds
)

// hearing judges one state.
type hearing struct {
	*State
	journeys []*journey
	settled  bool
	found    Failures
}

func (s *State) failures(policies []policy.Policy, packets []packet.Packet, settled bool) Failures {
	h := &hearing{State: s, settled: settled}
	for _, p := range packets {
		h.journeys = append(h.journeys, s.journey(p))
	}
	for i := range policies {
		switch p := &policies[i]; p.Kind {
		case policy.Custom:
		case policy.LoopFree, policy.BlackHoleFree:
			h.everywhere(p)
		default:
			for _, source := range p.From {
				for _, target := range targets(p) {
					if !slices.Contains(target, source) {
						h.between(p, source, target)
					}
				}
			}
		}
	}
	return h.found
}

func targets(p *policy.Policy) [][]network.Node {
	if p.AnyTarget || len(p.To) == 0 {
		return [][]network.Node{p.To}
	}
	return slices.Collect(slices.Chunk(p.To, 1))
}

func (h *hearing) record(c Case, aspect Aspect, part int, status Status) {
	if status != Holds {
		c.Aspect, c.Part = aspect, part
		h.found = append(h.found, Failure{Case: c, Status: status})
	}
}

// status is the answer on a fault that no Unknown action can take back.
func (t *trip) status(fault bool) Status {
	switch {
	case fault:
		return Violated
	case t.mayEnd(Uncertain):
		return Undecided
	}
	return Holds
}

// statusOfLack is the answer on something missing, which an Unknown action might supply.
func statusOfLack(lacking, uncertain bool) Status {
	switch {
	case lacking && uncertain:
		return Undecided
	case lacking:
		return Violated
	}
	return Holds
}

func (h *hearing) everywhere(p *policy.Policy) {
	for i, j := range h.journeys {
		for n := range h.topology.Nodes() {
			device := network.Node(n)
			if h.isHost(device) || !h.NodeUp(device) || !Matches(p.Match, j.header) {
				continue
			}
			for _, in := range append([]network.Port{network.NoPort}, h.topology.Node(device).Ports...) {
				c, t := Case{Policy: p.Name, Source: device, In: in, Target: None, Packet: i}, j.trip(device, in, nil)
				if p.Kind == policy.LoopFree {
					h.record(c, Loop, 0, t.status(t.mayLoop()))
				} else {
					h.record(c, BlackHole, 0, t.status(t.may(fallsInHole)))
				}
			}
		}
	}
}

func fallsInHole(e exit) bool {
	return e.end == DeadPort || e.next != nil && slices.ContainsFunc(e.next.exits, func(e exit) bool { return e.end == NoRule })
}

// InQuestion reports whether a policy speaks of a packet on its way from a source to a target.
func InQuestion(t *network.Topology, p *policy.Policy, source network.Node, target []network.Node, header packet.Packet) bool {
	belongs := func(f packet.Field, nodes ...network.Node) bool {
		var owned []netip.Prefix
		for _, n := range nodes {
			owned = append(owned, t.Node(n).Addresses...)
		}
		if p.Kind == policy.Isolate || p.Match.Constrains(f) || owned == nil {
			return true
		}
		return header.Family() != packet.NotIP && slices.ContainsFunc(owned, func(prefix netip.Prefix) bool {
			return prefix.Contains(header.Get(f).Addr(header.Family()))
		})
	}
	return Matches(p.Match, header) && belongs(packet.IPSrc, source) && belongs(packet.IPDst, target...)
}

func (h *hearing) between(p *policy.Policy, source network.Node, target []network.Node) {
	c := Case{Policy: p.Name, Source: source, Target: None}
	if len(target) > 0 {
		c.Target = target[0]
	}
	var trips []*trip
	for i, j := range h.journeys {
		if InQuestion(h.topology, p, source, target, j.header) {
			c.Packet, trips = i, append(trips, j.trip(source, network.NoPort, target))
			h.each(p, c, trips[len(trips)-1])
		}
	}
	if c.Packet = None; !h.settled {
		return
	}
	if p.Kind == policy.Exists {
		h.record(c, NoSuchPath, 0, somePath(trips, func(t *trip, path Path) bool {
			return accepts(p.Filter, path) && !slices.ContainsFunc(t.conditions(p), func(c condition) bool {
				return !c.stray && !c.met(path)
			})
		}))
	}
	for i, j := range h.journeys {
		if c.Packet = i; p.Delivers != nil && Matches(*p.Delivers, j.header) {
			h.record(c, WrongHeader, partDelivers, somePath(trips, func(_ *trip, path Path) bool {
				return slices.Equal(path.final, j.header) && accepts(p.Filter, path)
			}))
		}
	}
}

// each judges what a policy asks of every packet.
func (h *hearing) each(p *policy.Policy, c Case, t *trip) {
	switch p.Kind {
	case policy.Isolate:
		h.record(c, Leak, 0, t.status(t.may(t.arrives)))
	case policy.Balance:
		if h.settled {
			h.record(c, Unbalanced, 0, t.balance(p))
		}
	case policy.Reach, policy.Constrain:
		if p.Kind == policy.Reach {
			h.record(c, Unreachable, 0, t.delivery())
		}
		if p.Kind == policy.Reach && p.Disjoint > 1 && h.settled {
			h.record(c, TooFewPaths, 0, t.redundancy(p.Disjoint))
		}
		if p.LTL != nil {
			h.record(c, Temporal, partEnds, t.status(t.mayLoop()))
		}
		for _, condition := range t.conditions(p) {
			h.record(c, condition.aspect, condition.part, t.everyPath(condition, p.Filter))
		}
	default:
	}
}

func (t *trip) delivery() Status {
	return statusOfLack(!t.surelyArrives(false), t.surelyArrives(true))
}

// balance compares the chance that some copy enters each node with its share.
func (t *trip) balance(p *policy.Policy) Status {
	if t.mayLoop() || t.mayEnd(Uncertain) {
		return Undecided
	}
	var entering func(at *place, node network.Node) float64
	entering = func(at *place, node network.Node) float64 {
		return at.move.chance(func(leaf *move) float64 {
			switch e := at.exit(leaf); {
			case e.next == nil:
				return 0
			case e.next.node == node:
				return 1
			default:
				return entering(e.next, node)
			}
		})
	}
	return t.status(slices.ContainsFunc(p.Shares, func(s policy.Share) bool {
		return math.Abs(entering(t.start, s.Node)-s.Fraction) > p.Tolerance+1e-9
	}))
}

// redundancy tries every choice of paths for enough that share no link between devices.
func (t *trip) redundancy(enough int) Status {
	type link [2]network.Port
	var routes [][]link
	paths, complete := t.paths(1)
	for _, path := range paths {
		var links []link
		for i, hop := range path.Hops[1:] {
			if from := path.Hops[i]; !t.isHost(from.Node) && !t.isHost(hop.Node) {
				links = append(links, link{min(from.Out, hop.In), max(from.Out, hop.In)})
			}
		}
		if path.arrived && !slices.ContainsFunc(routes, func(r []link) bool { return slices.Equal(r, links) }) {
			routes = append(routes, links)
		}
	}
	var pick func(routes [][]link, used []link, n int) bool
	pick = func(routes [][]link, used []link, n int) bool {
		for i, route := range routes {
			free := !slices.ContainsFunc(route, func(l link) bool { return slices.Contains(used, l) })
			// A route with no link between devices may be picked again: no such failure can cut it.
			if free && (n == 1 || pick(routes[i:], slices.Concat(used, route), n-1)) {
				return true
			}
		}
		return false
	}
	lacking := !pick(routes, nil, enough)
	if lacking && !complete {
		return Unsure
	}
	return statusOfLack(lacking, t.mayEnd(Uncertain))
}
