package verify_test

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// pairedBits returns rules that each test the same bit of two fields. A diagram of their union doubles with each.
func (l *lab) pairedBits(device string, bits int, action *network.Action) (changes []network.Change) {
	for i := range bits {
		bit := packet.Uint(1 << i)
		changes = append(changes, l.put(device, int32(100+i), theSubnet.And(packet.Masked(packet.EthDst, bit, bit), packet.Masked(packet.EthSrc, bit, bit)), action))
	}
	return changes
}

func TestTooComplexNeverHolds(t *testing.T) {
	bits := 40
	if raceDetector {
		bits = 12 // filling the memory for diagrams would take too long
	}
	l := newLab(t, "h1-s1 s1-s2 s2-h2")
	l.require(policy.Policy{Name: "apart", Kind: policy.Isolate, From: l.nodes("h1"), To: l.nodes("h2")})
	l.admit(l.route("s1", "s2")...)
	l.must(l.Apply(l.pairedBits("s2", bits, l.forward("s2", "h2"))...))
	if report := l.Check(); report.Verdict() == verify.Holds {
		t.Error("a leak was said to hold")
	}
	l.Undo()
	l.refuse("leak h1 -> s1 -> s2 -> h2", l.route("s2", "h2")...)
}

func TestTooManyClassesAreRefused(t *testing.T) {
	l := newLab(t, "s1-s2")
	var apart []packet.Match
	for i := range 20 {
		apart = append(apart, packet.Match{}.And(packet.Masked(packet.MPLS, packet.Uint(1<<i), packet.Uint(1<<i))))
	}
	if classes, err := l.Classes(theSubnet, apart...); !errors.Is(err, verify.ErrTooComplex) {
		t.Errorf("got %d classes and %v", len(classes), err)
	}
	if classes, err := l.Classes(theSubnet, apart[:3]...); len(classes) != 8 || err != nil {
		t.Errorf("got %d classes and %v, want 8", len(classes), err)
	}
}

func TestChangesBehindManyTranslations(t *testing.T) {
	l := newLab(t, "h1-nat nat-s1 s1-h2")
	l.require(l.reach("h1", "h2"))
	var setUp, drops []network.Change
	for i := range 256 {
		inside := netip.AddrFrom4([4]byte{172, 16, 0, byte(i)})
		setUp = append(setUp, l.put("nat", 32, l.match(fmt.Sprint("ip.dst=10.9.0.", i)), l.forward("nat", "s1", network.SetAddress(packet.IPDst, inside)...)))
		drops = append(drops, l.put("s1", 32, l.match(fmt.Sprint("ip.dst=172.16.1.", i)), &network.Action{}))
	}
	l.admit(append(setUp, l.put("s1", 16, l.match("ip.dst=172.16.0.0/16"), l.forward("s1", "h2")))...)
	l.judge("holds", drops...)
	report := l.refuse("unreachable h1 -> nat -> s1", l.put("s1", 32, l.match("ip.dst=172.16.0.77"), &network.Action{}))
	if got := fmt.Sprint(report.Violations[0].Destinations); got != "[10.9.0.77/32]" {
		t.Errorf("got the destinations %s", got)
	}
}
