// Package flightsim runs packets through a network while its rules change, as in the operational model of
// McClurg et al., "Efficient Synthesis of Network Updates": packets queue on links, and devices and the controller
// take turns at random. It shares no logic with the planner or the verifier, so tests can hold both against it.
//
// It judges what can be told from one packet and its copies: delivery, isolation, loops, black holes and the
// constraints on paths. It does not judge Shortest, Disjoint, Delivers, or the kinds Exists, Balance and Custom.
package flightsim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/twin"
)

// Violation is a packet that came to harm.
type Violation struct {
	Policy string
	Aspect twin.Aspect
	Packet packet.Packet
	// Path names the nodes that it passed.
	Path []string
}

func (v Violation) String() string {
	return fmt.Sprintf("%s (%s): %s", v.Policy, v.Aspect, strings.Join(v.Path, " -> "))
}

// Sim is a network with packets in flight. It is not safe for concurrent use.
type Sim struct {
	topology *network.Topology
	policies []policy.Policy
	packets  []packet.Packet
	rng      *rand.Rand

	initial, state *twin.State
	tables         [][]network.Rule
	// seesArrival marks the devices for which the arrival port has ever mattered.
	seesArrival []bool

	streams []stream
	// links holds the packets that wait at each port, and busy the ports at which some do.
	links [][]*flight
	busy  []network.Port
	// inFlight counts the packets of each epoch. The last is the current one.
	inFlight []int
	// crowd is about how many packets are kept in flight.
	crowd int

	violations []Violation
	finished   int
}

// stream is a packet that a policy speaks of, and where it starts.
type stream struct {
	*policy.Policy
	source network.Node
	in     network.Port
	target []network.Node
	packet int
}

// New returns a network with no packet in flight. It will send each of the packets from wherever a policy speaks of it.
func New(n network.Network, policies []policy.Policy, packets []packet.Packet, seed uint64) *Sim {
	s := &Sim{
		topology: n.Topology, policies: policies, packets: packets, rng: rand.New(rand.NewPCG(seed, 0)),
		initial: twin.New(n), seesArrival: slices.Repeat([]bool{n.NoHairpin}, n.Nodes()),
	}
	s.Restart()
	for i := range policies {
		for id := range packets {
			s.addStreams(&policies[i], id)
		}
	}
	return s
}

// Restart goes back to the first state, with no packet in flight, for another interleaving.
func (s *Sim) Restart() {
	s.links, s.busy, s.inFlight = make([][]*flight, s.topology.Ports()), nil, []int{0}
	s.crowd = 2 << s.rng.IntN(5)
	s.install(s.initial)
}

func (s *Sim) addStreams(p *policy.Policy, id int) {
	switch p.Kind {
	case policy.LoopFree, policy.BlackHoleFree:
		for n := range network.Node(s.topology.Nodes()) {
			if info := s.topology.Node(n); !info.Host && twin.Matches(p.Match, s.packets[id]) {
				for _, in := range append([]network.Port{network.NoPort}, info.Ports...) {
					s.streams = append(s.streams, stream{p, n, in, nil, id})
				}
			}
		}
	case policy.Reach, policy.Isolate, policy.Constrain:
		for _, source := range p.From {
			for _, target := range p.Targets() {
				if !slices.Contains(target, source) && twin.InQuestion(s.topology, p, source, target, s.packets[id]) {
					s.streams = append(s.streams, stream{p, source, network.NoPort, target, id})
				}
			}
		}
	default:
	}
}

// ExcuseFaults stops sending the packets for which a policy does not hold in the present state.
func (s *Sim) ExcuseFaults() {
	faulty := map[twin.Case]bool{}
	for _, f := range twin.Audit(s.state, s.policies, s.packets) {
		f.Aspect, f.Part = "", 0
		faulty[f.Case] = true
	}
	s.streams = slices.DeleteFunc(s.streams, func(st stream) bool {
		c := twin.Case{Policy: st.Name, Source: st.source, In: st.in, Target: twin.None, Packet: st.packet}
		if len(st.target) > 0 {
			c.Target = st.target[0]
		}
		return faulty[c]
	})
}

// Apply makes changes at once, between two moves of packets. Former actions are ignored.
func (s *Sim) Apply(changes ...network.Change) error {
	state, err := s.state.Apply(changes...)
	if err == nil {
		s.install(state)
	}
	return err
}

// Run lets so many packets, picked at random, start or take one hop.
func (s *Sim) Run(steps int) {
	for range steps {
		if len(s.streams) > 0 && s.rng.IntN(s.crowd+len(s.busy)) >= len(s.busy) && s.inFlight[len(s.inFlight)-1] < s.crowd {
			s.inject(&s.streams[s.rng.IntN(len(s.streams))])
		} else if len(s.busy) > 0 {
			s.advance(s.rng.IntN(len(s.busy)))
		}
	}
}

// Wander runs for a random time, which is often none and sometimes enough to cross the network.
func (s *Sim) Wander() {
	switch s.rng.IntN(4) {
	case 0:
		s.Run(s.rng.IntN(4 * s.crowd * min(s.topology.Nodes(), 32)))
	case 1:
		s.Run(s.rng.IntN(2 * s.crowd))
	}
}

// Flush runs until the packets that are in flight now have left the network. Others start meanwhile.
func (s *Sim) Flush() {
	s.inFlight = append(s.inFlight, 0)
	for earlier := len(s.inFlight) - 2; s.inFlight[earlier] > 0; {
		s.Run(1)
	}
}

// Violations returns what has gone wrong so far.
func (s *Sim) Violations() []Violation { return s.violations }

// Finished returns how many packets have been judged.
func (s *Sim) Finished() int { return s.finished }

// Round is units that take effect in any order, each at once.
type Round struct {
	Units [][]network.Change
	Flush bool
}

// Units splits changes into a unit for each device, or else for each change.
func Units(t *network.Topology, changes []network.Change, byDevice bool) [][]network.Change {
	var units [][]network.Change
	unitOf := map[network.Node]int{}
	for _, c := range changes {
		device := t.Table(c.Rule.Table).Device
		i, known := unitOf[device]
		if !known || !byDevice {
			i, units = len(units), append(units, nil)
			unitOf[device] = i
		}
		units[i] = append(units[i], c)
	}
	return units
}

// Play runs traffic before, during and after the rounds, and then lets it drain.
func (s *Sim) Play(rounds []Round) error {
	s.Run(4 * s.crowd)
	for _, round := range rounds {
		for _, i := range s.rng.Perm(len(round.Units)) {
			s.Wander()
			if err := s.Apply(round.Units[i]...); err != nil {
				return err
			}
		}
		if round.Flush {
			s.Flush()
		}
	}
	s.Wander()
	s.Flush()
	return nil
}
