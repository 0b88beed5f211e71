package lint

import (
	"slices"

	"github.com/interlock-net/interlock/engine/packet"
)

var everyPacket = []packet.Match{{}}

// overlap reports whether two unions of matches share a packet.
func (l *linter) overlap(ours, theirs []packet.Match) bool {
	return slices.ContainsFunc(ours, func(a packet.Match) bool {
		return slices.ContainsFunc(theirs, func(b packet.Match) bool { return l.intersects(a, b) })
	})
}

func (l *linter) intersects(a, b packet.Match) bool {
	terms := slices.Concat(a.AllTerms(), b.AllTerms())
	for _, t := range terms {
		width := l.topology.Fields.Spec(t.Field).Width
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
		if t.Value.Len() > width || !hasValue(t, t.Value, packet.Ones(width).AndNot(t.Mask)) {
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

// plainlyWithin reports whether each of ours repeats all the terms of one of theirs.
func plainlyWithin(ours, theirs []packet.Match) bool {
	return !slices.ContainsFunc(ours, func(a packet.Match) bool {
		terms := a.AllTerms()
		return !slices.ContainsFunc(theirs, func(b packet.Match) bool {
			return !slices.ContainsFunc(b.AllTerms(), func(t packet.Term) bool { return !slices.Contains(terms, t) })
		})
	})
}
