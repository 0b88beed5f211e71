package netplumber

import (
	mathbits "math/bits"

	"github.com/interlock-net/interlock/engine/packet"
)

// cube says, for each of 128 header bits, whether it may be 0 (first two words) and whether it may be 1.
type cube [4]uint64

var anyHeader = cube{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)}

// place gives a field's bits their place in a cube.
func place(f packet.Field, v packet.Value) packet.Value {
	shifts := map[packet.Field][2]int{
		packet.IPDst: {96, 0}, packet.IPSrc: {96, 32}, packet.L4Dst: {0, 64}, packet.L4Src: {0, 80},
		packet.IPProto: {0, 96}, packet.TCPFlags: {0, 104}, packet.VLAN: {0, 112},
	}
	if shift, ok := shifts[f]; ok {
		return v.Shr(shift[0]).Shl(shift[1])
	}
	return packet.Value{}
}

// with fixes the bits of mask.
func (c cube) with(value, mask packet.Value) cube {
	return cube{c[0]&^mask.Hi | mask.Hi&^value.Hi, c[1]&^mask.Lo | mask.Lo&^value.Lo, c[2]&^mask.Hi | value.Hi, c[3]&^mask.Lo | value.Lo}
}

func (c cube) and(d cube) (cube, bool) {
	both := cube{c[0] & d[0], c[1] & d[1], c[2] & d[2], c[3] & d[3]}
	return both, (both[0]|both[2])&(both[1]|both[3]) == ^uint64(0)
}

// beyond returns the bit values that c allows and d does not, and how many they are.
func (c cube) beyond(d cube) (extra cube, count int) {
	for i := range c {
		extra[i] = c[i] &^ d[i]
		count += mathbits.OnesCount64(extra[i])
	}
	return extra, count
}

func (c cube) wild(mask packet.Value) packet.Value {
	return packet.Value{Hi: c[0] & c[2], Lo: c[1] & c[3]}.And(mask)
}

// space is a cube less others. As in header space analysis the subtraction is put off, so a space may be
// empty without that being noticed. NetPlumber's counts include such flows.
type space struct {
	cube
	less []cube
}

func (s space) within(c cube) (space, bool) {
	both, ok := s.and(c)
	narrow := space{cube: both}
	for i := 0; ok && i < len(s.less); i++ {
		narrow.subtract(s.less[i])
	}
	return narrow, ok
}

func (s *space) subtract(c cube) {
	if both, ok := s.and(c); ok {
		s.less = append(s.less, both)
	}
}

func (c cube) inside(d cube) bool {
	return c[0]&^d[0]|c[1]&^d[1]|c[2]&^d[2]|c[3]&^d[3] == 0
}

func (s *space) remove(i int) {
	last := len(s.less) - 1
	s.less[i], s.less = s.less[last], s.less[:last]
}

// dropCovered removes the subtractions that lie inside others.
//
//go:norace
func (s *space) dropCovered() {
	for i := 0; i < len(s.less); i++ {
		for j := i + 1; j < len(s.less); j++ {
			if s.less[j].inside(s.less[i]) {
				s.remove(j)
				j--
			} else if s.less[i].inside(s.less[j]) {
				s.remove(i)
				i--
				break
			}
		}
	}
}

// simplify carries out the subtractions that halve the cube, and reports false if one leaves nothing.
func (s *space) simplify() bool {
	s.dropCovered()
	for i := 0; i < len(s.less); i++ {
		switch extra, count := s.beyond(s.less[i]); count {
		case 0:
			return false
		case 1:
			for word := range extra {
				s.cube[word] &^= extra[word^2]
			}
			s.remove(i)
			i--
		}
	}
	return true
}

// rewrite keeps only the subtractions that cover every value of the rewritten bits.
func (s space) rewrite(value, mask packet.Value) space {
	after := space{cube: s.with(value, mask)}
	for _, c := range s.less {
		if c.wild(mask) == s.wild(mask) {
			after.less = append(after.less, c.with(value, mask))
		}
	}
	return after
}
