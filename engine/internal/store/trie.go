package store

import (
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/packet"
)

// Prefix is a node of a path-compressed trie. It stands for its region: the addresses that no longer prefix has.
type Prefix struct {
	cidr.Prefix
	family packet.Family
	// unsettled is false only if every hook is kept.
	unsettled bool
	children  [2]*Prefix
	// behaviour is nil in a node that only joins two others. former is nil unless the node is touched.
	behaviour, former *Behaviour
	parent            *Prefix
	hooks             []hook
}

// Behaviour returns the behaviour of the prefix's region.
func (p *Prefix) Behaviour(t Time) *Behaviour {
	if t == Before && p.former != nil {
		return p.former
	}
	return p.behaviour
}

// Walk visits the prefixes that overlap within, outermost first. It skips those inside one for which visit is false.
func (p *Prefix) Walk(within cidr.Prefix, visit func(*Prefix) bool) {
	if p == nil || !p.Overlaps(within) || p.behaviour != nil && !visit(p) {
		return
	}
	p.children[0].Walk(within, visit)
	p.children[1].Walk(within, visit)
}

// Region appends, in order, the part of p's region that lies within another prefix.
func (p *Prefix) Region(found []cidr.Prefix, within cidr.Prefix) []cidr.Prefix {
	if p.children == [2]*Prefix{} {
		return gaps(found, p.Prefix, nil, within)
	}
	found = gaps(found, p.Half(0), p.children[0], within)
	return gaps(found, p.Half(1), p.children[1], within)
}

// gaps appends the addresses of space that no prefix at or below taken has.
func gaps(found []cidr.Prefix, space cidr.Prefix, taken *Prefix, within cidr.Prefix) []cidr.Prefix {
	switch {
	case !space.Overlaps(within):
		return found
	case taken == nil && within.Len > space.Len:
		return append(found, within)
	case taken == nil:
		return append(found, space)
	case taken.Len > space.Len:
		var halves [2]*Prefix
		halves[cidr.Side(taken.Addr, space.Len)] = taken
		return gaps(gaps(found, space.Half(0), halves[0], within), space.Half(1), halves[1], within)
	case taken.behaviour == nil:
		return taken.Region(found, within)
	}
	return found
}

// reach returns the node for key at or below p, adding it if need be. A new node has no behaviour yet.
func (p *Prefix) reach(key cidr.Prefix, spare *[]*Prefix) *Prefix {
	for p.Len < key.Len {
		link := &p.children[cidr.Side(key.Addr, p.Len)]
		next := *link
		if next != nil && next.Covers(key) {
			p = next
			continue
		}
		added := newPrefix(spare)
		added.Prefix, added.family, added.parent, *link = key, p.family, p, added
		if next != nil {
			added.Prefix = cidr.Of(key.Addr, int(min(key.Len, cidr.Agree(key.Addr, next.Addr))))
			added.children[cidr.Side(next.Addr, added.Len)], next.parent = next, added
		}
		p = added
	}
	return p
}

func newPrefix(spare *[]*Prefix) *Prefix {
	n := len(*spare)
	if n == 0 {
		return &Prefix{}
	}
	p := (*spare)[n-1]
	*spare = (*spare)[:n-1]
	return p
}

// ensure returns the prefix for key. A new one behaves as its addresses did, at both times.
func (s *Store) ensure(family packet.Family, key cidr.Prefix) *Prefix {
	p := s.roots[family].reach(key, &s.spare)
	if p.behaviour != nil {
		return p
	}
	outer := p.parent
	for outer.behaviour == nil {
		outer = outer.parent
	}
	s.hold(p, outer.Behaviour(Before))
	if outer.former != nil {
		s.become(p, outer.behaviour)
	}
	s.emptied = append(s.emptied, p)
	return p
}

const maxSpare = 1 << 10

// prune removes a prefix that has no rule, and any node that then joins nothing.
func (s *Store) prune(p *Prefix) {
	if len(p.hooks) > 0 || p.parent == nil {
		return
	}
	s.hold(p, nil)
	for p.parent != nil && p.behaviour == nil && len(p.hooks) == 0 && (p.children[0] == nil || p.children[1] == nil) {
		parent, heir := p.parent, p.children[0]
		if heir == nil {
			heir = p.children[1]
		}
		if parent.children[cidr.Side(p.Addr, parent.Len)] = heir; heir != nil {
			heir.parent = parent
		}
		*p = Prefix{hooks: p.hooks}
		if len(s.spare) < maxSpare {
			s.spare = append(s.spare, p)
		}
		p = parent
	}
}
