package invariant

import (
	"fmt"
	"iter"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

func changesRule(c network.Change) bool {
	return c.Op == network.Insert || c.Op == network.Modify || c.Op == network.Put || c.Op == network.Delete
}

// rulesToJudge yields every rule of the devices if the whole network is judged,
// and otherwise each rule that overlaps a changed one and that the change concerns.
func rulesToJudge(view policy.View, devices []network.Node, concerns func(changed, r network.Rule) bool) iter.Seq[network.Rule] {
	return func(yield func(network.Rule) bool) {
		now := view.Now()
		changes, partial := view.Changes()
		if !partial {
			changes = nil
			for _, device := range devices {
				for _, table := range now.Topology().Node(device).Tables {
					changes = append(changes, network.Change{Op: network.Put, Rule: network.Rule{Table: table}})
				}
			}
		}
		seen := map[string]bool{}
		for _, c := range changes {
			if !changesRule(c) || !slices.Contains(devices, now.Topology().Table(c.Rule.Table).Device) {
				continue
			}
			// The state is asked other things meanwhile, so the rules are gathered first.
			for _, r := range slices.Collect(now.Overlapping(c.Rule.Table, c.Rule.Match)) {
				if r.Action.Verb == network.Absent || partial && (!concerns(c.Rule, r) || seen[identity(r)]) {
					continue
				}
				if partial {
					seen[identity(r)] = true
				}
				if !yield(r) {
					return
				}
			}
		}
	}
}

// identity tells a rule from all others, whatever its action.
func identity(r network.Rule) string { return fmt.Sprint(r.Table, r.Priority, r.Tag, r.Match, r.In) }

func intersect(a, b packet.Match) packet.Match {
	if !a.Dst.IsValid() {
		a, b = b, a
	}
	return a.And(b.AllTerms()...)
}

func describeRule(t *network.Topology, r network.Rule) string {
	return fmt.Sprintf("the rule %q of %s", t.DescribeRule(r), t.Node(t.Table(r.Table).Device).Name)
}

// ruleBreach blames a rule. Its witness is a packet that the rule matches, followed from the rule's device.
func ruleBreach(now flow.State, r network.Rule, p packet.Packet, reason string) policy.Breach {
	in := network.NoPort
	if len(r.In) > 0 {
		in = r.In[0]
	}
	g := flow.NewGraph(now, p)
	start := g.Start(now.Topology().Table(r.Table).Device, in)
	b := policy.Breach{Class: flow.Class{Packet: p}, Subject: identity(r), Reason: reason}
	for leaf := range g.Next(start).Leaves() {
		b.Path = onward(g, start, in, leaf)
		break
	}
	return b
}
