package fatediff

import (
	"fmt"
	"maps"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/matchyaml"
)

// maxSuspects is where testing a class against each of them stops being quicker than following it.
const maxSuspects = 2000

// suspects returns matches outside which no packet can change fate or be undecided. With the same wiring,
// such a packet must meet a rule that differs, and so match it in the fields that no rule rewrites.
func (p *Pair) suspects() []packet.Match {
	everything := []packet.Match{{}}
	if !maps.Equal(wiring(p.Networks[0].Topology), wiring(p.Networks[1].Topology)) {
		return everything
	}
	type presence struct {
		match *packet.Match
		sides [2]bool
	}
	rules := map[ruleText]presence{}
	actions := map[*network.Action]string{}
	for side, n := range p.Networks {
		for i := range n.Rules {
			text := describeRule(n.Topology, &n.Rules[i], actions)
			seen := rules[text]
			seen.match, seen.sides[side] = &n.Rules[i].Match, !anyAction(n.Rules[i].Action, isUnknown)
			rules[text] = seen
		}
	}
	edited, _ := editedFields(p.Fields, maps.Keys(actions))
	var suspects []packet.Match
	for _, seen := range rules {
		if seen.sides[0] && seen.sides[1] {
			continue
		}
		terms := slices.DeleteFunc(slices.Clone(seen.match.AllTerms()), func(t packet.Term) bool { return edited[t.Field] })
		if suspects = append(suspects, packet.Match{Terms: terms}); len(suspects) > maxSuspects {
			return everything
		}
	}
	return suspects
}

func isUnknown(a *network.Action) bool { return a.Verb == network.Unknown }

func anyAction(a *network.Action, test func(*network.Action) bool) bool {
	return test(a) || slices.ContainsFunc(a.Branches, func(b *network.Action) bool { return anyAction(b, test) })
}

// wiring lists, by names alone, all that matters to a packet but the rules.
func wiring(t *network.Topology) map[string]bool {
	facts := map[string]bool{"no hairpin": t.NoHairpin}
	end := func(p network.Port) [2]string { return [2]string{t.Node(t.Port(p).Node).Name, t.Port(p).Name} }
	for n := range network.Node(t.Nodes()) {
		info := t.Node(n)
		if info.Host {
			facts[fmt.Sprintf("host %q", info.Name)] = true
		} else {
			facts[fmt.Sprintf("device %q %q", info.Name, t.Table(info.Tables[0]).Name)] = true
		}
		for _, p := range info.Ports {
			if t.Port(p).External {
				facts[fmt.Sprintf("external %q", end(p))] = true
			}
			for _, peer := range t.Port(p).Peers {
				facts[fmt.Sprintf("link %q %q", end(p), end(peer))] = true
			}
		}
	}
	return facts
}

// ruleText is equal only for rules that act alike, in whichever of the networks they are.
type ruleText struct {
	device, table, match, action string
	priority                     int32
}

func describeRule(t *network.Topology, r *network.Rule, actions map[*network.Action]string) ruleText {
	table := t.Table(r.Table)
	text := ruleText{t.Node(table.Device).Name, table.Name, matchyaml.Key(t.Fields, r.Match), describeAction(t, r.Action, actions), r.Priority}
	for _, in := range r.In {
		text.action += fmt.Sprintf(" from %q", t.Port(in).Name)
	}
	return text
}

func describeAction(t *network.Topology, a *network.Action, known map[*network.Action]string) string {
	if text, ok := known[a]; ok {
		return text
	}
	text := fmt.Sprintf("(%d %v %q %q %t", a.Verb, a.Edits, t.Port(a.Port).Name, t.Port(a.Watch).Name, a.SkipArrival)
	if a.Verb == network.Goto {
		text += fmt.Sprintf(" %q", t.Table(a.Table).Name)
	}
	for _, b := range a.Branches {
		text += describeAction(t, b, known)
	}
	known[a] = text + ")"
	return known[a]
}
