package mrt

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	wire "github.com/osrg/gobgp/v3/pkg/packet/mrt"
)

type decoder struct {
	record Record
	// index is the last PEER_INDEX_TABLE.
	index []Peer
	err   error
}

// layout is what a record's subtype says about the routes in it.
type layout struct {
	asSize  int
	addPath bool
}

func (d *decoder) decode(kind wire.MRTType, subtype uint16, body []byte) error {
	c := &cursor{body, &d.err}
	switch kind {
	case wire.TABLE_DUMP:
		d.tableDump(c, familyOf(uint32(subtype)))
	case wire.TABLE_DUMPv2:
		d.tableDumpV2(c, wire.MRTSubTypeTableDumpv2(subtype))
	case wire.BGP4MP_ET:
		d.record.Time = d.record.Time.Add(time.Duration(c.number(4, "the time")) * time.Microsecond)
		fallthrough
	case wire.BGP4MP:
		d.session(c, wire.MRTSubTypeBGP4MP(subtype))
	default:
		d.record.Kind = Unread
	}
	return d.err
}

func (d *decoder) tableDump(c *cursor, f family) {
	if f == 0 {
		d.record.Kind = Unread
		return
	}
	var route Route
	c.take(4, "the view and sequence number")
	route.Prefix = netip.PrefixFrom(c.address(f, "the prefix"), c.prefixLength(f)).Masked()
	c.take(5, "the status and time")
	route.Peer = Peer{c.address(f, "the peer's address"), c.number(2, "the peer's AS")}
	d.entry(c, route, 2)
	c.end("the entry")
}

// entry completes a route of a table dump by reading its attributes.
func (d *decoder) entry(c *cursor, route Route, asSize int) {
	p := readPath(c.part(2, "the list of attributes"), asSize)
	route.Attributes, route.NextHop = p.Attributes, p.nextHop
	if reach := p.reach; reach.more() {
		// The short form starts with the length of the next hop, and the whole one with the AFI's high byte.
		if reach.data[0] == 0 && len(reach.data) > 1 {
			reach.unicast()
		}
		route.NextHop = reach.nextHop()
	}
	d.record.Kind, d.record.Routes = Table, append(d.record.Routes, route)
}

func (d *decoder) tableDumpV2(c *cursor, subtype wire.MRTSubTypeTableDumpv2) {
	var f family
	switch subtype {
	case wire.PEER_INDEX_TABLE:
		d.peerIndex(c)
		return
	case wire.GEO_PEER_TABLE:
		return
	case wire.RIB_IPV4_UNICAST, wire.RIB_IPV4_UNICAST_ADDPATH:
		f = ipv4
	case wire.RIB_IPV6_UNICAST, wire.RIB_IPV6_UNICAST_ADDPATH:
		f = ipv6
	}
	if c.take(4, "the sequence number"); subtype == wire.RIB_GENERIC {
		f = c.unicast()
	}
	if f == 0 {
		d.record.Kind = Unread
		return
	}
	route := Route{Prefix: c.prefix(f)}
	for range c.number(2, "the number of entries") {
		peer := int(c.number(2, "an entry"))
		if peer >= len(d.index) {
			c.fail("an entry names peer number %d, and the PEER_INDEX_TABLE before it, if any, has %d peers", peer, len(d.index))
			return
		}
		route.Peer = d.index[peer]
		if c.take(4, "an entry's time"); subtype >= wire.RIB_IPV4_UNICAST_ADDPATH {
			route.PathID = c.number(4, "a path identifier")
		}
		d.entry(c, route, 4)
	}
	c.end("the last entry")
}

func (d *decoder) peerIndex(c *cursor) {
	const hasIPv6, hasAS4 = 1, 2
	c.take(4, "the collector's identifier")
	c.part(2, "the name of the view")
	d.index = d.index[:0]
	for range c.number(2, "the number of peers") {
		flags, f, asSize := c.number(1, "a peer"), ipv4, 2
		if flags&hasIPv6 != 0 {
			f = ipv6
		}
		if flags&hasAS4 != 0 {
			asSize = 4
		}
		c.take(4, "a peer's identifier")
		d.index = append(d.index, Peer{c.address(f, "a peer's address"), c.number(asSize, "a peer's AS")})
	}
	c.end("the last peer")
}

var sessionLayouts = map[wire.MRTSubTypeBGP4MP]layout{
	wire.STATE_CHANGE: {2, false}, wire.STATE_CHANGE_AS4: {4, false},
	wire.MESSAGE: {2, false}, wire.MESSAGE_AS4: {4, false},
	wire.MESSAGE_ADDPATH: {2, true}, wire.MESSAGE_AS4_ADDPATH: {4, true},
}

func (d *decoder) session(c *cursor, subtype wire.MRTSubTypeBGP4MP) {
	l, ok := sessionLayouts[subtype]
	isState := subtype == wire.STATE_CHANGE || subtype == wire.STATE_CHANGE_AS4
	// Zebra and its heirs leave out the addresses of a session that has none yet.
	if !ok || isState && len(c.data) == 2*l.asSize+4 {
		d.record.Kind = Unread
		return
	}
	d.record.Peer.AS = c.number(l.asSize, "the peer's AS")
	c.take(l.asSize+2, "the local AS and interface")
	afi := c.number(2, "the address family")
	f := familyOf(afi)
	if f == 0 {
		c.fail("the peer's address family is %d, which is neither IPv4 nor IPv6", afi)
	}
	d.record.Peer.Address = c.address(f, "the peer's address")
	c.address(f, "the local address")
	if !isState {
		d.message(c, l)
		return
	}
	before, after := wire.BGPState(c.number(2, "the old state")), wire.BGPState(c.number(2, "the new state"))
	d.record.Kind, d.record.Down = StateChange, before == wire.ESTABLISHED && after != wire.ESTABLISHED
	c.end("the new state")
}

var marker = bytes.Repeat([]byte{0xff}, 16)

func (d *decoder) message(c *cursor, l layout) {
	whole := c.data
	if !bytes.Equal(c.take(len(marker), "the BGP header"), marker) {
		c.fail("the BGP message does not start with its marker")
	}
	if length := int(c.number(2, "the BGP header")); length != len(whole) {
		c.fail("the BGP message gives its length as %d bytes, and has %d", length, len(whole))
	}
	if c.number(1, "the BGP header") != bgp.BGP_MSG_UPDATE {
		return
	}
	d.record.Kind, d.record.Message = Update, whole
	withdrawn := c.part(2, "the list of withdrawn routes")
	p := readPath(c.part(2, "the list of attributes"), l.asSize)
	d.routes(&withdrawn, ipv4, l, Route{Withdrawn: true})
	if p.unreach.more() {
		d.routes(&p.unreach, p.unreach.unicast(), l, Route{Withdrawn: true})
	}
	d.routes(c, ipv4, l, Route{NextHop: p.nextHop, Attributes: p.Attributes})
	if p.reach.more() {
		if f := p.reach.unicast(); f != 0 {
			route := Route{NextHop: p.reach.nextHop(), Attributes: p.Attributes}
			p.reach.take(1, "MP_REACH_NLRI")
			d.routes(&p.reach, f, l, route)
		}
	}
}

// routes adds a copy of route for each prefix of a list, unless the family is not IP.
func (d *decoder) routes(list *cursor, f family, l layout, route Route) {
	for route.Peer = d.record.Peer; f != 0 && list.more(); {
		if l.addPath {
			route.PathID = list.number(4, "a path identifier")
		}
		route.Prefix = list.prefix(f)
		d.record.Routes = append(d.record.Routes, route)
	}
}
