// This program is interlock with one more invariant, min-next-hops.
package main

import (
	"fmt"
	"os"

	"github.com/interlock-net/interlock/cli"
	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/plugins/invariant"
)

func main() {
	invariant.Register("min-next-hops", func(s invariant.Settings) (policy.Invariant, error) {
		return minNextHops{devices: s.Nodes("devices"), count: s.Int("count", 1, 64)}, nil
	})
	os.Exit(cli.Main())
}

// minNextHops asks that whatever the devices forward, they can forward to count different neighbours.
type minNextHops struct {
	devices []network.Node
	count   int
}

func (m minNextHops) Check(view policy.View) ([]policy.Breach, error) {
	classes, err := view.Affected()
	if err != nil {
		return nil, err
	}
	var breaches []policy.Breach
	for _, class := range classes {
		graph := flow.NewGraph(view.Now(), class.Packet)
		for _, device := range m.devices {
			name, unknown := view.Now().Topology().Node(device).Name, false
			neighbours := map[network.Node]bool{}
			for leaf := range graph.Next(graph.Start(device, network.NoPort)).Leaves() {
				if leaf.To != nil {
					neighbours[leaf.To.Node] = true
				}
				unknown = unknown || leaf.Fate == flow.Uncertain
			}
			if len(neighbours) < m.count && (len(neighbours) > 0 || unknown) {
				breaches = append(breaches, policy.Breach{
					Class: class, Subject: name, Undecided: unknown,
					Reason: fmt.Sprintf("%s has %d of %d next hops for it", name, len(neighbours), m.count),
					Path:   graph.Trace(device, network.NoPort).Paths[0],
				})
			}
		}
	}
	return breaches, nil
}
