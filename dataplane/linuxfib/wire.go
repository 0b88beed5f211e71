package linuxfib

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

// The wire form of an update never leaves the process. It has a verb, the prefix, the next hops as the kernel is to
// get them, and the next hops as they were asked for.
const (
	verbPut byte = iota
	verbDelete
)

var errWire = errors.New("the update was not made by a linuxfib.Model")

// hop is a next hop as the kernel knows it.
type hop struct {
	gateway netip.Addr
	link    int32
	weight  uint16
}

func appendAddr(wire []byte, a netip.Addr) []byte {
	wire, _ = a.AppendBinary(append(wire, byte(a.BitLen()/8))) // it cannot fail
	return wire
}

func appendHops(wire []byte, hops []hop) []byte {
	wire = append(wire, byte(len(hops)))
	for _, h := range hops {
		wire = binary.BigEndian.AppendUint32(appendAddr(wire, h.gateway), uint32(h.link))
		wire = binary.BigEndian.AppendUint16(wire, h.weight)
	}
	return wire
}

func encode(verb byte, r Route, hops []hop) []byte {
	wire := append(make([]byte, 0, 24+48*len(r.NextHops)), verb)
	wire = appendHops(append(appendAddr(wire, r.Prefix.Addr()), byte(r.Prefix.Bits())), hops)
	for _, h := range r.NextHops {
		wire = binary.BigEndian.AppendUint16(appendAddr(wire, h.Gateway), h.Weight)
		wire = append(append(wire, byte(len(h.Interface))), h.Interface...)
	}
	return wire
}

// cursor reads a wire form. Past the end it gives zeros and is spoilt.
type cursor struct {
	rest   []byte
	spoilt bool
}

func (c *cursor) take(n int) []byte {
	if n > len(c.rest) {
		c.rest, c.spoilt = nil, true
		return make([]byte, n)
	}
	taken := c.rest[:n]
	c.rest = c.rest[n:]
	return taken
}

func (c *cursor) counted() []byte { return c.take(int(c.take(1)[0])) }

func (c *cursor) addr() netip.Addr {
	a, _ := netip.AddrFromSlice(c.counted()) // none is the zero address
	return a
}

// head reads all but the next hops that were asked for, and appends the kernel's to hops.
func (c *cursor) head(hops []hop) (verb byte, _ netip.Prefix, _ []hop) {
	verb = c.take(1)[0]
	prefix := netip.PrefixFrom(c.addr(), int(c.take(1)[0]))
	for range c.take(1)[0] {
		hops = append(hops, hop{c.addr(), int32(binary.BigEndian.Uint32(c.take(4))), binary.BigEndian.Uint16(c.take(2))})
	}
	c.spoilt = c.spoilt || !prefix.IsValid() || verb > verbDelete
	return verb, prefix, hops
}

// Asked returns the route from which a [Model] made the wire form of an update, and whether it is to be deleted.
func Asked(wire []byte) (_ Route, deleted bool, _ error) {
	c := cursor{rest: wire}
	verb, prefix, _ := c.head(make([]hop, 0, 4))
	r := Route{Prefix: prefix}
	for len(c.rest) > 0 {
		r.NextHops = append(r.NextHops, NextHop{Gateway: c.addr(), Weight: binary.BigEndian.Uint16(c.take(2)), Interface: string(c.counted())})
	}
	if c.spoilt {
		return Route{}, false, errWire
	}
	return r, verb == verbDelete, nil
}
