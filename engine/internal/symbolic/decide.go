package symbolic

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
)

// choice is the packets that a table may give to one action, or to none.
type choice struct {
	action *store.Action
	guard  bdd.Ref
}

type decisionKey struct {
	list, wide *store.List
	header     Header
	in         network.Port
	transient  bool
}

// decide returns what a table does, given its two lists. The guards overlap where it may do either.
func (sp *Space) decide(key decisionKey) []choice {
	if !key.list.SeesPorts && (key.wide == nil || !key.wide.SeesPorts) {
		key.in = network.NoPort
	}
	choices, known := sp.decisions[key]
	if known {
		return choices
	}
	own, wide := key.list.Entries, []store.Entry(nil)
	if key.wide != nil {
		wide = key.wide.Entries
	}
	// open is the packets that get as far as the current priority, and taken those that stop at it.
	open, taken, priority := bdd.True, bdd.False, int32(0)
	for len(own)+len(wide) > 0 {
		from := &own
		if len(own) == 0 || len(wide) > 0 && wide[0].Priority > own[0].Priority {
			from = &wide
		}
		e := (*from)[0]
		if *from = (*from)[1:]; !e.Condition.Admits(key.in) {
			continue
		}
		if e.Priority != priority {
			if open, taken, priority = sp.Diff(open, taken), bdd.False, e.Priority; open == bdd.False {
				break
			}
		}
		matched := sp.condition(e.Condition, key.header)
		if !slices.ContainsFunc(actionsOf(e.Action, key.transient), isAbsent) {
			taken = sp.Or(taken, matched)
		}
		choices = sp.addChoice(choices, e.Action, sp.And(open, matched))
	}
	choices = sp.addChoice(choices, nil, sp.Diff(open, taken))
	sp.decisions[key] = choices
	// The key keeps the lists from being freed.
	sp.remembered += 4 + len(choices) + len(key.list.Entries)/8
	if key.wide != nil {
		sp.remembered += len(key.wide.Entries) / 8
	}
	return choices
}

func (sp *Space) addChoice(choices []choice, a *store.Action, guard bdd.Ref) []choice {
	if guard == bdd.False {
		return choices
	}
	for i := range choices {
		if choices[i].action == a {
			choices[i].guard = sp.Or(choices[i].guard, guard)
			return choices
		}
	}
	return append(choices, choice{a, guard})
}

func actionsOf(a *store.Action, transient bool) []*network.Action {
	if transient {
		return a.Choices
	}
	return a.Choices[:1]
}

func isAbsent(a *network.Action) bool { return a.Verb == network.Absent }

// Differing returns the packets, entering the device of two graphs unchanged, that its tables may treat differently.
func Differing(before, after *Graph, at Place) bdd.Ref {
	sp, differing := after.Space, bdd.False
	for i, t := range after.topology.Node(at.Node).Tables {
		from := before.decision(t, position{before.home, before.start, at.In})
		to := after.decision(t, position{after.home, after.start, at.In})
		switch {
		case from == to:
			continue
		case i > 0:
			// An earlier table may have rewritten them.
			return bdd.True
		}
		for _, pair := range [][2][]choice{{sp.decide(from), sp.decide(to)}, {sp.decide(to), sp.decide(from)}} {
			for _, c := range pair[0] {
				if j := slices.IndexFunc(pair[1], func(d choice) bool { return d.action == c.action }); j >= 0 {
					c.guard = sp.Diff(c.guard, pair[1][j].guard)
				}
				differing = sp.Or(differing, c.guard)
			}
		}
	}
	return differing
}
