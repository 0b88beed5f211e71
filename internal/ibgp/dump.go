package ibgp

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/network"
)

func (m *Mesh) onlyDumps() bool { return m.trace.dumped == len(m.trace.events) }

// Start yields the routes of the starting state, a prefix at a time: those of the table entries before any update.
// If no update follows, it yields none, and [Mesh.Steps] inserts them.
func (m *Mesh) Start() iter.Seq[network.Rule] {
	return func(yield func(network.Rule) bool) {
		if m.onlyDumps() {
			return
		}
		for step := range m.dump() {
			for _, c := range step.Changes {
				if !yield(c.Rule) {
					return
				}
			}
		}
	}
}

// dump learns all the table entries, and then yields the inserts for each prefix and part of the network.
// During a step, m.after holds its exits.
func (m *Mesh) dump() iter.Seq[Step] {
	return func(yield func(Step) bool) {
		for _, e := range m.trace.events[:m.trace.dumped] {
			m.learn(e)
		}
		taken := time.Unix(int64(m.trace.events[0].time), 0)
		for prefix, paths := range m.paths {
			for i, p := range paths {
				part := m.exits[p.peer].part
				if slices.ContainsFunc(paths[:i], func(q path) bool { return m.exits[q.peer].part == part }) {
					continue
				}
				m.after = m.bestExits(m.after[:0], paths, part)
				cause := Cause{taken, m.after[0].Peer, m.trace.prefixes.values[prefix], "has a best path to"}
				changes := m.differences(int32(prefix), m.after[0], nil, m.after)
				if len(changes) > 0 && !yield(Step{prefix, len(m.paths), cause, changes}) {
					return
				}
			}
		}
	}
}

// fill is dump with each router after its next hop. A dump is one moment, so the order must add no fault of its own.
func (m *Mesh) fill() iter.Seq[Step] {
	distance := func(c network.Change) int32 {
		router := m.Table(c.Rule.Table).Device
		return nearest(router, m.after).distance[router]
	}
	return func(yield func(Step) bool) {
		for step := range m.dump() {
			if len(m.after) > 1 {
				slices.SortStableFunc(step.Changes, func(a, b network.Change) int { return cmp.Compare(distance(a), distance(b)) })
			}
			if !yield(step) {
				return
			}
		}
	}
}
