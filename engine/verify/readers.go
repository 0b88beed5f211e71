package verify

import (
	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// plainReader is the part of a reader that ignores the way.
type plainReader struct{}

func (plainReader) Leave(s monitor.State, _ network.Port) monitor.State  { return s }
func (plainReader) Table(s monitor.State, _ network.Table) monitor.State { return s }
func (plainReader) Tests() []packet.Match                                { return nil }
func (plainReader) SeesPorts() bool                                      { return false }

func (plainReader) Enter(s monitor.State, _ network.Node, _ network.Port, _ uint32) monitor.State {
	return s
}

// endReader finds the paths that end in one way.
type endReader struct {
	plainReader
	end symbolic.End
}

var (
	arrivalReader symbolic.Reader = endReader{end: symbolic.Arrived}
	unknownReader symbolic.Reader = endReader{end: symbolic.Unknown}
)

func (r endReader) Start(end symbolic.End, _ symbolic.Header) (monitor.State, bool) {
	return 0, end == r.end
}
func (endReader) Violated(monitor.State) bool { return true }

// holeReader finds black holes. A miss becomes one when the path shows that a rule sent the packet there.
type holeReader struct{ plainReader }

const (
	missed monitor.State = iota
	inHole
)

func (holeReader) Start(end symbolic.End, _ symbolic.Header) (monitor.State, bool) {
	if end == symbolic.DeadPort {
		return inHole, true
	}
	return missed, end == symbolic.NoRule
}
func (holeReader) Leave(monitor.State, network.Port) monitor.State { return inHole }
func (holeReader) SeesPorts() bool                                 { return true }
func (holeReader) Violated(s monitor.State) bool                   { return s == inHole }

// watch is a worker's monitor for an aspect. All goals of the policy share it, at both times.
type watch struct {
	*monitor.Monitor
	scope   monitor.Scope
	current []int
	// tagged numbers the states of a [headerReader].
	tagged   []taggedState
	tagIndex map[taggedState]monitor.State
}

func (w *worker) watchOf(a *aspect) *watch {
	found := w.watches[a]
	if found == nil {
		found = &watch{scope: a.watches.Scope}
		found.Monitor = monitor.New(w.topology, a.watches, func(n network.Node) int { return found.current[n] })
		w.watches[a] = found
	}
	return found
}

// watchReader reads paths with a monitor.
type watchReader struct {
	*watch
	distances []int
}

func (r *watchReader) Start(end symbolic.End, _ symbolic.Header) (monitor.State, bool) {
	return r.End(), end != symbolic.Unknown && (end == symbolic.Arrived) == (r.scope == monitor.Arriving)
}

func (r *watchReader) Enter(s monitor.State, node network.Node, in network.Port, tests uint32) monitor.State {
	if r.distances != nil {
		r.current = r.distances
	}
	return r.Monitor.Enter(s, node, in, tests)
}

// headerReader is a watchReader whose states also tell the header with which a path ends.
type headerReader struct{ *watchReader }

type taggedState struct {
	state  monitor.State
	header symbolic.Header
}

func (r headerReader) tag(s monitor.State, h symbolic.Header) monitor.State {
	tagged, known := r.tagIndex[taggedState{s, h}]
	if !known {
		if r.tagIndex == nil {
			r.tagIndex = map[taggedState]monitor.State{}
		}
		tagged, r.tagged = monitor.State(len(r.tagged)), append(r.tagged, taggedState{s, h})
		r.tagIndex[taggedState{s, h}] = tagged
	}
	return tagged
}

func (r headerReader) Start(end symbolic.End, h symbolic.Header) (monitor.State, bool) {
	s, counts := r.watchReader.Start(end, h)
	return r.tag(s, h), counts
}

func (r headerReader) Leave(s monitor.State, out network.Port) monitor.State {
	return r.tag(r.watchReader.Leave(r.tagged[s].state, out), r.tagged[s].header)
}

func (r headerReader) Table(s monitor.State, t network.Table) monitor.State {
	return r.tag(r.watchReader.Table(r.tagged[s].state, t), r.tagged[s].header)
}

func (r headerReader) Enter(s monitor.State, node network.Node, in network.Port, tests uint32) monitor.State {
	return r.tag(r.watchReader.Enter(r.tagged[s].state, node, in, tests), r.tagged[s].header)
}

func (r headerReader) Violated(s monitor.State) bool {
	return r.watchReader.Violated(r.tagged[s].state)
}

type distanceKey struct {
	goal  *goal
	links *store.Links
	ports int
}

// maxDistances limits the numbers that a worker remembers.
const maxDistances = 1 << 21

// distancesTo returns, for each node, the fewest devices on a path from it to a goal's target over live links.
func (w *worker) distancesTo(g *goal, world *store.World) []int {
	t, key := w.topology, distanceKey{g, world.Links, w.topology.Ports()}
	if known := w.distances[key]; known != nil {
		return known
	}
	if len(w.distances)*(t.Nodes()+t.Ports()) > maxDistances {
		clear(w.distances)
	}
	distances := measure.Distances(t, world.PortUp, g.target)
	w.distances[key] = distances
	return distances
}
