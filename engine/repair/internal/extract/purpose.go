package extract

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// pin locks what a write meant: the edges that it took away stay out, and those that its rules put in stay in.
func (b *builder) pin() {
	for v, k := range b.keys {
		if k.role != model.Device {
			continue
		}
		site := b.Places[v].Site
		now := b.decisions[site]
		var before *decision
		if k.layer == 0 {
			before = b.Previous.decisions[b.Previous.Places[v].Site].decision
		} else {
			d := b.decide(b.Before, k.node, k.in, b.layers[k.layer].packet)
			before = &d
		}
		if b.Before.NodeUp(k.node) && b.After.NodeUp(k.node) && !now.same(before) {
			b.pinSite(&b.Sites[site], now.decision, before, b.written(k, now.decision))
		}
	}
}

// written reports whether a device acts by a rule that it did not have before. If not, the write only deleted one.
func (b *builder) written(k key, now *decision) bool {
	return now.rule != nil && !slices.ContainsFunc(b.Before.Matching(now.table, k.in, b.layers[k.layer].packet), func(r network.Rule) bool {
		return r.Priority == now.rule.Priority && space.Equal(r.Match, now.rule.Match) && slices.Equal(r.In, now.rule.In) &&
			SameAction(r.Action, now.rule.Action)
	})
}

func (b *builder) pinSite(site *model.Site, now, before *decision, written bool) {
	// A write that kept the ports changed the header or the weights, and one that left none meant to drop.
	samePorts := len(now.branches) == len(before.branches) &&
		!slices.ContainsFunc(now.branches, func(branch branch) bool { return !before.uses(branch.port) })
	drops := written && len(now.branches) == 0
	site.Weighable = site.Weighable && (!written || !samePorts)
	for e := site.First; e < site.End; e++ {
		used := before.uses(network.Port(b.Links[e].Port))
		if on := b.Start.On[e]; drops || on && written && (samePorts || !used) || !on && used {
			b.Start.Locked[e] = true
		}
	}
	b.Pinned = b.Pinned || written || now.rule == nil || before.rule == nil || !SameAction(now.rule.Action, before.rule.Action)
}

// SameAction reports whether two actions are written alike.
func SameAction(a, b *network.Action) bool {
	return a == b || a.Verb == b.Verb && a.Port == b.Port && a.Table == b.Table && a.SkipArrival == b.SkipArrival &&
		a.Weight == b.Weight && a.Watch == b.Watch && slices.Equal(a.Edits, b.Edits) && slices.EqualFunc(a.Branches, b.Branches, SameAction)
}
