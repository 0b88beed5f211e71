package fattree_test

import (
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/twin"
)

func TestSizes(t *testing.T) {
	tree, err := fattree.New(14, fattree.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if switches := len(tree.Core) + len(tree.Aggregation) + len(tree.Edge); switches != 245 || len(tree.Hosts) != 686 {
		t.Errorf("got %d switches and %d hosts", switches, len(tree.Hosts))
	}
	for _, k := range []int{0, 3, fattree.MaxK + 2} {
		if _, err := fattree.New(k, fattree.Options{}); err == nil {
			t.Errorf("the arity %d was accepted", k)
		}
	}
}

func TestEveryPairIsJoinedByShortestPaths(t *testing.T) {
	for _, options := range []fattree.Options{{}, {ECMP: true}, {HostRoutes: true}, {ECMP: true, HostRoutes: true}} {
		tree, err := fattree.New(4, options)
		if err != nil {
			t.Fatal(err)
		}
		state := twin.New(tree.Network)
		for i, from := range tree.Hosts {
			for j, to := range tree.Hosts {
				hops, ways := 7, 4
				if i/2 == j/2 {
					hops, ways = 3, 1
				} else if i/4 == j/4 {
					hops, ways = 5, 2
				}
				if !options.ECMP {
					ways = 1
				}
				paths, _ := state.Paths(from, network.NoPort, packet.Packet{packet.IPv4.EthType(), packet.Addr(tree.Address(to))})
				for _, path := range paths {
					if len(paths) != ways || len(path.Hops) != hops || path.Hops[hops-1].Node != to {
						t.Fatalf("%+v: %d paths from host %d to %d, with %v", options, len(paths), i, j, path)
					}
				}
			}
		}
	}
}
