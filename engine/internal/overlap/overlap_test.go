package overlap

import (
	"math/rand/v2"
	"testing"

	"github.com/interlock-net/interlock/engine/packet"
)

func TestMatchesAgreesWithEnumeration(t *testing.T) {
	const values = 64
	random := rand.New(rand.NewPCG(1, 2))
	value := func() packet.Value { return packet.Uint(random.Uint64N(values)) }
	match := func() packet.Match {
		return packet.Match{}.And(packet.Masked(packet.IPDSCP, value(), value().And(value())), packet.Between(packet.IPDSCP, value(), value().Or(value())))
	}
	for range 20_000 {
		a, b, want := match(), match(), false
		p := make(packet.Packet, packet.IPDSCP+1)
		for v := range uint64(values) {
			p[packet.IPDSCP] = packet.Uint(v)
			want = want || a.Contains(p) && b.Contains(p)
		}
		if got := Matches(a, b); got != want {
			t.Fatalf("Matches(%v, %v) = %v", a, b, got)
		}
	}
}
