package packet

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// MaxWidth is the width, in bits, of the widest field.
const MaxWidth = 128

// Value is the content of a field: an unsigned number of up to [MaxWidth] bits.
type Value struct{ Hi, Lo uint64 }

// Uint returns n as a Value.
func Uint(n uint64) Value { return Value{Lo: n} }

// Bytes reads a big-endian number. It reports false if the number needs more than [MaxWidth] bits.
func Bytes(b []byte) (Value, bool) {
	var v Value
	for _, c := range b {
		if v.Hi>>56 != 0 {
			return Value{}, false
		}
		v = Value{v.Hi<<8 | v.Lo>>56, v.Lo<<8 | uint64(c)}
	}
	return v, true
}

// Addr returns the content of an address field. An IPv4 address takes the top 32 bits,
// so that a prefix is a run of leading bits in both families.
func Addr(a netip.Addr) Value {
	if a.Is4() {
		b := a.As4()
		return Value{Hi: uint64(binary.BigEndian.Uint32(b[:])) << 32}
	}
	b := a.As16()
	return Value{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// Addr is the inverse of [Addr], for an address of the given family.
func (v Value) Addr(family Family) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], v.Hi)
	binary.BigEndian.PutUint64(b[8:], v.Lo)
	if family == IPv6 {
		return netip.AddrFrom16(b)
	}
	return netip.AddrFrom4([4]byte(b[:4]))
}

// Ones returns the value whose n lowest bits are set.
func Ones(n int) Value { return Leading(MaxWidth - n).Not() }

// Leading returns the value whose n highest bits, of [MaxWidth], are set.
func Leading(n int) Value {
	if n <= 64 {
		return Value{Hi: ^(^uint64(0) >> uint(n))}
	}
	return Value{^uint64(0), ^(^uint64(0) >> uint(n-64))}
}

// And returns v & w.
func (v Value) And(w Value) Value { return Value{v.Hi & w.Hi, v.Lo & w.Lo} }

// AndNot returns v &^ w.
func (v Value) AndNot(w Value) Value { return Value{v.Hi &^ w.Hi, v.Lo &^ w.Lo} }

// Or returns v | w.
func (v Value) Or(w Value) Value { return Value{v.Hi | w.Hi, v.Lo | w.Lo} }

// Xor returns v ^ w.
func (v Value) Xor(w Value) Value { return Value{v.Hi ^ w.Hi, v.Lo ^ w.Lo} }

// Not returns ^v.
func (v Value) Not() Value { return Value{^v.Hi, ^v.Lo} }

// Shl returns v << n.
func (v Value) Shl(n int) Value {
	if n >= 64 {
		return Value{Hi: v.Lo << uint(n-64)}
	}
	return Value{v.Hi<<uint(n) | v.Lo>>uint(64-n), v.Lo << uint(n)}
}

// Shr returns v >> n.
func (v Value) Shr(n int) Value {
	if n >= 64 {
		return Value{Lo: v.Hi >> uint(n-64)}
	}
	return Value{v.Hi >> uint(n), v.Lo>>uint(n) | v.Hi<<uint(64-n)}
}

// Bit reports whether bit i is set. Bit 0 is the lowest.
func (v Value) Bit(i int) bool {
	if i >= 64 {
		return v.Hi>>uint(i-64)&1 != 0
	}
	return v.Lo>>uint(i)&1 != 0
}

// IsZero reports whether no bit is set.
func (v Value) IsZero() bool { return v.Hi|v.Lo == 0 }

// Len returns the number of bits that v needs.
func (v Value) Len() int {
	if v.Hi != 0 {
		return 64 + bits.Len64(v.Hi)
	}
	return bits.Len64(v.Lo)
}

// Compare returns -1, 0 or 1 as v is below, equal to or above w.
func (v Value) Compare(w Value) int {
	if v.Hi != w.Hi {
		return cmp.Compare(v.Hi, w.Hi)
	}
	return cmp.Compare(v.Lo, w.Lo)
}
