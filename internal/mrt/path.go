package mrt

import (
	"net/netip"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const defaultLocalPref = 100

// path is a list of path attributes.
type path struct {
	Attributes
	nextHop netip.Addr
	// reach and unreach are MP_REACH_NLRI and MP_UNREACH_NLRI, whose layout depends on the record.
	reach, unreach cursor
}

func readPath(list cursor, asSize int) path {
	p := path{Attributes: Attributes{LocalPref: defaultLocalPref}}
	var seen [256]bool
	for list.more() {
		flags, kind, lengthSize := bgp.BGPAttrFlag(list.number(1, "an attribute")), bgp.BGPAttrType(list.number(1, "an attribute")), 1
		if flags&bgp.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0 {
			lengthSize = 2
		}
		// Of a repeated attribute, the first counts (RFC 7606).
		if value := list.part(lengthSize, "an attribute"); !seen[kind] {
			seen[kind] = true
			p.set(kind, value, asSize)
		}
	}
	return p
}

func (p *path) set(kind bgp.BGPAttrType, value cursor, asSize int) {
	whole := func(size int, what string) uint32 {
		defer value.end(what)
		return value.number(size, what)
	}
	switch kind {
	case bgp.BGP_ATTR_TYPE_ORIGIN:
		p.Origin = uint8(whole(1, "ORIGIN"))
	case bgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC:
		p.MED = whole(4, "MULTI_EXIT_DISC")
	case bgp.BGP_ATTR_TYPE_LOCAL_PREF:
		p.LocalPref = whole(4, "LOCAL_PREF")
	case bgp.BGP_ATTR_TYPE_NEXT_HOP:
		p.nextHop, _ = netip.AddrFromSlice(value.data)
	case bgp.BGP_ATTR_TYPE_MP_REACH_NLRI:
		p.reach = value
	case bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI:
		p.unreach = value
	case bgp.BGP_ATTR_TYPE_AS_PATH:
		// Some writers use the other size of AS number than their subtype says.
		if !p.setASPath(value.data, asSize) && !p.setASPath(value.data, 2+4-asSize) {
			value.fail("AS_PATH is not a list of whole segments")
		}
	}
}

func (p *path) setASPath(data []byte, asSize int) bool {
	var err error
	p.PathLength, p.Neighbour = 0, 0
	for c := (cursor{data, &err}); c.more(); {
		kind, count := c.number(1, "a segment"), c.number(1, "a segment")
		members := cursor{c.take(int(count)*asSize, "a segment"), &err}
		switch kind {
		case bgp.BGP_ASPATH_ATTR_TYPE_SEQ:
			if p.PathLength == 0 && count > 0 {
				p.Neighbour = members.number(asSize, "an AS")
			}
			p.PathLength += count
		case bgp.BGP_ASPATH_ATTR_TYPE_SET:
			p.PathLength++
		case bgp.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ, bgp.BGP_ASPATH_ATTR_TYPE_CONFED_SET:
		default:
			return false
		}
	}
	return err == nil
}

// nextHop reads the next hop of MP_REACH_NLRI, with its length.
func (c *cursor) nextHop() netip.Addr {
	hops := c.part(1, "the next hop").data
	a, _ := netip.AddrFromSlice(hops[:min(len(hops), int(ipv6))])
	return a
}
