package cidr_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/internal/cidr"
)

func TestMerge(t *testing.T) {
	for given, want := range map[string]string{
		"10.0.0.0/24 10.0.0.0/8 10.9.0.0/16 10.0.0.0/8": "[10.0.0.0/8]",
		"10.0.0.3/32 10.0.0.0/31 10.0.0.2/32":           "[10.0.0.0/30]",
		"10.0.0.1/32 10.0.0.2/32":                       "[10.0.0.1/32 10.0.0.2/32]",
		"8000::/1 128.0.0.0/1 ::/1 0.0.0.0/1":           "[0.0.0.0/0 ::/0]",
	} {
		var all []netip.Prefix
		for text := range strings.FieldsSeq(given) {
			all = append(all, netip.MustParsePrefix(text))
		}
		if got := fmt.Sprint(cidr.Merge(all)); got != want {
			t.Errorf("%s: got %s, want %s", given, got, want)
		}
	}
}
