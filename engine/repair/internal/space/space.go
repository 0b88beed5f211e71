// Package space compares matches and prefixes.
package space

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/overlap"
	"github.com/interlock-net/interlock/engine/packet"
)

// AnyOverlap reports whether m shares a packet with any of the matches.
func AnyOverlap(matches []packet.Match, m packet.Match) bool {
	return slices.ContainsFunc(matches, func(other packet.Match) bool { return overlap.Matches(other, m) })
}

// Within reports whether each condition of outer follows from one of m. It may miss that m lies within outer.
func Within(fields *packet.Fields, m, outer packet.Match) bool {
	terms := m.AllTerms()
	return !slices.ContainsFunc(outer.AllTerms(), func(need packet.Term) bool {
		bits := packet.Ones(fields.Spec(need.Field).Width)
		return !slices.ContainsFunc(terms, func(t packet.Term) bool {
			least, most := t.Value, t.Value.Or(bits.AndNot(t.Mask))
			return t == need || t.Field == need.Field && need.Mask.And(bits).AndNot(t.Mask).IsZero() && t.Value.And(need.Mask) == need.Value &&
				need.Min.Compare(least) <= 0 && most.Compare(need.Max) <= 0
		})
	})
}

// Equal reports whether two matches are written alike.
func Equal(a, b packet.Match) bool { return a.Dst == b.Dst && slices.Equal(a.Terms, b.Terms) }

// Covers reports whether inner lies within outer.
func Covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// Cover returns the longest prefix that holds the destinations of all the matches. It is not valid if there is none.
func Cover(matches []packet.Match) netip.Prefix {
	var cover netip.Prefix
	for i, m := range matches {
		if i == 0 {
			cover = m.Dst
		}
		if !m.Dst.IsValid() || m.Dst.Addr().Is4() != cover.Addr().Is4() {
			return netip.Prefix{}
		}
		for !Covers(cover, m.Dst) {
			cover = Parent(cover)
		}
	}
	return cover
}

// Parent returns the prefix that is one bit shorter than p.
func Parent(p netip.Prefix) netip.Prefix { return netip.PrefixFrom(p.Addr(), p.Bits()-1).Masked() }

// Halves returns the two prefixes that are one bit longer than p.
func Halves(p netip.Prefix) (low, high netip.Prefix) {
	upper := packet.Addr(p.Addr()).Or(packet.Uint(1).Shl(packet.MaxWidth - 1 - p.Bits()))
	return netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(upper.Addr(packet.FamilyOf(p.Addr())), p.Bits()+1)
}

// Sibling returns the other half of p's parent.
func Sibling(p netip.Prefix) netip.Prefix {
	low, high := Halves(Parent(p))
	if low == p {
		return high
	}
	return low
}
