package suggest

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"
)

// maxPrefixes keeps a suggestion to a line or two.
const maxPrefixes = 4

var everywhere = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// widestGaps returns the largest few prefixes within the spaces that overlap none of those taken.
func widestGaps(spaces, taken []netip.Prefix) []netip.Prefix {
	slices.SortFunc(taken, func(a, b netip.Prefix) int { return cmp.Or(a.Addr().Compare(b.Addr()), a.Bits()-b.Bits()) })
	var gaps []netip.Prefix
	for queue := slices.Clone(spaces); len(queue) > 0 && len(gaps) < maxPrefixes; queue = queue[1:] {
		// Nothing taken is wider than p and holds it, or its parent would not have been split.
		p := queue[0]
		i := sort.Search(len(taken), func(i int) bool { return taken[i].Addr().Compare(p.Addr()) >= 0 })
		switch {
		case i == len(taken) || !p.Contains(taken[i].Addr()):
			gaps = append(gaps, p)
		case taken[i] != p:
			upper := p.Addr().AsSlice()
			upper[p.Bits()/8] |= 0x80 >> (p.Bits() % 8)
			address, _ := netip.AddrFromSlice(upper)
			queue = append(queue, netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(address, p.Bits()+1))
		}
	}
	return gaps
}
