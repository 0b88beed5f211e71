package entry

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
)

// Shortest returns a big-endian number without its leading zeros. Zero, and the empty string, become one zero byte.
// The result may share memory with number.
func Shortest(number []byte) []byte {
	if len(number) == 0 {
		return []byte{0}
	}
	for len(number) > 1 && number[0] == 0 {
		number = number[1:]
	}
	return number
}

// Uint returns the shortest byte string for n.
func Uint(n uint64) []byte { return Shortest(binary.BigEndian.AppendUint64(nil, n)) }

// canonicalValue checks a value against the width of its field. A width of 0 marks a string, whose every byte counts.
func canonicalValue(value []byte, of operand) ([]byte, error) {
	if of.GetBitwidth() == 0 {
		return value, nil
	}
	value = Shortest(value)
	if bitLen(value) > int(of.GetBitwidth()) {
		return nil, invalid("the value for %q needs %d bits, and there are %d", of.GetName(), bitLen(value), of.GetBitwidth())
	}
	return value, nil
}

// The functions below take numbers in their shortest form.

func bitLen(number []byte) int {
	if len(number) == 0 {
		return 0
	}
	return 8*(len(number)-1) + bits.Len8(number[0])
}

func compare(a, b []byte) int { return cmp.Or(cmp.Compare(len(a), len(b)), bytes.Compare(a, b)) }

func onesCount(number []byte) (n int) {
	for _, b := range number {
		n += bits.OnesCount8(b)
	}
	return n
}

func endsInZeros(number []byte, count int) bool {
	for i := len(number) - 1; i >= 0 && count > 0; i, count = i-1, count-8 {
		if bits.TrailingZeros8(number[i]) < min(count, 8) {
			return false
		}
	}
	return true
}

func within(value, mask []byte) bool {
	if len(value) > len(mask) {
		return false
	}
	mask = mask[len(mask)-len(value):]
	for i, b := range value {
		if b&^mask[i] != 0 {
			return false
		}
	}
	return true
}
