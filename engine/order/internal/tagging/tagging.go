// Package tagging writes the temporary rules of a two-phase update.
package tagging

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/compile"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
)

// maxMatches limits the matches that it takes to tag one class at one place.
const maxMatches = 1 << 12

var (
	untagged = packet.Uint(0)
	tagged   = packet.Uint(1)
	miss     = &network.Action{Verb: network.Miss}
)

// Rules take precedence over the network's own, in the order of their devices.
type Rules struct {
	// Tagged treat tagged packets as the new state does, and clear the tag as they leave the network.
	Tagged []network.Rule
	// Stamps do the same to the packets concerned where they enter the network, and tag them.
	Stamps []network.Rule
}

// CheckSpare fails if the field cannot carry a tag, or if a rule uses it before or after the edits.
func CheckSpare(v *verify.Verifier, edits []compile.Edit, field packet.Field) error {
	t := v.Topology()
	if int(field) >= t.Fields.Len() || t.Fields.Spec(field).Scratch {
		return errors.New("the spare tag must be a field of the header")
	}
	var writes func(a *network.Action) bool
	writes = func(a *network.Action) bool {
		return slices.ContainsFunc(a.Branches, writes) || slices.ContainsFunc(a.Edits, func(e network.Edit) bool {
			return e.Field == field || e.Kind == network.Move && e.From == field || slices.Contains(t.Fields.Stack(e.Field), field)
		})
	}
	rules := slices.Collect(v.Rules())
	for _, e := range edits {
		rules = append(rules, *e.Rule())
	}
	for _, r := range rules {
		if r.Match.Constrains(field) || writes(r.Action) {
			return fmt.Errorf("the tag field %s is not spare: %s uses it in the rule %s",
				t.Fields.Spec(field).Name, t.Node(t.Table(r.Table).Device).Name, t.DescribeRule(r))
		}
	}
	return nil
}

// maker collects the rules for one class after another.
type maker struct {
	Rules
	topology *network.Topology
	field    packet.Field
	// before and after are the states without any tag.
	before, after flow.State
	// sources are the devices at which a policy has packets start.
	sources map[network.Node]bool
	// changing are the devices of the update.
	changing map[network.Node]bool
	// used holds the new rules that tagged packets meet in each table, and misses the tables in which they meet none.
	used   map[network.Table][]network.Rule
	misses map[network.Table]bool
}

// Make returns the rules that keep the packets which an update concerns away from the rules that it changes.
func Make(u *compile.Update, field packet.Field) (Rules, error) {
	v := u.Verifier
	defer u.Reset()
	if err := u.Mix(); err != nil {
		return Rules{}, err
	}
	classes, err := v.Affected(packet.Match{}.And(packet.Exact(field, untagged)))
	if err != nil {
		return Rules{}, err
	}
	matches := make([][]packet.Match, len(classes))
	for i, class := range classes {
		var ok bool
		if matches[i], ok = class.Matches(maxMatches); !ok {
			return Rules{}, errors.New("it takes too many rules to pick out the packets concerned")
		}
	}
	if err := u.Stage(u.All(), func(hazard.Unit) bool { return true }); err != nil {
		return Rules{}, err
	}
	m := &maker{
		topology: v.Topology(), field: field, before: v.Before(), after: v.After(),
		sources: map[network.Node]bool{}, changing: map[network.Node]bool{},
		used: map[network.Table][]network.Rule{}, misses: map[network.Table]bool{},
	}
	for _, unit := range u.Units {
		m.changing[m.topology.Table(unit[0].Rule().Table).Device] = true
	}
	for _, p := range v.Policies() {
		for _, n := range p.From {
			m.sources[n] = true
		}
	}
	for i, class := range classes {
		m.class(flow.NewGraph(m.after, class.Packet), matches[i])
	}
	return m.Rules, m.finish()
}

// entrances returns the ports on which packets enter the network at a device.
func (m *maker) entrances(device network.Node) []network.Port {
	if m.sources[device] {
		// No rule can tell the packets that start at a device from those that pass it.
		return []network.Port{network.NoPort}
	}
	return slices.DeleteFunc(slices.Clone(m.topology.Node(device).Ports), func(p network.Port) bool {
		info := m.topology.Port(p)
		return !info.External && !slices.ContainsFunc(info.Feeders, m.ofHost)
	})
}

func (m *maker) ofHost(p network.Port) bool { return m.topology.Node(m.topology.Port(p).Node).Host }

func (m *maker) class(g *flow.Graph, matches []packet.Match) {
	for n := range network.Node(m.topology.Nodes()) {
		if m.topology.Node(n).Host {
			continue
		}
		for _, in := range m.entrances(n) {
			m.stamp(g, g.Start(n, in), in, matches)
		}
	}
}

