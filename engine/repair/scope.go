package repair

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

const (
	// maxPieces is how many rules for each destination a class may need before looser ones are tried.
	maxPieces = 256
	// maxMatches bounds the rules that one class may need at a device.
	maxMatches = 1 << 16
)

// scope is a class of packets that is repaired as one.
type scope struct {
	flow.Class
	// matches are the class's own. Rules are written for ruled, which is wider if they may only match destinations.
	matches, ruled []packet.Match
	// cover holds the class's destinations, and is not valid if no prefix does.
	cover netip.Prefix
	// apart lists matches that the class lies wholly inside or outside.
	apart []packet.Match
	// loose is set if matches only gives the class's destinations, because it has too many pieces.
	loose bool
}

// troubled returns the classes that may hold packets of the findings.
func (s *session) troubled() ([]scope, error) {
	destinations := s.destinations()
	var matches []packet.Match
	for _, p := range destinations {
		matches = append(matches, packet.Match{Dst: p})
	}
	list := s.verifier.Classes
	if s.staged {
		list = s.verifier.Affected
	}
	classes, err := list(packet.Match{Dst: space.Cover(matches)})
	if err != nil {
		return nil, fmt.Errorf("the packets cannot be split into classes: %w", err)
	}
	if destinations != nil {
		classes = slices.DeleteFunc(classes, func(c flow.Class) bool {
			prefixes, _ := c.Destinations()
			return len(prefixes) > 0 && !slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return meets(destinations, p) })
		})
	}
	return s.scopes(classes, nil)
}

// destinations returns disjoint prefixes, in order, that hold the packets of the findings. It returns nil if some
// may not be IP: a finding does not list those.
func (s *session) destinations() []netip.Prefix {
	var all, outermost []netip.Prefix
	for _, f := range s.findings {
		if all = append(all, f.Destinations...); len(f.Destinations) == 0 || f.Packet.Family() == packet.NotIP || slices.ContainsFunc(f.Destinations, wholeFamily) {
			return nil
		}
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	for _, p := range all {
		if len(outermost) == 0 || !space.Covers(outermost[len(outermost)-1], p) {
			outermost = append(outermost, p)
		}
	}
	return outermost
}

// wholeFamily reports whether p is every address. Packets that are not IP often share the fate of such a family.
func wholeFamily(p netip.Prefix) bool { return p.Bits() == 0 }

// meets reports whether p overlaps any of some disjoint prefixes, which are in order.
func meets(sorted []netip.Prefix, p netip.Prefix) bool {
	i, _ := slices.BinarySearchFunc(sorted, p, netip.Prefix.Compare)
	return i < len(sorted) && sorted[i].Overlaps(p) || i > 0 && sorted[i-1].Overlaps(p)
}

func (s *session) scopes(classes []flow.Class, apart []packet.Match) ([]scope, error) {
	scopes := make([]scope, len(classes))
	for i, c := range classes {
		var destinations []packet.Match
		prefixes, _ := c.Destinations()
		for _, p := range prefixes {
			destinations = append(destinations, packet.Match{Dst: p})
		}
		limit := maxPieces * max(len(prefixes), 1)
		if s.exact || len(prefixes) == 0 {
			limit = max(limit, maxMatches)
		}
		matches, ok := c.Matches(limit)
		if !ok && (s.exact || len(prefixes) == 0) {
			return nil, fmt.Errorf("the class of %s takes more than %d rules to describe, and simpler ones would affect other packets",
				s.topology.Fields.FormatPacket(c.Packet), limit)
		}
		if !ok {
			matches = destinations
		}
		scopes[i] = scope{Class: c, matches: matches, ruled: matches, cover: space.Cover(matches), apart: apart, loose: !ok}
		if s.options.DestinationOnly {
			scopes[i].ruled = destinations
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
	if sc.loose && listed(sc.apart, m) {
		return m.Contains(sc.Packet)
	}
	return (!sc.cover.IsValid() || !m.Dst.IsValid() || sc.cover.Overlaps(m.Dst)) && space.AnyOverlap(sc.matches, m)
}

// straddles reports whether a class that overlaps m may also have packets outside it.
func (sc *scope) straddles(m packet.Match) bool {
	within := !m.Dst.IsValid() || sc.cover.IsValid() && space.Covers(m.Dst, sc.cover)
	return (!within || len(m.Terms) > 0) && !listed(sc.apart, m)
}
