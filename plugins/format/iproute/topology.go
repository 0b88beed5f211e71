package iproute

import (
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/plugins/format"
	_ "github.com/interlock-net/interlock/plugins/format/containerlab" // a topology may be in this format
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

// wire reads a topology, and returns the routers with its other nodes, and its cables.
func wire(files *format.Files, name string, routers []*routed.Router) ([]*routed.Router, [][2]routed.End, error) {
	at := files.Pos(name, 0)
	text, err := files.Read(name)
	if err != nil {
		return nil, nil, err
	}
	doc, err := format.Parse(at.File, text, format.Options{})
	if err != nil {
		return nil, nil, err
	}
	lab := doc.Format == "containerlab"
	if !lab && (doc.Format != format.Native || len(doc.Rules) > 0) {
		return nil, nil, at.Errorf("this cannot be the topology for routing tables").
			WithFix("give a containerlab topology, or a network file with links and no rules")
	}
	nodes, err := identify(doc.Topology, routers, lab)
	if err != nil {
		return nil, nil, err
	}
	// In a lab only bridges have rules. Between routers alone, addresses say where a packet goes.
	transparent := map[network.Node]bool{}
	for _, rule := range doc.Rules {
		bridge := doc.Table(rule.Table).Device
		transparent[bridge] = nodes[bridge] == nil && !slices.ContainsFunc(doc.Node(bridge).Ports, func(p network.Port) bool {
			return slices.ContainsFunc(doc.Port(p).Peers, func(peer network.Port) bool { return nodes[doc.Port(peer).Node] == nil })
		})
	}
	for n, r := range nodes {
		info := doc.Node(network.Node(n))
		switch {
		case r == nil && !transparent[network.Node(n)]:
			r = &routed.Router{Name: info.Name, Pos: at, Host: info.Host, HostAddresses: info.Addresses}
			if !r.Host {
				r.Missing = "its routes are not given"
			}
			nodes[n], routers = r, append(routers, r)
		case r != nil && info.Host && !lab:
			// A lab does not say which nodes are hosts, so there one with routes may forward.
			r.Host, r.HostAddresses, r.Missing = true, info.Addresses, ""
		}
	}
	var cables [][2]routed.End
	for p := network.Port(1); int(p) < doc.Ports(); p++ {
		near := doc.Port(p)
		if len(near.Peers) > 1 || !slices.Equal(near.Peers, near.Feeders) {
			return nil, nil, at.Errorf("%s is on a one-way link, or on several", doc.PortName(p)).
				WithFix("leave out shared segments: they are found from the routers' addresses")
		}
		if len(near.Peers) == 0 || near.Peers[0] < p {
			continue
		}
		if far := doc.Port(near.Peers[0]); nodes[near.Node] != nil && nodes[far.Node] != nil {
			cables = append(cables, [2]routed.End{{Router: nodes[near.Node], Interface: near.Name}, {Router: nodes[far.Node], Interface: far.Name}})
		}
	}
	return routers, cables, nil
}

// identify returns the router for each node of the topology that has one, and gives it the node's name.
func identify(t *network.Topology, routers []*routed.Router, lab bool) ([]*routed.Router, error) {
	nodes := make([]*routed.Router, t.Nodes())
	names := make([]string, t.Nodes())
	for n := range names {
		names[n] = t.Node(network.Node(n)).Name
	}
	for _, r := range routers {
		best := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, r.Name) })
		if file := strings.ToLower(r.Name); best < 0 && lab && strings.HasPrefix(file, "clab-") {
			// The container's name is clab-LAB-NODE.
			for n, name := range names {
				if strings.HasSuffix(file, "-"+strings.ToLower(name)) && (best < 0 || len(name) > len(names[best])) {
					best = n
				}
			}
		}
		if best < 0 {
			return nil, r.Pos.Unknown("node", r.Name, names)
		}
		if nodes[best] != nil {
			return nil, r.Pos.Errorf("%s is about %s too", nodes[best].Pos, names[best]).WithFix("name the node alike in all its files")
		}
		nodes[best], r.Name = r, names[best]
	}
	return nodes, nil
}
