package bdd

import (
	"math/bits"

	"github.com/interlock-net/interlock/engine/packet"
)

// Content is what a field holds: the bits of Fixed are as in Value, and the others are those of the field From.
type Content struct {
	From         packet.Field
	Fixed, Value packet.Value
}

// Term returns the packets for which t holds of a content.
func (m *Manager) Term(t packet.Term, c Content) Ref {
	if !t.Value.AndNot(t.Mask).IsZero() || !t.Value.Xor(c.Value).And(t.Mask).And(c.Fixed).IsZero() {
		return False
	}
	r, free := True, t.Mask.AndNot(c.Fixed)
	for word, left := range [...]uint64{free.Lo, free.Hi} {
		for ; left != 0; left &= left - 1 {
			if bit := 64*word + bits.TrailingZeros64(left); t.Value.Bit(bit) {
				r = m.branch(VarOf(c.From, bit), False, r)
			} else {
				r = m.branch(VarOf(c.From, bit), r, False)
			}
		}
	}
	if !t.Min.IsZero() {
		r = m.And(r, m.bound(c, t.Min, True))
	}
	if !t.Max.Not().IsZero() {
		r = m.And(r, m.bound(c, t.Max, False))
	}
	return r
}

// bound returns the packets in which the content equals the limit, or is on one side of it:
// above, if above is True, and below otherwise.
func (m *Manager) bound(c Content, limit packet.Value, above Ref) Ref {
	r, below := True, above^True
	for bit := range packet.MaxWidth {
		lo, hi := r, above
		if limit.Bit(bit) {
			lo, hi = below, r
		}
		switch {
		case !c.Fixed.Bit(bit):
			r = m.branch(VarOf(c.From, bit), lo, hi)
		case c.Value.Bit(bit):
			r = hi
		default:
			r = lo
		}
	}
	return r
}

func (v Var) mask() packet.Value { return packet.Uint(1).Shl(v.Bit()) }
