package config

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// NextHop is a router next to a P4 switch, which has no addresses or ARP of its own by which to find it.
type NextHop struct {
	Pos textfile.Pos
	// Address has the speaker's interface as its zone if it is link-local.
	Address netip.Addr
	Port    string
	// MAC is nil if none was given.
	MAC net.HardwareAddr
}

type nextHopDoc struct {
	Port string         `yaml:"port,required"`
	MAC  *yamlfile.Node `yaml:"mac"`
}

// readSwitch reads the keys that only a P4 switch has.
func (b *BGP) readSwitch(n, nextHops *yamlfile.Node, linux bool) error {
	for _, key := range []string{"next-hops", "election-id"} {
		if linux && n.Get(key) != nil {
			return n.Get(key).Errorf("%s is for a P4 switch, and %s is a Linux router", key, b.Device)
		}
	}
	entries, err := nextHops.Entries()
	if err != nil {
		return err
	}
	if len(entries) == 0 && !linux {
		return n.Errorf("BGP on a P4 switch needs next-hops").WithFix(`write next-hops: {10.0.1.2: {port: 1, mac: "02:00:00:00:01:02"}}`)
	}
	for _, e := range entries {
		var doc nextHopDoc
		if err := decodeFilled(e.Value, &doc); err != nil {
			return err
		}
		hop := NextHop{Pos: e.Key.Pos, Port: doc.Port}
		hop.Address, err = netip.ParseAddr(strings.TrimSpace(e.Name))
		a := hop.Address
		switch linkLocal := a.Is6() && a.IsLinkLocalUnicast(); {
		case err != nil || a.Is4In6() || a.IsUnspecified() || a.IsMulticast() || linkLocal != (a.Zone() != ""):
			return e.Key.Errorf("%q is not the address of a next hop", e.Name).WithFix("write one such as 10.0.1.2, or fe80::2%%eth1 with GoBGP's interface")
		case slices.ContainsFunc(b.NextHops, func(other NextHop) bool { return other.Address == a }):
			return e.Key.Errorf("the next hop %s is given twice", a)
		}
		if doc.MAC != nil {
			const ethernet = 6
			text, _ := doc.MAC.Text() // what is no text is no address
			if hop.MAC, err = net.ParseMAC(strings.TrimSpace(text)); err != nil || len(hop.MAC) != ethernet {
				return doc.MAC.Errorf("%q is not a MAC address", text)
			}
		}
		b.NextHops = append(b.NextHops, hop)
	}
	return nil
}
