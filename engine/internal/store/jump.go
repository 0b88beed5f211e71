package store

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/cidr"
)

// Feeding returns at least the behaviours from which one rewrite or several can move a packet
// into a touched prefix, or true if that may be so of any.
func (s *Store) Feeding() (feeding map[*Behaviour]bool, all bool) {
	if len(s.actions.jumping) == 0 || len(s.touched) == 0 {
		return nil, false
	}
	leading := map[*Action]bool{}
	isLeading := func(a *Action) bool { return leading[a] }
	// A few touched prefixes are quicker to compare than to look for.
	leadsOn := func(landing cidr.Prefix) bool {
		return slices.ContainsFunc(s.touched, func(p *Prefix) bool { return p.Overlaps(landing) })
	}
	search := func(landing cidr.Prefix) (found bool) {
		for _, root := range s.roots {
			root.Walk(landing, func(p *Prefix) bool {
				found = found || p.former != nil || feeding[p.behaviour]
				return !found
			})
		}
		return found
	}
	if len(s.touched) > 16 {
		leadsOn = search
	}
	for known := 0; ; known, leadsOn = len(leading), search {
		for _, a := range s.actions.jumping {
			if !leading[a] && slices.ContainsFunc(a.landings, leadsOn) {
				leading[a] = true
			}
		}
		if len(leading) == known {
			return feeding, false
		}
		if s.worlds[Before].WideJumps() || s.worlds[After].WideJumps() {
			return nil, true
		}
		feeding = map[*Behaviour]bool{}
		for _, b := range s.behaviours.all {
			for i := 0; b.Jumps() && i < len(b.lists); i++ {
				if l := s.lists.all[b.lists[i]]; l.Jumps && slices.ContainsFunc(l.Actions, isLeading) {
					feeding[b] = true
				}
			}
		}
	}
}
