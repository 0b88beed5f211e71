package monitor

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// A hop is known by the set of facts that are true of it. These come first; each test of the aspect adds one more.
const (
	// factEntered completes a hop.
	factEntered = iota
	factDevice
	// factDetour says that the rest of the path, from this hop on, is longer than it need be.
	factDetour
	firstTestFact
)

type facts []*policy.Test

func (f *facts) add(test *policy.Test) int {
	i := slices.Index(*f, test)
	if i < 0 {
		i, *f = len(*f), append(*f, test)
	}
	return firstTestFact + i
}

func (f *facts) addNodes(nodes []network.Node) int { return f.add(&policy.Test{Nodes: nodes}) }

// suffix is all that matters about the end of a path.
type suffix struct {
	started bool
	// partial holds the facts known so far of the hop being read.
	partial bits
	filter  patternState
	// broken is set once no earlier hops can meet the constraints. The fields below it are then zero.
	broken             bool
	waypoints, devices int
	// successors tells which successions have the first hop among their Then.
	successors bits
	path       patternState
	formula    formulaState
}

// reader computes suffixes, slowly. [Monitor] remembers its answers.
type reader struct {
	facts facts
	via   []int
	// follows holds the facts of First and of Then.
	follows [][2]int
	// maxDevices is zero if devices are not counted, and header is zero if there is no such test.
	maxDevices, header int
	path, filter       *patternReader
	formula            formulaReader
}

func newReader(t *network.Topology, asks policy.Constraints) *reader {
	r := &reader{maxDevices: asks.MaxHops}
	for _, nodes := range asks.Via {
		r.via = append(r.via, r.facts.addNodes(nodes))
	}
	for _, s := range asks.Follows {
		r.follows = append(r.follows, [2]int{r.facts.addNodes(s.First), r.facts.addNodes(s.Then)})
	}
	if asks.Shortest && asks.MaxHops == 0 {
		r.maxDevices = t.Nodes()
	}
	if asks.Header != nil {
		r.header = r.facts.add(&policy.Test{Header: asks.Header})
	}
	r.path, r.filter = newPatternReader(asks.Path, &r.facts), newPatternReader(asks.Filter, &r.facts)
	r.formula = newFormulaReader(asks.LTL, &r.facts)
	return r
}

// read adds facts to the hop being read.
func (r *reader) read(s suffix, more bits) suffix {
	hop, last := s.partial.union(more), !s.started
	if !hop.has(factEntered) {
		s.partial = hop
		return s
	}
	next := suffix{started: true, filter: r.filter.read(s.filter, hop, last), waypoints: s.waypoints, devices: s.devices}
	if n := len(r.via) - s.waypoints; n > 0 && hop.has(r.via[n-1]) {
		next.waypoints++
	}
	if hop.has(factDevice) {
		next.devices++
	}
	next.path, next.formula = r.path.read(s.path, hop, last), r.formula.read(s.formula, hop, last)
	broken := s.broken || hop.has(factDetour) || next.devices > r.maxDevices || last && r.header != 0 && !hop.has(r.header) ||
		next.path == patternState{} || next.filter == patternState{}
	for i, succession := range r.follows {
		broken = broken || hop.has(succession[0]) && !s.successors.has(i)
		if hop.has(succession[1]) {
			next.successors = next.successors.with(i)
		}
	}
	if broken {
		return suffix{started: true, filter: next.filter, broken: true}
	}
	return next
}

// meets reports whether a whole path meets the constraints, the filter aside.
func (r *reader) meets(s suffix) bool {
	return !s.broken && s.waypoints == len(r.via) && s.path.matched && s.formula.holds
}
