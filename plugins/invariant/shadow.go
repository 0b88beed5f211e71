package invariant

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

func init() { Register("shadowed-rules", newShadowing) }

// shadowing asks that each rule has a packet that no rule of higher priority takes from it.
type shadowing struct {
	devices []network.Node
	scope   packet.Match
}

func newShadowing(s Settings) (policy.Invariant, error) {
	return &shadowing{devices: devicesOf(s, "devices"), scope: s.Scope()}, nil
}

func (s *shadowing) Check(view policy.View) ([]policy.Breach, error) {
	var breaches []policy.Breach
	t := view.Now().Topology()
	notAbove := func(changed, r network.Rule) bool { return r.Priority <= changed.Priority }
	for r := range rulesToJudge(view, s.devices, notAbove) {
		if r.Action.Verb == network.Miss {
			continue
		}
		above, err := shadowers(view, r)
		if err != nil {
			return nil, err
		}
		if len(above) == 0 {
			continue
		}
		p, err := view.Example(intersect(r.Match, s.scope))
		if err != nil {
			return nil, err
		}
		if p == nil {
			continue
		}
		b := ruleBreach(view.Now(), r, p, describeRule(t, r)+` never acts, because of "`+t.DescribeRule(above[0])+`"`)
		if len(above) > 1 {
			b.Reason += " and others"
		}
		breaches = append(breaches, b)
	}
	return breaches, nil
}

// shadowers returns rules that together take every packet from r, or none.
func shadowers(view policy.View, r network.Rule) ([]network.Rule, error) {
	ports := r.In
	if len(ports) == 0 {
		ports = []network.Port{network.NoPort}
	}
	var all []network.Rule
	for _, in := range ports {
		above, err := shadowersOnPort(view, r, in)
		if len(above) == 0 {
			return nil, err
		}
		all = append(all, above...)
	}
	return slices.CompactFunc(all, func(a, b network.Rule) bool { return identity(a) == identity(b) }), nil
}

// shadowersOnPort tries a few packets first, as a short prefix overlaps a whole table and is seldom shadowed.
func shadowersOnPort(view policy.View, r network.Rule, in network.Port) ([]network.Rule, error) {
	const probes = 8
	var (
		above []network.Rule
		taken []packet.Match
	)
	// An unknown rule may stand for a device that is out of date, and not for one that is really there.
	takes := func(o network.Rule) bool {
		return o.Priority > r.Priority && o.Action.Verb != network.Absent && o.Action.Verb != network.Unknown &&
			(len(o.In) == 0 || slices.Contains(o.In, in))
	}
	for range probes {
		p, err := view.Example(r.Match, taken...)
		if p == nil {
			return above, err
		}
		matching := view.Now().Matching(r.Table, in, p)
		i := slices.IndexFunc(matching, takes)
		if i < 0 {
			return nil, nil
		}
		above, taken = append(above, matching[i]), append(taken, matching[i].Match)
	}
	for o := range view.Now().Overlapping(r.Table, r.Match) {
		if takes(o) {
			taken = append(taken, o.Match)
		}
	}
	if p, err := view.Example(r.Match, taken...); p != nil || err != nil {
		return nil, err
	}
	return above, nil
}
