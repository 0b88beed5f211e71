package invariant

import (
	"fmt"
	"math"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

func init() { Register("slice-isolation", newSlicing) }

// slicing asks that no rule matches packets of two slices, so that the owner of one cannot steer another's.
type slicing struct {
	slices  []slice
	devices []network.Node
	// minPriority exempts the rules below it, which are everyone's.
	minPriority int
}

type slice struct {
	name    string
	packets []packet.Match
}

func newSlicing(s Settings) (policy.Invariant, error) {
	c, section := &slicing{devices: devicesOf(s, "devices"), minPriority: math.MinInt32}, s.Section("slices")
	for _, name := range section.Keys() {
		packets := section.Matches(name)
		for i := range packets {
			packets[i] = intersect(packets[i], s.Scope())
		}
		c.slices = append(c.slices, slice{name, packets})
	}
	if len(c.slices) < 2 {
		s.Refuse("slices", "give at least two slices, each with a match")
	}
	if s.Has("min-priority") {
		c.minPriority = s.Int("min-priority", math.MinInt32, math.MaxInt32)
	}
	return c, nil
}

func (c *slicing) Check(view policy.View) ([]policy.Breach, error) {
	var breaches []policy.Breach
	isChanged := func(changed, r network.Rule) bool {
		return r.Priority == changed.Priority && r.Tag == changed.Tag && r.Match.Dst == changed.Match.Dst
	}
	for r := range rulesToJudge(view, c.devices, isChanged) {
		if int(r.Priority) < c.minPriority || r.Action.Verb == network.Miss {
			continue
		}
		var first string
		for _, s := range c.slices {
			p, err := s.example(view, r.Match)
			switch {
			case err != nil:
				return nil, err
			case p == nil:
			case first == "":
				first = s.name
			default:
				reason := fmt.Sprintf("%s matches packets of both %s and %s", describeRule(view.Now().Topology(), r), first, s.name)
				b := ruleBreach(view.Now(), r, p, reason)
				b.Subject += s.name
				b.Undecided = r.Action.Verb == network.Unknown
				breaches = append(breaches, b)
			}
		}
	}
	return breaches, nil
}

func (s slice) example(view policy.View, m packet.Match) (packet.Packet, error) {
	for _, packets := range s.packets {
		if m.Dst.IsValid() && packets.Dst.IsValid() && !m.Dst.Overlaps(packets.Dst) {
			continue
		}
		if p, err := view.Example(intersect(m, packets)); p != nil || err != nil {
			return p, err
		}
	}
	return nil, nil
}
