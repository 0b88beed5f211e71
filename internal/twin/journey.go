package twin

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// maxPaths bounds the paths enumerated for one packet and source.
const maxPaths = 3000

// Hop is a packet's visit to a node. Header is as it came in.
type Hop struct {
	Node    network.Node
	In, Out network.Port
	Header  packet.Packet
	Tables  []network.Table
}

// Path is one way that a packet or a copy of it goes.
type Path struct {
	Hops []Hop
	End  End

	arrived bool
	// circled is set if the path comes to one place twice, and so could any number of times.
	circled bool
	// final is the header with which it arrives.
	final packet.Packet
}

// place is a header entering a node on a port. A host sends it if there is no port.
type place struct {
	node   network.Node
	in     network.Port
	header packet.Packet
	move   *move
	exits  []exit
}

// exit is a leaf of a place's move, with where it leads.
type exit struct {
	*move
	next *place
}

func (p *place) exit(leaf *move) exit {
	return p.exits[slices.IndexFunc(p.exits, func(e exit) bool { return e.move == leaf })]
}

// journey holds the places to which one packet has been followed.
type journey struct {
	*State
	header packet.Packet
	places map[network.Port][]*place
}

func (s *State) journey(p packet.Packet) *journey {
	return &journey{s, s.onWire(p), map[network.Port][]*place{}}
}

func (j *journey) place(node network.Node, in network.Port, header packet.Packet) *place {
	for _, p := range j.places[in] {
		if p.node == node && slices.Equal(p.header, header) {
			return p
		}
	}
	p := &place{node: node, in: in, header: header, move: j.handle(node, in, header)}
	j.places[in] = append(j.places[in], p)
	for _, leaf := range p.move.leaves() {
		e := exit{move: leaf}
		if leaf.end == "" {
			e.next = j.place(j.topology.Port(leaf.to).Node, leaf.to, leaf.header)
		}
		p.exits = append(p.exits, e)
	}
	return p
}

// trip is a journey from one source, cut where it enters the target.
// Without a target, a packet arrives by reaching a host or leaving the network.
type trip struct {
	*State
	start  *place
	target []network.Node
	// places are all those reached short of the target.
	places []*place
	// walks caches paths(2).
	walks    []Path
	allWalks bool
}

func (j *journey) trip(from network.Node, in network.Port, target []network.Node) *trip {
	t := &trip{State: j.State, start: j.place(from, in, j.header), target: target}
	t.places = []*place{t.start}
	for i := 0; i < len(t.places); i++ {
		for _, e := range t.places[i].exits {
			if t.goesOn(e) && !slices.Contains(t.places, e.next) {
				t.places = append(t.places, e.next)
			}
		}
	}
	return t
}

func (t *trip) arrives(e exit) bool {
	if len(t.target) == 0 {
		return e.end == Exited || e.next != nil && t.isHost(e.next.node)
	}
	return e.next != nil && slices.Contains(t.target, e.next.node)
}

func (t *trip) goesOn(e exit) bool { return e.next != nil && !t.arrives(e) }

func (t *trip) may(take func(exit) bool) bool {
	return slices.ContainsFunc(t.places, func(p *place) bool { return slices.ContainsFunc(p.exits, take) })
}

func (t *trip) mayEnd(end End) bool { return t.may(func(e exit) bool { return e.end == end }) }

// least returns the smallest set of places that is closed under a rule, which reads the set so far.
func (t *trip) least(admits func(p *place, set map[*place]bool) bool) map[*place]bool {
	set := map[*place]bool{}
	for grew := true; grew; {
		grew = false
		for _, p := range slices.Backward(t.places) {
			if !set[p] && admits(p, set) {
				set[p], grew = true, true
			}
		}
	}
	return set
}

func (t *trip) mayLoop() bool {
	finite := t.least(func(p *place, finite map[*place]bool) bool {
		return !slices.ContainsFunc(p.exits, func(e exit) bool { return e.end == Looped || t.goesOn(e) && !finite[e.next] })
	})
	return !finite[t.start]
}

// surelyArrives reports whether a copy arrives whichever way the choices go.
// If hopeful, so does whatever meets an Unknown action.
func (t *trip) surelyArrives(hopeful bool) bool {
	return t.least(func(p *place, sure map[*place]bool) bool {
		return p.move.surely(func(leaf *move) bool {
			e := p.exit(leaf)
			return t.arrives(e) || sure[e.next] || hopeful && e.end == Uncertain
		})
	})[t.start]
}

// paths lists the paths that come to no place more than laps times, and reports whether that is all of those.
// One that would come once more ends there as a loop.
func (t *trip) paths(laps int) (paths []Path, complete bool) {
	var walk func(at *place, before []*place, hops []Hop, circled bool)
	walk = func(at *place, before []*place, hops []Hop, circled bool) {
		circled = circled || slices.Contains(before, at)
		before = append(slices.Clip(before), at)
		for _, e := range at.exits {
			if len(paths) >= maxPaths {
				return
			}
			hops := append(slices.Clip(hops), Hop{at.node, at.in, e.out, at.header, e.tables})
			if t.goesOn(e) && count(before, e.next) < laps {
				walk(e.next, before, hops, circled)
				continue
			}
			path := Path{Hops: hops, End: e.end, arrived: t.arrives(e), circled: circled, final: e.header}
			if e.next != nil {
				path.Hops, path.End = append(slices.Clip(hops), Hop{Node: e.next.node, In: e.to, Header: e.header}), Looped
				if path.arrived {
					path.End = Delivered
				}
			}
			paths = append(paths, path)
		}
	}
	walk(t.start, nil, nil, false)
	return paths, len(paths) < maxPaths
}

func count[T comparable](list []T, x T) int {
	n := 0
	for _, y := range list {
		if x == y {
			n++
		}
	}
	return n
}

// Paths lists every way that a packet goes from a node, and reports whether they were few enough to list.
// A loop ends where the packet enters a node on the same port with the same header for the second time.
func (s *State) Paths(from network.Node, in network.Port, p packet.Packet) (paths []Path, complete bool) {
	return s.journey(p).trip(from, in, nil).paths(1)
}
