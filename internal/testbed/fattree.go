package testbed

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
	"github.com/interlock-net/interlock/plugins/format"
)

// FatTree returns a fat tree, and a network file with its wiring alone. So that the tree has no black hole,
// each edge switch drops what is left of its own subnet.
func FatTree(k int) (tree *fattree.Tree, wiring string, err error) {
	if tree, err = fattree.New(k, fattree.Options{}); err != nil {
		return nil, "", err
	}
	for i, edge := range tree.Edge {
		subnet := netip.PrefixFrom(tree.Address(tree.Hosts[i*k/2]), 24).Masked()
		tree.Rules = append(tree.Rules, network.Rule{
			Table: tree.Node(edge).Tables[0], Priority: 24, Match: packet.Match{Dst: subnet}, Action: &network.Action{Verb: network.Drop},
		})
	}
	var file strings.Builder
	err = format.Write(&file, &format.Document{Network: network.Network{Topology: tree.Topology}}, format.YAML)
	return tree, file.String(), err
}

// RouteOf returns the entry of [Basic] for a rule that sends a prefix to one numbered port or drops it.
func RouteOf(t *network.Topology, r network.Rule) *p4v1.Entity {
	port, err := strconv.Atoi(t.Port(r.Action.Port).Name)
	if err != nil {
		port = Drop
	}
	return Route(r.Match.Dst.String(), port)
}
