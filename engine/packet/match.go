package packet

import (
	"net/netip"
	"slices"
)

// Term is a condition on one field. It holds for x when x&Mask == Value and Min <= x <= Max.
// Make one with [Exact], [Masked] or [Between].
type Term struct {
	Field       Field
	Value, Mask Value
	Min, Max    Value
}

var allOnes = Ones(MaxWidth)

// Exact holds for v alone.
func Exact(f Field, v Value) Term { return Masked(f, v, allOnes) }

// Masked holds where the bits of mask are as in v.
func Masked(f Field, v, mask Value) Term {
	return Term{Field: f, Value: v.And(mask), Mask: mask, Max: allOnes}
}

// Between holds from lo to hi, both included.
func Between(f Field, lo, hi Value) Term { return Term{Field: f, Min: lo, Max: hi} }

// Holds reports whether the term accepts x.
func (t Term) Holds(x Value) bool {
	return x.And(t.Mask) == t.Value && t.Min.Compare(x) <= 0 && x.Compare(t.Max) <= 0
}

// Match is a set of packets: those for which everything in it holds. The zero Match is every packet.
type Match struct {
	// Dst, if valid, stands for terms on [EthType] and [IPDst]. A plain route needs nothing else.
	Dst   netip.Prefix
	Terms []Term
}

// And returns m narrowed by more terms.
func (m Match) And(terms ...Term) Match {
	m.Terms = append(slices.Clip(m.Terms), terms...)
	return m
}

// AndPrefix returns m narrowed to packets of p's family whose address field f lies in p.
func (m Match) AndPrefix(f Field, p netip.Prefix) Match {
	if f == IPDst && !m.Dst.IsValid() {
		m.Dst = p.Masked()
		return m
	}
	return m.And(Exact(EthType, FamilyOf(p.Addr()).EthType()), Masked(f, Addr(p.Addr()), Leading(p.Bits())))
}

// AllTerms returns the terms of m, with Dst spelt out.
func (m Match) AllTerms() []Term {
	if !m.Dst.IsValid() {
		return m.Terms
	}
	return append([]Term{
		Exact(EthType, FamilyOf(m.Dst.Addr()).EthType()),
		Masked(IPDst, Addr(m.Dst.Addr()), Leading(m.Dst.Bits())),
	}, m.Terms...)
}

// Constrains reports whether m says anything about f.
func (m Match) Constrains(f Field) bool {
	if m.Dst.IsValid() && (f == IPDst || f == EthType) {
		return true
	}
	return slices.ContainsFunc(m.Terms, func(t Term) bool { return t.Field == f })
}

// Family returns the family that m asks for, and false if it does not ask for IPv4 or IPv6.
func (m Match) Family() (Family, bool) {
	if m.Dst.IsValid() {
		return FamilyOf(m.Dst.Addr()), true
	}
	for _, t := range m.Terms {
		if t.Field == EthType && t.Mask.And(Ones(16)) == Ones(16) {
			family := familyOfType(t.Value)
			return family, family != NotIP
		}
	}
	return NotIP, false
}

// Contains reports whether p is in the set.
func (m Match) Contains(p Packet) bool {
	if m.Dst.IsValid() && (p.Family() != FamilyOf(m.Dst.Addr()) ||
		!p.Get(IPDst).Xor(Addr(m.Dst.Addr())).And(Leading(m.Dst.Bits())).IsZero()) {
		return false
	}
	for i := range m.Terms {
		if t := &m.Terms[i]; !t.Holds(p.Get(t.Field)) {
			return false
		}
	}
	return true
}
