package verify

import (
	"net/netip"
	"slices"
	"sort"

	"github.com/interlock-net/interlock/engine/internal/bdd"
	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// packetSet is the packets of a family that have their destination in a region, and are in a diagram.
// Keeping the two apart spares building a diagram of a hundred thousand prefixes. It is a [flow.Set].
type packetSet struct {
	family packet.Family
	// region is sorted, and its prefixes are disjoint.
	region  []cidr.Prefix
	diagram bdd.Diagram
}

func (w *worker) setOf(set bdd.Ref, region []cidr.Prefix) packetSet {
	return packetSet{w.family, region, w.sets.Diagram(set)}
}

// first returns the index of the first prefix of the region that has a packet, or -1.
func (s packetSet) first() int {
	if s.diagram.Empty() {
		return -1
	}
	return slices.IndexFunc(s.region, func(p cidr.Prefix) bool { return !s.diagram.Under(p).Empty() })
}

func (s packetSet) inhabited() bool { return s.first() >= 0 }

// sample returns the lowest packet. There must be one.
func (s packetSet) sample(t *network.Topology) packet.Packet {
	p, prefix := make(packet.Packet, t.Fields.Len()), s.region[s.first()]
	if s.family != packet.NotIP {
		p[packet.EthType], p[packet.IPDst] = s.family.EthType(), prefix.Addr
	}
	s.diagram.Under(prefix).Fill(p)
	return p
}

// Contains implements [flow.Set].
func (s packetSet) Contains(p packet.Packet) bool {
	dst := p.Get(packet.IPDst)
	i := sort.Search(len(s.region), func(i int) bool { return s.region[i].Addr.Compare(dst) > 0 })
	return p.Family() == s.family && i > 0 && s.region[i-1].Holds(dst) && s.diagram.Contains(p)
}

// Matches implements [flow.Set].
func (s packetSet) Matches(limit int) ([]packet.Match, bool) {
	var matches []packet.Match
	for _, prefix := range s.region {
		for terms := range s.diagram.Under(prefix).Cubes() {
			if len(matches) >= limit {
				return nil, false
			}
			matches = append(matches, s.match(prefix, terms))
		}
	}
	return matches, true
}

func (s packetSet) match(prefix cidr.Prefix, terms []packet.Term) packet.Match {
	if s.family == packet.NotIP {
		return packet.Match{Terms: terms}
	}
	if len(terms) > 0 && terms[0].Field == packet.IPDst {
		mask := terms[0].Mask.Or(packet.Leading(int(prefix.Len)))
		if n := packet.MaxWidth - mask.Not().Len(); mask == packet.Leading(n) {
			prefix, terms = cidr.Of(prefix.Addr.Or(terms[0].Value), n), terms[1:]
		}
	}
	return packet.Match{Dst: prefix.In(s.family), Terms: append([]packet.Term(nil), terms...)}
}

// Destinations implements [flow.Set].
func (s packetSet) Destinations() ([]netip.Prefix, bool) {
	var d destinations
	d.add(s, manySplits)
	return d.prefixes(), !d.approximate
}

// How many prefixes a scattered mask may turn into: few where a write is waiting, and many elsewhere.
const (
	fewSplits  = 1 << 10
	manySplits = 1 << 16
)

func (r *round) splits() int {
	if r.audit {
		return manySplits
	}
	return fewSplits
}

// destinations collects the addresses of sets, by family.
type destinations struct {
	parts       [packet.NotIP][]cidr.Prefix
	approximate bool
}

func (d *destinations) add(s packetSet, splits int) {
	if s.family != packet.NotIP {
		var exact bool
		d.parts[s.family], exact = s.diagram.Destinations(d.parts[s.family], s.region, splits)
		d.approximate = d.approximate || !exact
	}
}

func (d *destinations) join(other *destinations) {
	for family, parts := range other.parts {
		d.parts[family] = append(d.parts[family], parts...)
	}
	d.approximate = d.approximate || other.approximate
}

func (d *destinations) prefixes() []netip.Prefix {
	var prefixes []netip.Prefix
	for family, parts := range d.parts {
		d.parts[family] = cidr.Merge(parts)
		for _, p := range d.parts[family] {
			prefixes = append(prefixes, p.In(packet.Family(family)))
		}
	}
	return prefixes
}