// stamp tags a class at one entrance, and notes the rules that it meets from there on.
func (m *maker) stamp(g *flow.Graph, start *flow.Vertex, in network.Port, matches []packet.Match) {
	table := m.topology.Node(start.Node).Tables[0]
	rules := m.after.Matching(table, in, start.Packet)
	reached := slices.Collect(g.Reachable(start))
	if !slices.ContainsFunc(reached, func(v *flow.Vertex) bool { return m.changing[v.Node] }) ||
		len(rules) == 0 && len(m.before.Matching(table, in, start.Packet)) == 0 {
		return
	}
	action := &network.Action{Verb: network.Any}
	for _, r := range rules {
		if r.Priority == rules[0].Priority && r.Action.Verb != network.Absent {
			action.Branches = append(action.Branches, m.clearing(r.Action))
		}
	}
	if len(action.Branches) == 0 {
		action = new(*miss)
	} else if len(action.Branches) == 1 {
		action = action.Branches[0]
	}
	action.Edits = append([]network.Edit{network.SetField(m.field, tagged)}, action.Edits...)
	for _, match := range matches {
		stamp := network.Rule{Table: table, Match: match, Action: action}
		if in != network.NoPort {
			stamp.In = []network.Port{in}
		}
		m.Stamps = append(m.Stamps, stamp)
	}
	for _, v := range reached {
		for leaf := range g.Next(v).Leaves() {
			for i, step := range leaf.Steps {
				if v != start || i > 0 {
					m.use(step)
				}
			}
		}
	}
}

func (m *maker) use(step flow.Step) {
	if step.Rule == nil {
		m.misses[step.Table] = true
		return
	}
	r := *step.Rule
	r.Label, r.Former = nil, nil
	if !slices.ContainsFunc(m.used[r.Table], func(known network.Rule) bool {
		return known.Match.Dst == r.Match.Dst && reflect.DeepEqual(known, r)
	}) {
		m.used[r.Table] = append(m.used[r.Table], r)
	}
}

// clearing returns a copy of an action that also clears the tag wherever the packet leaves the network.
func (m *maker) clearing(a *network.Action) *network.Action {
	b := *a
	b.Branches = nil
	for _, branch := range a.Branches {
		b.Branches = append(b.Branches, m.clearing(branch))
	}
	if a.Verb == network.Output {
		if peers := m.topology.Port(a.Port).Peers; len(peers) == 0 || slices.ContainsFunc(peers, m.ofHost) {
			b.Edits = append(slices.Clip(a.Edits), network.SetField(m.field, untagged))
		}
	}
	return &b
}

// finish writes the tagged rules, and lifts all the rules above those of their tables.
func (m *maker) finish() error {
	m.Stamps = coalesce(m.Stamps)
	slices.SortStableFunc(m.Stamps, func(a, b network.Rule) int { return int(a.Table - b.Table) })
	stamps, isTagged := m.Stamps, packet.Exact(m.field, tagged)
	for table := range network.Table(m.topology.Tables()) {
		used := m.used[table]
		if len(used) == 0 && !m.misses[table] && (len(stamps) == 0 || stamps[0].Table != table) {
			continue
		}
		top := m.topPriority(table)
		if top > math.MaxInt32-2-int32(len(used)) {
			return fmt.Errorf("%s has no priorities to spare", m.topology.Node(m.topology.Table(table).Device).Name)
		}
		for ; len(stamps) > 0 && stamps[0].Table == table; stamps = stamps[1:] {
			stamps[0].Priority = top + 1
		}
		if m.misses[table] {
			m.Tagged = append(m.Tagged, network.Rule{Table: table, Priority: top + 1, Match: packet.Match{}.And(isTagged), Action: miss})
		}
		var priorities []int32
		for _, r := range used {
			priorities = append(priorities, r.Priority)
		}
		slices.Sort(priorities)
		priorities = slices.Compact(priorities)
		for _, r := range used {
			rank, _ := slices.BinarySearch(priorities, r.Priority)
			r.Priority, r.Match, r.Action = top+2+int32(rank), r.Match.And(isTagged), m.clearing(r.Action)
			m.Tagged = append(m.Tagged, r)
		}
	}
	return nil
}

func (m *maker) topPriority(table network.Table) int32 {
	top := int32(0)
	for _, state := range []flow.State{m.before, m.after} {
		for r := range state.Overlapping(table, packet.Match{}) {
			top = max(top, r.Priority)
		}
	}
	return top
}
