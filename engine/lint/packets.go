package lint

import (
	"slices"

	"github.com/interlock-net/interlock/engine/internal/overlap"
	"github.com/interlock-net/interlock/engine/packet"
)

var everyPacket = []packet.Match{{}}

// sharePacket reports whether two unions of matches share a packet.
func sharePacket(ours, theirs []packet.Match) bool {
	return slices.ContainsFunc(ours, func(a packet.Match) bool {
		return slices.ContainsFunc(theirs, func(b packet.Match) bool { return overlap.Matches(a, b) })
	})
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
