package bgplab_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/interlock-net/interlock/internal/bgplab"
	"github.com/interlock-net/interlock/internal/lab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
)

func TestExampleRefusesAHijack(t *testing.T) {
	r := newRig(t)
	edge, transit, peer, customer := r.Router("edge", 65001), r.neighbour("transit", 65002), r.neighbour("peer", 65003), r.neighbour("customer", 65004)
	r.Link(edge, transit)
	toPeer, toCustomer := r.Link(edge, peer).B.IPv4, r.Link(edge, customer).B.IPv4
	r.must(os.CopyFS(r.Folder, os.DirFS("../../examples/bgp")))
	// If both ends called, GoBGP might drop both calls.
	for _, name := range []string{"transit", "peer", "customer"} {
		r.edit(filepath.Join(r.Folder, "gobgpd.toml"), name+`"}`, name+"\"}\ntransport.config.passive-mode = true")
	}
	r.runAgent(edge, filepath.Join(r.Folder, "agent.yaml"))
	r.start()
	whole, part := prefix("203.0.113.0/24"), prefix("203.0.113.128/25")
	r.announce(customer, bgplab.Origin{Prefix: whole})
	r.announce(peer, bgplab.Origin{Prefix: part})
	r.announce(peer, bgplab.Origin{Prefix: p})
	r.gets(edge, whole, toCustomer)
	r.gets(edge, p, toPeer)
	r.writes(edge, "policy=no-hijack")
	r.learns(transit, part, 0)
	r.has(edge, part)
}

func TestRingLoopsOnlyWhenUnguarded(t *testing.T) {
	for name, unguarded := range map[string]bool{"guarded": false, "unguarded": true} {
		t.Run(name, func(t *testing.T) {
			netlabtest.ForTest(t)
			t.Parallel()
			got, err := lab.Play(t.Context(), "bgp-ring", lab.Settings{Unguarded: unguarded})
			if err != nil {
				t.Fatal(err)
			}
			if (got.Looped > 0) != unguarded || got.Harmless() == unguarded || got.Lost == 0 || !got.Paths[len(got.Paths)-1].Delivered {
				t.Errorf("got %+v", got)
			}
		})
	}
}
