package invariant

import (
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

func init() { Register("k-monitoring", newMonitoring) }

const (
	maxMonitorsPerPath = 8
	// maxMonitoredWalks bounds the search from one source for one class.
	maxMonitoredWalks = 1 << 18
)

// monitoring asks that a packet passes k different monitors before it reaches a host or leaves the network.
type monitoring struct {
	sources []network.Node
	// numbers numbers the monitors from 1.
	numbers map[network.Node]int32
	k       int
}

func newMonitoring(s Settings) (policy.Invariant, error) {
	m := &monitoring{numbers: map[network.Node]int32{}, k: 1, sources: hostsOrDevices(s.Topology(), true)}
	for i, n := range s.Nodes("monitors") {
		m.numbers[n] = int32(i + 1)
	}
	if s.Has("k") {
		m.k = s.Int("k", 1, min(len(m.numbers), maxMonitorsPerPath))
	}
	if s.Has("from") {
		m.sources = s.Nodes("from")
	} else if len(m.sources) == 0 {
		m.sources = hostsOrDevices(s.Topology(), false)
	}
	return m, nil
}

// sighting is a packet at a vertex, with the monitors that have seen it: sorted, and zero for none.
type sighting struct {
	at   *flow.Vertex
	seen [maxMonitorsPerPath]int32
}

func (m *monitoring) enter(from sighting, v *flow.Vertex) sighting {
	next := sighting{v, from.seen}
	if number := m.numbers[v.Node]; number != 0 && !slices.Contains(next.seen[:], number) {
		next.seen[0] = number
		slices.Sort(next.seen[:m.k])
	}
	return next
}

func (m *monitoring) Check(view policy.View) ([]policy.Breach, error) {
	return eachClass(view, func(g *flow.Graph) []policy.Breach {
		var breaches []policy.Breach
		safe := map[sighting]bool{}
		for _, source := range m.sources {
			if b := m.search(g, source, safe); b != nil {
				b.Subject = g.State().Topology().Node(source).Name
				breaches = append(breaches, *b)
			}
		}
		return breaches
	})
}

// search looks for a walk with too few monitors. If there is none, it adds all that it saw to safe.
func (m *monitoring) search(g *flow.Graph, source network.Node, safe map[sighting]bool) *policy.Breach {
	type arrival struct {
		from sighting
		by   *flow.Outcome
	}
	var doubt *policy.Breach
	start := m.enter(sighting{}, g.Start(source, network.NoPort))
	came := map[sighting]arrival{start: {}}
	pathTo := func(at sighting, last *flow.Outcome) flow.Path {
		leaves := []*flow.Outcome{last}
		for ; at != start; at = came[at].from {
			leaves = append(leaves, came[at].by)
		}
		slices.Reverse(leaves)
		return g.Path(start.at, network.NoPort, leaves)
	}
	for queue := []sighting{start}; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		if at.seen[0] != 0 || safe[at] {
			continue
		}
		if len(came) > maxMonitoredWalks {
			return &policy.Breach{Reason: "it can pass too many combinations of monitors to follow", Undecided: true}
		}
		for leaf := range g.Next(at.at).Leaves() {
			switch {
			case leaf.Fate == flow.Delivered || leaf.Fate == flow.Exited:
				path := pathTo(at, leaf)
				return &policy.Breach{Reason: path.Reason + m.shortfall(), Path: path}
			case leaf.Fate == flow.Uncertain && doubt == nil:
				path := pathTo(at, leaf)
				doubt = &policy.Breach{Reason: path.Reason, Path: path, Undecided: true}
			case leaf.To != nil:
				next := m.enter(at, leaf.To)
				if _, known := came[next]; !known {
					came[next], queue = arrival{at, leaf}, append(queue, next)
				}
			}
		}
	}
	if doubt == nil {
		for s := range came {
			safe[s] = true
		}
	}
	return doubt
}

func (m *monitoring) shortfall() string {
	if m.k == 1 {
		return " without passing a monitor"
	}
	return fmt.Sprintf(" having passed fewer than %d monitors", m.k)
}
