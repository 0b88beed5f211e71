package ibgp

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/mrt"
)

// Mesh is a network's routers on their way through a trace. Use [Mesh.Start] and then [Mesh.Steps], once each.
type Mesh struct {
	*igp
	trace *Trace
	// exits is indexed by peer, and tables by node.
	exits  []exit
	tables []network.Table
	// static marks the routes that the network has already, which BGP leaves alone.
	static map[staticRoute]bool

	// paths is indexed by prefix. heard lists, for each peer, at least the prefixes that it has a path to.
	paths [][]path
	heard [][]int32
	// These are scratch space.
	tied          []path
	before, after []*exit
	changes       []network.Change
}

type staticRoute struct {
	network.Table
	netip.Prefix
}

// New attaches the trace's peers to the network. It adds ports to the topology, so no verifier may have that yet.
func New(n network.Network, trace *Trace, borders Borders) (*Mesh, error) {
	if trace.Announcements == 0 {
		return nil, errors.New("no unicast route is announced in the MRT files, so there is nothing to check")
	}
	m := &Mesh{
		igp: newIGP(n.Topology), trace: trace, tables: make([]network.Table, n.Nodes()), static: map[staticRoute]bool{},
		paths: make([][]path, trace.Prefixes()), heard: make([][]int32, len(trace.peers)),
	}
	sessions, err := borders.attach(m.igp, trace.peers)
	if err != nil {
		return nil, err
	}
	for _, s := range sessions {
		m.exits = append(m.exits, exit{s, m.treeTo(s.Router), m.part[s.Router], network.Forward(s.Port)})
	}
	for _, r := range m.routers {
		table, ok := n.FindTable(r, network.DefaultTable)
		if tables := n.Node(r).Tables; !ok {
			table = tables[len(tables)-1]
		}
		m.tables[r] = table
	}
	for _, r := range n.Rules {
		if len(r.Match.Terms) == 0 && len(r.In) == 0 {
			m.static[staticRoute{r.Table, r.Match.Dst}] = true
		}
	}
	return m, nil
}

// Sessions returns the peers' places, in the order of their addresses.
func (m *Mesh) Sessions() []Session {
	sessions := make([]Session, len(m.exits))
	for i, e := range m.exits {
		sessions[i] = e.Session
	}
	slices.SortFunc(sessions, func(a, b Session) int { return a.Address.Compare(b.Address) })
	return sessions
}

// CutOff returns the routers that reach no border router, and so get no route.
func (m *Mesh) CutOff() []network.Node {
	served := make([]bool, m.parts+1)
	for _, e := range m.exits {
		served[e.part] = true
	}
	return slices.DeleteFunc(slices.Clone(m.routers), func(r network.Node) bool { return served[m.part[r]] })
}

// Step is what one event does to the routes for one prefix.
type Step struct {
	// Done and Total tell the progress.
	Done, Total int
	Cause       Cause
	// Changes has one for each router whose next hop changes, in the order in which the news spreads from
	// the peer's border router. It is valid until the next step.
	Changes []network.Change
}

// Cause is what a peer did.
type Cause struct {
	Time   time.Time
	Peer   mrt.Peer
	Prefix netip.Prefix
	verb   string
}

func (c Cause) String() string {
	return fmt.Sprintf("%s %s %s %s", c.Time.UTC().Format(time.RFC3339), c.Peer, c.verb, c.Prefix)
}

// Steps yields the steps that change some router's routes. The loss of a session has one for each prefix.
func (m *Mesh) Steps() iter.Seq[Step] {
	if m.onlyDumps() {
		return m.fill()
	}
	return func(yield func(Step) bool) {
		events := m.trace.events[m.trace.dumped:]
		for i, e := range events {
			prefixes, verb := []int32{e.prefix}, "announces"
			switch e.attributes {
			case withdrawn:
				verb = "withdraws"
			case sessionLost:
				prefixes, m.heard[e.peer], verb = m.heard[e.peer], nil, "loses its session, and with it"
			}
			for _, e.prefix = range prefixes {
				cause := Cause{time.Unix(int64(e.time), 0), m.exits[e.peer].Peer, m.trace.prefixes.values[e.prefix], verb}
				if changes := m.step(e); len(changes) > 0 && !yield(Step{i, len(events), cause, changes}) {
					return
				}
			}
		}
	}
}

func (m *Mesh) step(e event) []network.Change {
	border := &m.exits[e.peer]
	m.before = m.bestExits(m.before[:0], m.paths[e.prefix], border.part)
	m.learn(e)
	if m.after = m.bestExits(m.after[:0], m.paths[e.prefix], border.part); slices.Equal(m.before, m.after) {
		return nil
	}
	return m.differences(e.prefix, border, m.before, m.after)
}

// learn brings the paths to the event's prefix up to date.
func (m *Mesh) learn(e event) {
	paths := slices.DeleteFunc(m.paths[e.prefix], func(p path) bool {
		return p.pathKey == e.pathKey || p.peer == e.peer && e.attributes == sessionLost
	})
	if e.attributes != withdrawn && e.attributes != sessionLost {
		if len(paths) == len(m.paths[e.prefix]) {
			m.heard[e.peer] = append(m.heard[e.peer], e.prefix)
		}
		paths = append(paths, e.path)
	}
	m.paths[e.prefix] = paths
}

func (m *Mesh) differences(prefix int32, border *exit, before, after []*exit) []network.Change {
	dst := m.trace.prefixes.values[prefix]
	m.changes = m.changes[:0]
	for _, router := range border.spread {
		old, action := nextHop(router, before), nextHop(router, after)
		op := network.Modify
		switch {
		case old != nil && action != nil && old.Port == action.Port, m.static[staticRoute{m.tables[router], dst}]:
			continue
		case old == nil:
			op = network.Insert
		case action == nil:
			op, action = network.Delete, old
		}
		rule := network.Rule{Table: m.tables[router], Priority: int32(dst.Bits()), Match: packet.Match{Dst: dst}, Action: action}
		m.changes = append(m.changes, network.Change{Op: op, Rule: rule})
	}
	return m.changes
}
