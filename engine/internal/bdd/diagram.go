package bdd

import (
	"iter"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/packet"
)

// Diagram is a set for reading. It stays valid whatever becomes of its manager.
type Diagram struct {
	nodes []node
	root  Ref
}

// Diagram returns the set r for reading.
func (m *Manager) Diagram(r Ref) Diagram { return Diagram{m.nodes, r} }

// Empty reports whether the set has no packet.
func (d Diagram) Empty() bool { return d.root == False }

// Contains reports whether p is in the set.
func (d Diagram) Contains(p packet.Packet) bool {
	r := d.root
	for r > True {
		n := d.nodes[r]
		if r = n.lo; p.Get(n.v.Field()).Bit(n.v.Bit()) {
			r = n.hi
		}
	}
	return r == True
}

// Fill sets in p the bits that the lowest packet of the set has.
func (d Diagram) Fill(p packet.Packet) {
	for r := d.root; r > True; {
		n := d.nodes[r]
		if r = n.lo; r == False {
			p[n.v.Field()] = p[n.v.Field()].Or(n.v.mask())
			r = n.hi
		}
	}
}

// Cubes yields disjoint conjunctions, of at most one term for each field, whose union is the set.
func (d Diagram) Cubes() iter.Seq[[]packet.Term] {
	return func(yield func([]packet.Term) bool) { d.cubes(d.root, nil, yield) }
}

func (d Diagram) cubes(r Ref, terms []packet.Term, yield func([]packet.Term) bool) bool {
	if r <= True {
		return r == False || yield(terms)
	}
	n := d.nodes[r]
	with := func(value packet.Value) []packet.Term {
		next := slices.Clone(terms)
		if len(next) == 0 || next[len(next)-1].Field != n.v.Field() {
			next = append(next, packet.Masked(n.v.Field(), packet.Value{}, packet.Value{}))
		}
		last := &next[len(next)-1]
		last.Mask, last.Value = last.Mask.Or(n.v.mask()), last.Value.Or(value)
		return next
	}
	return (n.lo == False || d.cubes(n.lo, with(packet.Value{}), yield)) &&
		(n.hi == False || d.cubes(n.hi, with(n.v.mask()), yield))
}

// Under returns what the set asks of a packet whose ip.dst lies in p. Like [Diagram.Destinations],
// it is for sets that leave eth.type free, so that ip.dst is their first field.
func (d Diagram) Under(p cidr.Prefix) Diagram {
	for end := VarOf(packet.IPDst, 127) + Var(p.Len); p.Len > 0 && d.nodes[d.root].v < end; {
		n := d.nodes[d.root]
		if d.root = n.lo; p.Addr.Bit(n.v.Bit()) {
			d.root = n.hi
		}
	}
	return d
}

// Destinations appends the parts of the given prefixes in which the set has packets.
// If a scattered mask would add more than about limit, it appends more addresses and returns false.
func (d Diagram) Destinations(found, within []cidr.Prefix, limit int) (_ []cidr.Prefix, exact bool) {
	if d.root == False {
		return found, true
	}
	if d.nodes[d.root].v > VarOf(packet.IPDst, 0) {
		return append(found, within...), true
	}
	p := projection{nodes: d.nodes, found: found, budget: limit + 4*len(within), whole: map[Ref]bool{}}
	for _, prefix := range within {
		p.collect(d.Under(prefix).root, prefix)
	}
	return p.found, p.budget >= 0
}

type projection struct {
	nodes  []node
	found  []cidr.Prefix
	budget int
	whole  map[Ref]bool
}

// everywhere reports whether r has a packet for each address.
func (p *projection) everywhere(r Ref) bool {
	n := p.nodes[r]
	if n.v > VarOf(packet.IPDst, 0) {
		return r != False
	}
	whole, known := p.whole[r]
	if !known {
		whole = p.everywhere(n.lo) && p.everywhere(n.hi)
		p.whole[r] = whole
	}
	return whole
}

func (p *projection) collect(r Ref, at cidr.Prefix) {
	if r == False {
		return
	}
	if p.budget < 0 || p.everywhere(r) {
		p.found = append(p.found, at)
		return
	}
	n := p.nodes[r]
	if n.v != VarOf(packet.IPDst, 127)+Var(at.Len) {
		n.lo, n.hi = r, r
		p.budget--
	}
	p.collect(n.lo, at.Half(0))
	p.collect(n.hi, at.Half(1))
}
