package monitor

import "iter"

// bits is a set of small numbers that can be compared with ==, for it never ends in a zero byte.
type bits string

func (b bits) has(i int) bool { return i/8 < len(b) && b[i/8]>>(i%8)&1 != 0 }

func (b bits) with(i int) bits {
	if b.has(i) {
		return b
	}
	bytes := make([]byte, max(len(b), i/8+1))
	copy(bytes, b)
	bytes[i/8] |= 1 << (i % 8)
	return bits(bytes)
}

func (b bits) union(c bits) bits {
	if len(b) < len(c) {
		b, c = c, b
	}
	if c == "" {
		return b
	}
	bytes := []byte(b)
	for i := range len(c) {
		bytes[i] |= c[i]
	}
	return bits(bytes)
}

func (b bits) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := range 8 * len(b) {
			if b.has(i) && !yield(i) {
				return
			}
		}
	}
}
