// Package cidr has address prefixes as plain bits, alike for IPv4 and IPv6.
package cidr

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/packet"
)

// Prefix is the addresses whose first Len bits are those of Addr. The other bits of Addr are zero.
type Prefix struct {
	Addr packet.Value
	Len  int32
}

// Of returns the first n bits of an address.
func Of(addr packet.Value, n int) Prefix {
	return Prefix{addr.And(packet.Leading(n)), int32(n)}
}

// From converts a prefix, which loses its family.
func From(p netip.Prefix) Prefix { return Of(packet.Addr(p.Addr()), p.Bits()) }

// In is the inverse of [From].
func (p Prefix) In(family packet.Family) netip.Prefix {
	return netip.PrefixFrom(p.Addr.Addr(family), int(p.Len))
}

// Term returns the condition that the field f lies in p.
func (p Prefix) Term(f packet.Field) packet.Term {
	return packet.Masked(f, p.Addr, packet.Leading(int(p.Len)))
}

// Agree returns how many leading bits two addresses have in common.
func Agree(a, b packet.Value) int32 {
	if x := a.Hi ^ b.Hi; x != 0 {
		return int32(bits.LeadingZeros64(x))
	}
	return 64 + int32(bits.LeadingZeros64(a.Lo^b.Lo))
}

// Side returns the bit of an address that follows its first n.
func Side(addr packet.Value, n int32) int {
	if n < 64 {
		return int(addr.Hi >> (63 - uint(n)) & 1)
	}
	return int(addr.Lo >> (127 - uint(n)) & 1)
}

// Holds reports whether the address lies in p.
func (p Prefix) Holds(addr packet.Value) bool { return Agree(p.Addr, addr) >= p.Len }

// Covers reports whether all of q lies in p.
func (p Prefix) Covers(q Prefix) bool { return p.Len <= q.Len && p.Holds(q.Addr) }

// Overlaps reports whether p and q share an address.
func (p Prefix) Overlaps(q Prefix) bool { return Agree(p.Addr, q.Addr) >= min(p.Len, q.Len) }

// Half returns the lower (0) or upper (1) half of p.
func (p Prefix) Half(side int) Prefix {
	if side == 1 {
		p.Addr = p.Addr.Or(packet.Uint(1).Shl(packet.MaxWidth - 1 - int(p.Len)))
	}
	p.Len++
	return p
}

// Compare orders prefixes by address, and then the shorter first.
func Compare(p, q Prefix) int {
	if p.Addr != q.Addr {
		return p.Addr.Compare(q.Addr)
	}
	return cmp.Compare(p.Len, q.Len)
}

// Merge returns, in order and in the storage of ps, the fewest prefixes that hold the same addresses.
func Merge(ps []Prefix) []Prefix {
	slices.SortFunc(ps, Compare)
	merged := ps[:0]
	for _, p := range ps {
		n := len(merged)
		if n > 0 && merged[n-1].Covers(p) {
			continue
		}
		for ; n > 0 && merged[n-1].Len == p.Len && Agree(merged[n-1].Addr, p.Addr) == p.Len-1; n-- {
			p = Prefix{merged[n-1].Addr, p.Len - 1}
		}
		merged = append(merged[:n], p)
	}
	return merged
}
