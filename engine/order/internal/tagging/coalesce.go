package tagging

import (
	"net/netip"
	"reflect"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
)

// coalesce joins disjoint rules that differ only in holding the two halves of a prefix.
// Classes are often cut finer than rules need, for example at the addresses that a policy names.
func coalesce(rules []network.Rule) []network.Rule {
	type place struct {
		table network.Table
		dst   netip.Prefix
	}
	var joined []network.Rule
	var gone []bool
	// halves holds the positions in joined of the rules for a half of each prefix.
	halves := map[place][]int{}
	for _, r := range rules {
		for r.Match.Dst.Bits() > 0 {
			whole := place{r.Table, netip.PrefixFrom(r.Match.Dst.Addr(), r.Match.Dst.Bits()-1).Masked()}
			i := slices.IndexFunc(halves[whole], func(i int) bool {
				other := joined[i]
				other.Match.Dst = r.Match.Dst
				return !gone[i] && reflect.DeepEqual(other, r)
			})
			if i < 0 {
				halves[whole] = append(halves[whole], len(joined))
				break
			}
			gone[halves[whole][i]], r.Match.Dst = true, whole.dst
		}
		joined, gone = append(joined, r), append(gone, false)
	}
	kept := joined[:0]
	for i, r := range joined {
		if !gone[i] {
			kept = append(kept, r)
		}
	}
	return kept
}
