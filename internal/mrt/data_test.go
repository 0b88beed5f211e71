package mrt_test

import (
	"net/netip"
	"testing"

	"github.com/interlock-net/interlock/internal/mrt"
	"github.com/interlock-net/interlock/internal/testenv"
)

type census struct {
	updates, stateChanges, peers, partial int
	// These are by family, IPv4 first.
	announced, withdrawn, prefixes [2]int
}

// The counts are those published with the data. Of the 29 peers in the index of rib6, 27 have routes.
func TestPublicFiles(t *testing.T) {
	for name, want := range map[string]census{
		"bview.20020722.2337.gz":         {peers: 36, announced: [2]int{115521}, prefixes: [2]int{112988}},
		"rib6.20151101.0600_firstMB.bz2": {peers: 27, partial: 1829, announced: [2]int{0, 149578}, prefixes: [2]int{0, 6870}},
		"updates.20160811.1600.gz": {
			updates: 17216, stateChanges: 22, peers: 40,
			announced: [2]int{32710, 6546}, withdrawn: [2]int{1616, 340}, prefixes: [2]int{1623, 94},
		},
		"updates.et-header.2015.gz": {
			updates: 89679, stateChanges: 4, peers: 1, announced: [2]int{577737}, withdrawn: [2]int{3}, prefixes: [2]int{577706},
		},
	} {
		t.Run(name, func(t *testing.T) {
			var got census
			peers, prefixes := map[netip.Addr]bool{}, map[netip.Prefix]bool{}
			summary, err := mrt.ReadFile(testenv.Data(t, "bgp", name), func(r *mrt.Record) error {
				switch r.Kind {
				case mrt.Update:
					got.updates++
				case mrt.StateChange:
					got.stateChanges++
				}
				if r.Kind != mrt.StateChange && r.Peer.Address.IsValid() {
					peers[r.Peer.Address] = true
				}
				for _, route := range r.Routes {
					family := route.Prefix.Addr().BitLen() / 128
					if route.Withdrawn {
						got.withdrawn[family]++
					} else {
						got.announced[family]++
					}
					if !prefixes[route.Prefix] {
						got.prefixes[family]++
					}
					peers[route.Peer.Address], prefixes[route.Prefix] = true, true
				}
				return nil
			})
			got.peers, got.partial = len(peers), summary.Partial
			if err != nil || got != want || summary.Truncated != (want.partial > 0) || summary.Unread > 0 {
				t.Errorf("got  %+v, %+v, %v\nwant %+v", got, summary, err, want)
			}
		})
	}
}
