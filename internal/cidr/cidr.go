// Package cidr works on lists of prefixes.
package cidr

import (
	"net/netip"
	"slices"
)

// Merge returns the fewest prefixes that hold the same addresses, sorted. It reorders its argument.
func Merge(all []netip.Prefix) []netip.Prefix {
	slices.SortFunc(all, netip.Prefix.Compare)
	parent := func(p netip.Prefix) netip.Prefix { return netip.PrefixFrom(p.Addr(), p.Bits()-1).Masked() }
	merged := []netip.Prefix{}
	for _, p := range all {
		if len(merged) > 0 && merged[len(merged)-1].Contains(p.Addr()) {
			continue
		}
		for len(merged) > 0 && p.Bits() > 0 && parent(merged[len(merged)-1]) == parent(p) {
			p, merged = parent(p), merged[:len(merged)-1]
		}
		merged = append(merged, p)
	}
	return merged
}
