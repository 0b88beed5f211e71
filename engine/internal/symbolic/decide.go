package symbolic

import (
	"cmp"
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

type listPair struct{ list, wide *store.List }

func (k decisionKey) lists() listPair { return listPair{k.list, k.wide} }

// decide returns what a table does, given its two lists. The guards overlap where it may do either.
func (sp *Space) decide(key decisionKey) []choice {
	if !key.list.SeesPorts && (key.wide == nil || !key.wide.SeesPorts) {
		key.in = network.NoPort
	}
	choices, known := sp.decisions[key]
	if known {
		return choices
	}
	if sp.hopeless[key.lists()] {
		panic(bdd.Overflow{})
	}
	if sp.deciding = key.lists(); key.wide != nil && key.wide.Base != nil && (key.wide.SeesPorts || !key.wide.Base.SeesPorts) {
		choices = sp.revise(key)
	} else {
		choices = sp.decideWithin(key, bdd.True, nil)
	}
	sp.decisions[key], sp.deciding = choices, listPair{}
	sp.remembered += 4 + len(choices) + len(key.list.Entries)/8
	if key.wide != nil {
		sp.pinned += len(key.wide.Entries) / 4
	}
	return choices
}

// revise decides afresh only for the packets of the few wide rules that have changed.
func (sp *Space) revise(key decisionKey) (choices []choice) {
	changed := bdd.False
	for _, c := range key.wide.Delta {
		changed = sp.Or(changed, sp.condition(c, key.header))
	}
	base := key
	base.wide = key.wide.Base
	for _, c := range sp.decide(base) {
		choices = sp.addChoice(choices, c.action, sp.Diff(c.guard, changed))
	}
	for _, c := range sp.decideWithin(key, changed, key.wide.Delta) {
		choices = sp.addChoice(choices, c.action, c.guard)
	}
	return choices
}

// decideWithin decides for a scope which, if there are any conditions, is within their union.
func (sp *Space) decideWithin(key decisionKey, scope bdd.Ref, conditions []*store.Condition) []choice {
	var entries []store.Entry
	for _, list := range []*store.List{key.list, key.wide} {
		for i := 0; list != nil && i < len(list.Entries); i++ {
			e := list.Entries[i]
			apart := len(conditions) > 0
			for j := 0; apart && j < len(conditions); j++ {
				apart = e.Condition.Excludes(conditions[j])
			}
			if !apart && e.Condition.Admits(key.in) {
				entries = append(entries, e)
			}
		}
	}
	slices.SortStableFunc(entries, func(a, b store.Entry) int { return cmp.Compare(b.Priority, a.Priority) })
	choices, taken := sp.decideAmong(key, scope, entries)
	return sp.addChoice(choices, nil, sp.Diff(scope, taken))
}

// decideAmong also returns the packets that some entry is sure to take.
// Halving keeps most of the work on small sets, where one rule after another would keep it all on the largest.
func (sp *Space) decideAmong(key decisionKey, scope bdd.Ref, entries []store.Entry) (choices []choice, taken bdd.Ref) {
	switch len(entries) {
	case 0:
		return nil, bdd.False
	case 1:
		matched := sp.And(scope, sp.condition(entries[0].Condition, key.header))
		if !slices.ContainsFunc(actionsOf(entries[0].Action, key.transient), isAbsent) {
			taken = matched
		}
		return sp.addChoice(nil, entries[0].Action, matched), taken
	}
	half, tied := halve(entries)
	choices, taken = sp.decideAmong(key, scope, entries[:half])
	if taken == scope && !tied {
		return choices, taken
	}
	lower, takenLower := sp.decideAmong(key, scope, entries[half:])
	for _, c := range lower {
		if !tied {
			c.guard = sp.Diff(c.guard, taken)
		}
		choices = sp.addChoice(choices, c.action, c.guard)
	}
	return choices, sp.Or(taken, takenLower)
}

// halve returns a place near the middle at which the priority falls, or the middle if all the entries are tied.
func halve(entries []store.Entry) (half int, tied bool) {
	middle := len(entries) / 2
	for away := 0; away <= middle && entries[0].Priority != entries[len(entries)-1].Priority; away++ {
		for _, i := range [...]int{middle - away, middle + away} {
			if i > 0 && i < len(entries) && entries[i-1].Priority != entries[i].Priority {
				return i, false
			}
		}
	}
	return middle, true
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
