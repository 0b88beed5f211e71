package twin

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// Allows reports whether a packet can take these hops, which need not be a whole path, and how it can end
// at the last of them. The Out and Tables of the last hop count only for the ends.
func (s *State) Allows(hops []Hop) (ends []End, ok bool) {
	at := s.journey(hops[0].Header).trip(hops[0].Node, hops[0].In, nil).start
	takes := func(e exit, h Hop) bool { return e.out == h.Out && slices.Equal(e.tables, h.Tables) }
	for i, next := range hops[1:] {
		found := slices.IndexFunc(at.exits, func(e exit) bool {
			return takes(e, hops[i]) && e.next != nil && e.next.node == next.Node && e.to == next.In &&
				slices.Equal(e.header, s.onWire(next.Header))
		})
		if found < 0 {
			return nil, false
		}
		at = at.exits[found].next
	}
	for _, e := range at.exits {
		if e.next == nil && takes(e, hops[len(hops)-1]) {
			ends = append(ends, e.end)
		}
	}
	return ends, true
}

// Shows reports whether a path, taken alone, is an example of what is wrong with an aspect of a policy.
// Any path will do for an aspect that speaks of several together.
func Shows(s *State, p *policy.Policy, aspect Aspect, hops []Hop, end End) bool {
	last := hops[len(hops)-1].Node
	target := p.To
	if !p.AnyTarget && slices.Contains(p.To, last) {
		target = []network.Node{last}
	}
	arrives := end == Delivered && slices.Contains(p.To, last) || len(p.To) == 0 && (end == Delivered || end == Exited)
	switch aspect {
	case Loop:
		return end == Looped
	case BlackHole:
		return end == DeadPort || end == NoRule && len(hops) > 1
	case Leak:
		return arrives
	case Unreachable:
		return !arrives || last == hops[0].Node || len(p.Targets()) > 1
	case NoSuchPath, TooFewPaths, Unbalanced:
		return true
	default:
		path := Path{Hops: hops}
		t := s.journey(hops[0].Header).trip(hops[0].Node, network.NoPort, target)
		return aspect == Temporal && end == Looped || (arrives || aspect == Temporal) && accepts(p.Filter, path) &&
			slices.ContainsFunc(t.conditions(p), func(c condition) bool { return c.aspect == aspect && !c.met(path) })
	}
}

// Step is something that can happen, at some node, to a packet that started at From on FromPort.
type Step struct {
	From, At              network.Node
	FromPort, In, Out, To network.Port
	End                   End
}

// Steps returns every step that a packet can take, from wherever it starts.
func (s *State) Steps(p packet.Packet) map[Step]bool {
	steps, j := map[Step]bool{}, s.journey(p)
	for from := range network.Node(s.topology.Nodes()) {
		for _, in := range append([]network.Port{network.NoPort}, s.topology.Node(from).Ports...) {
			for _, at := range j.trip(from, in, nil).places {
				for _, e := range at.exits {
					steps[Step{from, at.node, in, at.in, e.out, e.to, e.end}] = true
				}
			}
		}
	}
	return steps
}
