// Package mrttest writes MRT records for tests, with GoBGP's encoder.
package mrttest

import (
	"net/netip"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	wire "github.com/osrg/gobgp/v3/pkg/packet/mrt"

	"github.com/interlock-net/interlock/internal/mrt"
)

const (
	// Seconds is the time of every record: 2017-07-14T02:40:00Z.
	Seconds   = 1_500_000_000
	collector = 64496
)

// Record returns a record with any body. Like the other functions here, it panics if GoBGP cannot encode it.
func Record(kind wire.MRTType, subtype wire.MRTSubTyper, body wire.Body) []byte {
	return must(must(wire.NewMRTMessage(Seconds, kind, subtype, body)).Serialize())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Update returns an UPDATE that announces or withdraws one route. It uses ADD-PATH if the route has an identifier.
func Update(r mrt.Route) []byte {
	prefix := []bgp.AddrPrefixInterface{nlri(r)}
	var message *bgp.BGPMessage
	switch v4, is4 := prefix[0].(*bgp.IPAddrPrefix); {
	case is4 && r.Withdrawn:
		message = bgp.NewBGPUpdateMessage([]*bgp.IPAddrPrefix{v4}, nil, nil)
	case is4:
		message = bgp.NewBGPUpdateMessage(nil, attributes(r), []*bgp.IPAddrPrefix{v4})
	case r.Withdrawn:
		message = bgp.NewBGPUpdateMessage(nil, []bgp.PathAttributeInterface{bgp.NewPathAttributeMpUnreachNLRI(prefix)}, nil)
	default:
		message = bgp.NewBGPUpdateMessage(nil, attributes(r), nil)
	}
	subtype, options := wire.MESSAGE_AS4, &bgp.MarshallingOption{}
	if r.PathID != 0 {
		subtype = wire.MESSAGE_AS4_ADDPATH
		options.AddPath = map[bgp.RouteFamily]bgp.BGPAddPathMode{bgp.RF_IPv4_UC: bgp.BGP_ADD_PATH_BOTH, bgp.RF_IPv6_UC: bgp.BGP_ADD_PATH_BOTH}
	}
	body := wire.NewBGP4MPMessage(r.Peer.AS, collector, 0, r.Peer.Address.String(), r.Peer.Address.Next().String(), true, nil)
	body.BGPMessagePayload = must(message.Serialize(options))
	return Record(wire.BGP4MP, subtype, body)
}

// Down returns the end of a session.
func Down(p mrt.Peer) []byte {
	body := wire.NewBGP4MPStateChange(p.AS, collector, 0, p.Address.String(), p.Address.Next().String(), true, wire.ESTABLISHED, wire.IDLE)
	return Record(wire.BGP4MP, wire.STATE_CHANGE_AS4, body)
}

// Entry returns a table dump of one route: an index of its peer, and then the entry.
func Entry(r mrt.Route) []byte {
	index := wire.NewPeerIndexTable("192.0.2.255", "view", []*wire.Peer{wire.NewPeer("192.0.2.254", r.Peer.Address.String(), r.Peer.AS, true)})
	subtype := wire.RIB_IPV4_UNICAST
	if r.Prefix.Addr().Is6() {
		subtype = wire.RIB_IPV6_UNICAST
	}
	if r.PathID != 0 {
		subtype += wire.RIB_IPV4_UNICAST_ADDPATH - wire.RIB_IPV4_UNICAST
	}
	rib := wire.NewRib(1, nlri(r), []*wire.RibEntry{wire.NewRibEntry(0, Seconds, r.PathID, attributes(r), r.PathID != 0)})
	return append(Record(wire.TABLE_DUMPv2, wire.PEER_INDEX_TABLE, index), Record(wire.TABLE_DUMPv2, subtype, rib)...)
}

// NextHop returns the next hop that is written for a prefix.
func NextHop(p netip.Prefix) netip.Addr {
	if p.Addr().Is4() {
		return netip.MustParseAddr("198.51.100.1")
	}
	return netip.MustParseAddr("2001:db8:ffff::1")
}

func nlri(r mrt.Route) bgp.AddrPrefixInterface {
	var prefix bgp.AddrPrefixInterface
	if bits, address := uint8(r.Prefix.Bits()), r.Prefix.Addr(); address.Is4() {
		prefix = bgp.NewIPAddrPrefix(bits, address.String())
	} else {
		prefix = bgp.NewIPv6AddrPrefix(bits, address.String())
	}
	prefix.SetPathLocalIdentifier(r.PathID)
	return prefix
}

func attributes(r mrt.Route) []bgp.PathAttributeInterface {
	path := make([]uint32, r.PathLength)
	for i := range path {
		path[i] = r.Neighbour + uint32(i)
	}
	var hop bgp.PathAttributeInterface = bgp.NewPathAttributeNextHop(NextHop(r.Prefix).String())
	if r.Prefix.Addr().Is6() {
		hop = bgp.NewPathAttributeMpReachNLRI(NextHop(r.Prefix).String(), []bgp.AddrPrefixInterface{nlri(r)})
	}
	return []bgp.PathAttributeInterface{
		bgp.NewPathAttributeOrigin(r.Origin),
		bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, path)}),
		bgp.NewPathAttributeMultiExitDisc(r.MED), bgp.NewPathAttributeLocalPref(r.LocalPref), hop,
	}
}
