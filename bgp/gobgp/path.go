package gobgp

import (
	"net/netip"

	api "github.com/osrg/gobgp/v3/api"
)

func isUnicast(f *api.Family) bool {
	return f.GetSafi() == api.Family_SAFI_UNICAST && (f.GetAfi() == api.Family_AFI_IP || f.GetAfi() == api.Family_AFI_IP6)
}

func prefixOf(p *api.Path) (prefix netip.Prefix, unicast bool) {
	var nlri api.IPAddressPrefix
	if !isUnicast(p.GetFamily()) || p.GetNlri().UnmarshalTo(&nlri) != nil {
		return prefix, false
	}
	address, _ := netip.ParseAddr(nlri.GetPrefix())
	if address.Is4() && p.GetFamily().GetAfi() == api.Family_AFI_IP6 {
		address = netip.AddrFrom16(address.As16()) // GoBGP prints ::ffff:0:0/96 and what is in it as IPv4
	}
	prefix = netip.PrefixFrom(address, int(nlri.GetPrefixLen())).Masked()
	return prefix, prefix.IsValid()
}

// nextHopOf prefers NEXT_HOP to MP_REACH_NLRI for IPv4, as GoBGP does. An UPDATE may carry both.
func nextHopOf(p *api.Path) (address netip.Addr) {
	plain, multiprotocol := (*api.NextHopAttribute)(nil), (*api.MpReachNLRIAttribute)(nil)
	for _, attribute := range p.GetPattrs() {
		switch {
		case attribute.MessageIs(plain) && p.GetFamily().GetAfi() == api.Family_AFI_IP:
			if plain = new(api.NextHopAttribute); attribute.UnmarshalTo(plain) == nil {
				address, _ = netip.ParseAddr(plain.GetNextHop())
				return address.Unmap()
			}
		case attribute.MessageIs(multiprotocol):
			if multiprotocol = new(api.MpReachNLRIAttribute); attribute.UnmarshalTo(multiprotocol) == nil && len(multiprotocol.GetNextHops()) > 0 {
				address, _ = netip.ParseAddr(multiprotocol.GetNextHops()[0])
			}
		}
	}
	return address.Unmap()
}
