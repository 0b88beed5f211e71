package mrt

import (
	"fmt"
	"net/netip"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// cursor reads a part of a record. The cursors of one record share its first error, after which all are empty.
type cursor struct {
	data []byte
	err  *error
}

func (c *cursor) fail(layout string, args ...any) {
	if *c.err == nil {
		*c.err = fmt.Errorf(layout, args...)
	}
}

func (c *cursor) more() bool { return len(c.data) > 0 && *c.err == nil }

func (c *cursor) take(n int, what string) []byte {
	if n > len(c.data) {
		c.fail("%s needs %d bytes, with %d left", what, n, len(c.data))
	}
	if *c.err != nil {
		return nil
	}
	taken := c.data[:n]
	c.data = c.data[n:]
	return taken
}

func (c *cursor) number(size int, what string) (n uint32) {
	for _, b := range c.take(size, what) {
		n = n<<8 | uint32(b)
	}
	return n
}

// part reads a length of the given size, and returns that many bytes.
func (c *cursor) part(size int, what string) cursor {
	return cursor{c.take(int(c.number(size, what)), what), c.err}
}

func (c *cursor) end(what string) {
	if c.more() {
		c.fail("%d bytes follow the end of %s", len(c.data), what)
	}
}

// family is the size of an address in bytes, and zero for anything but IP.
type family int

const (
	ipv4 family = 4
	ipv6 family = 16
)

func familyOf(afi uint32) family {
	switch afi {
	case bgp.AFI_IP:
		return ipv4
	case bgp.AFI_IP6:
		return ipv6
	}
	return 0
}

// unicast reads an AFI and a SAFI, and returns zero unless they stand for unicast IP.
func (c *cursor) unicast() family {
	if f := familyOf(c.number(2, "the AFI")); c.number(1, "the SAFI") == bgp.SAFI_UNICAST {
		return f
	}
	return 0
}

func (c *cursor) address(f family, what string) netip.Addr {
	a, _ := netip.AddrFromSlice(c.take(int(f), what))
	return a
}

func (c *cursor) prefixLength(f family) int {
	bits := int(c.number(1, "a prefix"))
	if bits > 8*int(f) {
		c.fail("a prefix has the length %d, and its addresses have %d bits", bits, 8*f)
		return 0
	}
	return bits
}

func (c *cursor) prefix(f family) netip.Prefix {
	var padded [ipv6]byte
	bits := c.prefixLength(f)
	copy(padded[:], c.take((bits+7)/8, "a prefix"))
	a, _ := netip.AddrFromSlice(padded[:f])
	return netip.PrefixFrom(a, bits).Masked()
}
