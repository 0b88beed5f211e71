// Package overlap tells whether matches share a packet, without building their sets.
package overlap

import (
	"slices"

	"github.com/interlock-net/interlock/engine/packet"
)

// Matches reports whether some packet is in both. Terms must keep within the widths of their fields.
func Matches(a, b packet.Match) bool {
	if a.Dst.IsValid() && b.Dst.IsValid() && !a.Dst.Overlaps(b.Dst) {
		return false
	}
	if len(a.Terms) == 0 && len(b.Terms) == 0 {
		return true
	}
	terms := slices.Concat(a.AllTerms(), b.AllTerms())
	for _, t := range terms {
		for _, o := range terms {
			if o.Field != t.Field {
				continue
			}
			if !t.Value.Xor(o.Value).And(t.Mask).And(o.Mask).IsZero() {
				return false
			}
			t.Value, t.Mask = t.Value.Or(o.Value), t.Mask.Or(o.Mask)
			if o.Min.Compare(t.Min) > 0 {
				t.Min = o.Min
			}
			if o.Max.Compare(t.Max) < 0 {
				t.Max = o.Max
			}
		}
		if !hasValue(t, t.Value, t.Mask.Not()) {
			return false
		}
	}
	return true
}

// hasValue reports whether setting some of the free bits of v brings it within the term's range.
func hasValue(t packet.Term, v, free packet.Value) bool {
	switch {
	case v.Compare(t.Max) > 0 || v.Or(free).Compare(t.Min) < 0:
		return false
	case v.Compare(t.Min) >= 0:
		return true
	}
	top := packet.Uint(1).Shl(free.Len() - 1)
	return hasValue(t, v, free.AndNot(top)) || hasValue(t, v.Or(top), free.AndNot(top))
}
