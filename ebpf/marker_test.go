package ebpf

import (
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/ebpf/internal/probe"
)

var (
	testKey = []byte("sixteen bytes or more")
	here    = End{"s1", "2"}
)

func TestAMarkerOpensOnlyWholeAndWhereItWasSent(t *testing.T) {
	for _, m := range []marker{
		{kind: request, waveKey: waveKey{7, 9, 2}, nonce: 8, destinations: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("2001:db8::/32")}},
		{kind: request, destinations: []netip.Prefix{{}}},
		{kind: finished, nonce: 8, outcome: outcome{owed, "s2 has no probes"}},
	} {
		sealed := m.seal(testKey, here)
		if got, ok := unseal(sealed, testKey, here); !ok || !reflect.DeepEqual(got, m) {
			t.Errorf("got %+v, want %+v", got, m)
		}
		for _, elsewhere := range []End{{"s1", "3"}, {"s", "12"}, {"s2", "2"}} {
			if _, ok := unseal(sealed, testKey, elsewhere); ok {
				t.Errorf("it opens at %v", elsewhere)
			}
		}
		for i := range sealed {
			changed := slices.Clone(sealed)
			changed[i] ^= 1
			_, opensChanged := unseal(changed, testKey, here)
			if _, opensCut := unseal(sealed[:i], testKey, here); opensChanged || opensCut {
				t.Errorf("it opens when changed or cut at byte %d", i)
			}
		}
	}
}

func TestAMarkerFitsAndLosesNoDestination(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, n := range []int{1, 60, 250, 1000} {
		var all []netip.Prefix
		for range n {
			bytes := make([]byte, []int{4, 16}[random.IntN(2)])
			for i := range bytes {
				bytes[i] = byte(random.Uint32())
			}
			addr, _ := netip.AddrFromSlice(bytes)
			all = append(all, netip.PrefixFrom(addr, 8+random.IntN(addr.BitLen()-7)))
		}
		sealed := marker{destinations: all}.seal(testKey, here)
		m, ok := unseal(sealed, testKey, here)
		if !ok || len(sealed) > probe.MaxPayload {
			t.Fatalf("%d prefixes take %d bytes, and open: %v", n, len(sealed), ok)
		}
		for _, p := range all {
			if !slices.ContainsFunc(m.destinations, func(q netip.Prefix) bool { return q.Overlaps(p) && q.Bits() <= p.Bits() }) {
				t.Fatalf("%v is lost", p)
			}
		}
	}
	if n := len(marker{kind: finished, outcome: outcome{owed, strings.Repeat("é", 2000)}}.seal(testKey, here)); n > probe.MaxPayload {
		t.Errorf("a long reason takes %d bytes", n)
	}
}

// FuzzUnseal signs what it is given, so as to reach the parser.
func FuzzUnseal(f *testing.F) {
	f.Add([]byte("\x01\x00\x03\x00\x00flushidxnoncexyz\x05\x0a\x00\x00\x00\x08"))
	f.Add([]byte("\x01\x02\x00\x00\x02flushidxnoncexyza reason"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if m, ok := unseal(slices.Concat(text, signature(testKey, here, text)), testKey, here); ok {
			if again, ok := unseal(m.seal(testKey, here), testKey, here); !ok || again.nonce != m.nonce {
				t.Fatalf("%+v comes back as %+v", m, again)
			}
		}
	})
}

func TestOpenRefusesBadOptions(t *testing.T) {
	route := func(Query) Routes { return Routes{} }
	for want, options := range map[string]Options{
		"needs a Route":      {},
		"has 0 bytes":        {Route: route, Remote: []string{"s2"}},
		"has 5 bytes":        {Route: route, Key: []byte("short")},
		"given twice":        {Route: route, Devices: []Device{{Name: "s1"}, {Name: "s1"}}},
		"two ports named":    {Route: route, Devices: []Device{{Name: "s1", Ports: []Port{{Name: "1", Interface: "a"}, {Name: "1", Interface: "b"}}}}},
		"both the interface": {Route: route, Devices: []Device{{Name: "s1", Ports: []Port{{Name: "1", Interface: "a"}, {Name: "2", Interface: "a"}}}}},
	} {
		if _, err := Open(options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
