package packet_test

import (
	"bytes"
	"math/big"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/interlock-net/interlock/engine/packet"
)

func toBig(v packet.Value) *big.Int {
	hi := new(big.Int).SetUint64(v.Hi)
	return hi.Lsh(hi, 64).Or(hi, new(big.Int).SetUint64(v.Lo))
}

func TestValueAgreesWithBigIntegers(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	word := func() uint64 { return []uint64{0, 1, 1 << 63, ^uint64(0), r.Uint64()}[r.IntN(5)] }
	ones := func(n int) *big.Int { return new(big.Int).Sub(new(big.Int).Lsh(big.NewInt(1), uint(n)), big.NewInt(1)) }
	for i := range 5000 {
		v, w, n := packet.Value{Hi: word(), Lo: word()}, packet.Value{Hi: word(), Lo: word()}, i%(packet.MaxWidth+1)
		x, y := toBig(v), toBig(w)
		parsed, _ := packet.Bytes(x.FillBytes(make([]byte, 20)))
		for name, c := range map[string]struct {
			got  packet.Value
			want *big.Int
		}{
			"And":     {v.And(w), new(big.Int).And(x, y)},
			"AndNot":  {v.AndNot(w), new(big.Int).AndNot(x, y)},
			"Or":      {v.Or(w), new(big.Int).Or(x, y)},
			"Xor":     {v.Xor(w), new(big.Int).Xor(x, y)},
			"Not":     {v.Not(), new(big.Int).Xor(x, ones(128))},
			"Shl":     {v.Shl(n), new(big.Int).And(new(big.Int).Lsh(x, uint(n)), ones(128))},
			"Shr":     {v.Shr(n), new(big.Int).Rsh(x, uint(n))},
			"Ones":    {packet.Ones(n), ones(n)},
			"Leading": {packet.Leading(n), new(big.Int).Lsh(ones(n), uint(128-n))},
			"Bytes":   {parsed, x},
		} {
			if toBig(c.got).Cmp(c.want) != 0 {
				t.Fatalf("%s of %x, %x, %d: got %x, want %x", name, x, y, n, toBig(c.got), c.want)
			}
		}
		if v.Compare(w) != x.Cmp(y) || v.Len() != x.BitLen() || v.IsZero() != (x.Sign() == 0) || v.Bit(n%128) != (x.Bit(n%128) == 1) {
			t.Fatalf("Compare, Len, IsZero or Bit is wrong for %x, %x, %d", x, y, n)
		}
	}
}

func TestBytesRefusesWhatDoesNotFit(t *testing.T) {
	if v, ok := packet.Bytes(bytes.Repeat([]byte{1}, 17)); ok {
		t.Errorf("17 bytes gave %v", v)
	}
}

func TestAddressesKeepTheirFamily(t *testing.T) {
	for _, text := range []string{"0.0.0.0", "10.1.2.3", "255.255.255.255", "::", "2001:db8::1", "::ffff:10.1.2.3"} {
		a := netip.MustParseAddr(text)
		if got := packet.Addr(a).Addr(packet.FamilyOf(a)); got != a {
			t.Errorf("%s came back as %s", a, got)
		}
	}
}
