package repair

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// maxMatches bounds the rules that one class may need at a device.
const maxMatches = 1 << 16

// scope is a class of packets that is repaired as one.
type scope struct {
	flow.Class
	// matches are the class's own. Rules are written for ruled, which is wider if they may only match destinations.
	matches, ruled []packet.Match
	// cover holds the class's destinations, and is not valid if no prefix does.
	cover netip.Prefix
	// apart lists matches that the class lies wholly inside or outside.
	apart []packet.Match
}

// troubled returns the classes that may hold packets of the findings.
func (s *session) troubled() ([]scope, error) {
	list := s.verifier.Classes
	if s.staged {
		list = s.verifier.Affected
	}
	classes, err := list(packet.Match{})
	if err != nil {
		return nil, fmt.Errorf("the packets cannot be split into classes: %w", err)
	}
	destinations, anywhere := []netip.Prefix(nil), false
	for _, f := range s.findings {
		destinations = append(destinations, f.Destinations...)
		anywhere = anywhere || len(f.Destinations) == 0 || f.Packet.Family() == packet.NotIP
	}
	if !anywhere {
		slices.SortFunc(destinations, netip.Prefix.Compare)
		outermost := destinations[:0]
		for _, p := range destinations {
			if len(outermost) == 0 || !space.Covers(outermost[len(outermost)-1], p) {
				outermost = append(outermost, p)
			}
		}
		classes = slices.DeleteFunc(slices.Clone(classes), func(c flow.Class) bool {
			prefixes, _ := c.Destinations()
			return len(prefixes) > 0 && !slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return meets(outermost, p) })
		})
	}
	return s.scopes(classes, nil)
}

// meets reports whether p overlaps any of some disjoint prefixes, which are in order.
func meets(sorted []netip.Prefix, p netip.Prefix) bool {
	i, _ := slices.BinarySearchFunc(sorted, p, netip.Prefix.Compare)
	return i < len(sorted) && sorted[i].Overlaps(p) || i > 0 && sorted[i-1].Overlaps(p)
}

func (s *session) scopes(classes []flow.Class, apart []packet.Match) ([]scope, error) {
	scopes := make([]scope, len(classes))
	for i, c := range classes {
		matches, ok := c.Matches(maxMatches)
		if !ok {
			return nil, fmt.Errorf("the class of %s takes more than %d rules to describe", s.topology.Fields.FormatPacket(c.Packet), maxMatches)
		}
		scopes[i] = scope{Class: c, matches: matches, ruled: matches, cover: space.Cover(matches), apart: apart}
		if s.options.DestinationOnly {
			prefixes, _ := c.Destinations()
			scopes[i].ruled = nil
			for _, p := range prefixes {
				scopes[i].ruled = append(scopes[i].ruled, packet.Match{Dst: p})
			}
		}
	}
	return scopes, nil
}

// split returns the parts of a class that lie wholly inside or outside each of the matches.
func (s *session) split(sc scope, by []packet.Match) ([]scope, error) {
	apart := union(slices.Clip(sc.apart), by)
	classes, err := s.verifier.Classes(packet.Match{Dst: sc.cover}, apart...)
	if err != nil {
		return nil, fmt.Errorf("the packets cannot be split into classes: %w", err)
	}
	return s.scopes(slices.DeleteFunc(slices.Clone(classes), func(c flow.Class) bool { return !sc.Contains(c.Packet) }), apart)
}

func union(matches, more []packet.Match) []packet.Match {
	for _, m := range more {
		if !listed(matches, m) {
			matches = append(matches, m)
		}
	}
	return matches
}

func listed(matches []packet.Match, m packet.Match) bool {
	return slices.ContainsFunc(matches, func(known packet.Match) bool { return space.Equal(known, m) })
}

// overlaps reports whether some packet of the class is in m.
func (sc *scope) overlaps(m packet.Match) bool {
	return (!sc.cover.IsValid() || !m.Dst.IsValid() || sc.cover.Overlaps(m.Dst)) && space.AnyOverlap(sc.matches, m)
}

// straddles reports whether a class that overlaps m may also have packets outside it.
func (sc *scope) straddles(m packet.Match) bool {
	within := !m.Dst.IsValid() || sc.cover.IsValid() && space.Covers(m.Dst, sc.cover)
	return (!within || len(m.Terms) > 0) && !listed(sc.apart, m)
}
