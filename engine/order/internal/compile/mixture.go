package compile

import (
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/packet"
)

// pending labels a staged rule with its edit.
type pending struct {
	Edit
	// lits and alone say that the edit's unit is old, and that it is new.
	lits  [2]hazard.Lit
	alone [2]condition
}

func (*pending) String() string { return "a rule that is being changed" }

// condition labels a rule of a [mixture] with the state in which it acts.
type condition []hazard.Lit

func (*condition) String() string { return "a rule of some states" }

// and returns c with one more literal, and false if they contradict each other.
func (c condition) and(l hazard.Lit) (condition, bool) {
	if slices.Contains(c, l) {
		return c, true
	}
	return append(slices.Clip(c), l), !slices.Contains(c, l.Not())
}

// mixture is all the states of an update at once. Each look-up is a choice among whatever rule acts in some state,
// so that one [flow.Graph] holds every way that a packet can go, and the steps of a leaf tell in which states.
type mixture struct {
	flow.State
	// settled leaves out the former actions that rules had before the update. inFlux tells whether any were met.
	settled, inFlux bool
}

func (m *mixture) Matching(t network.Table, in network.Port, p packet.Packet) []network.Rule {
	rules := m.State.Matching(t, in, p)
	if len(rules) == 0 || len(rules[0].Former) == 0 && rules[0].Action.Verb != network.Absent &&
		(len(rules) == 1 || rules[1].Priority < rules[0].Priority) {
		return rules
	}
	l := lookup{mixture: m, choices: make([]network.Rule, 0, 2), open: true}
	for i := range rules {
		if i > 0 && rules[i].Priority < rules[i-1].Priority {
			if l.above = l.passed; !l.open {
				break
			}
		}
		l.consider(&rules[i])
	}
	if l.open {
		l.choose(miss, l.passed)
	}
	return l.choices
}

// lookup goes down the matching rules of a table.
type lookup struct {
	*mixture
	choices []network.Rule
	// above says that no rule of a higher priority is there, and passed that none so far is.
	// open is false if passed can never hold.
	above, passed *condition
	open          bool
}

func (l *lookup) consider(r *network.Rule) {
	p, changes := r.Label.(*pending)
	if !changes {
		l.open = l.offer(r, l.above) && l.open
		return
	}
	var lacks [2]bool
	for side, version := range [2]*network.Rule{p.Old, p.New} {
		lacks[side] = version == nil
		if when, possible := p.narrow(l.above, side); possible && version != nil {
			lacks[side] = l.offer(version, when)
		}
	}
	switch {
	case lacks[0] && lacks[1]:
	case lacks[0] || lacks[1]:
		passed, possible := p.narrow(l.passed, slices.Index(lacks[:], true))
		l.passed, l.open = passed, l.open && possible
	default:
		l.open = false
	}
}

// narrow adds to c, which may be nil, that the edit's unit is on one side.
func (p *pending) narrow(c *condition, side int) (*condition, bool) {
	if c == nil {
		p.alone[side] = p.lits[side : side+1 : side+1]
		return &p.alone[side], true
	}
	narrowed, possible := c.and(p.lits[side])
	return &narrowed, possible
}

// offer adds what a rule may do, and reports whether it may be absent.
func (l *lookup) offer(r *network.Rule, when *condition) (lacks bool) {
	lacks = !l.choose(r.Action, when)
	l.inFlux = l.inFlux || len(r.Former) > 0
	if !l.settled {
		for _, a := range r.Former {
			lacks = !l.choose(a, when) || lacks
		}
	}
	return lacks
}

func (l *lookup) choose(a *network.Action, when *condition) bool {
	if a.Verb == network.Absent {
		return false
	}
	r := network.Rule{Action: a}
	if when != nil {
		r.Label = when
	}
	l.choices = append(l.choices, r)
	return true
}

// guardOf returns the state in which a packet takes these steps, and false if there is none.
func guardOf(steps []flow.Step) (guard condition, possible bool) {
	for _, step := range steps {
		if step.Rule == nil {
			continue
		}
		when, ok := step.Rule.Label.(*condition)
		switch {
		case !ok:
		case guard == nil:
			guard = *when
		default:
			for _, l := range *when {
				if guard, possible = guard.and(l); !possible {
					return nil, false
				}
			}
		}
	}
	return guard, true
}
