// Package containerlab reads the wiring of containerlab topologies. Importing it registers the format "containerlab".
package containerlab

import (
	"regexp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

func init() { format.Register(format.Format{Name: "containerlab", Detect: detect, Read: read}) }

var (
	hasTopology = regexp.MustCompile(`(?ims)(^ *|[{,]\s*)"?topology"?\s*:.*\bnodes"?\s*:`)
	template    = regexp.MustCompile(`(?m)^[^#\n]*\{\{-?\s*(range|if|with|end|template)\b`)
)

func labFiles(files *format.Files) []string {
	_, single := files.Single()
	return slices.DeleteFunc(slices.Clone(files.Names()), func(name string) bool {
		extension := sniff.Extension(name)
		if !single && extension != ".yml" && extension != ".yaml" {
			return true
		}
		head := sniff.Head(files, name)
		return !sniff.Mentions(head, "topology") || !hasTopology.Match(head)
	})
}

// A folder that also holds routing tables belongs to their format.
func detect(files *format.Files) bool {
	return len(labFiles(files)) > 0 && !sniff.Any(files, sniff.IPJSON.Match)
}

func read(files *format.Files, _ format.Options) (*format.Document, error) {
	name, err := sniff.Only(files, labFiles(files), "containerlab topology")
	if err != nil {
		return nil, err
	}
	text, err := files.Read(name)
	if err != nil {
		return nil, err
	}
	file := files.Pos(name, 0).File
	root, err := yamlfile.Parse(file, text)
	if err != nil {
		if at := template.FindIndex(text); at != nil {
			return nil, textfile.At(file, text, at[0]).Errorf("this is a template").WithFix("give the topology that containerlab renders from it")
		}
		return nil, err
	}
	topology, err := root.Require("topology")
	if err != nil {
		return nil, err
	}
	if err := topology.Object("defaults", "kinds", "groups", "nodes", "links"); err != nil {
		return nil, err
	}
	l := &lab{topology: topology, byName: map[string]*node{}, used: map[[2]string]textfile.Pos{}}
	if err := l.readNodes(); err != nil {
		return nil, err
	}
	if err := l.readLinks(); err != nil {
		return nil, err
	}
	return l.build()
}

// routingImage matches the images of Linux nodes that forward even though they have one link.
var routingImage = regexp.MustCompile(`(?i)frr|bird|bgp|quagga|vyos|sonic|bmv2|p4|router|switch|vpp|holo`)

func (n *node) isHost() bool {
	return strings.EqualFold(n.kind, "linux") && n.links <= 1 && !routingImage.MatchString(n.image)
}

func (n *node) isBridge() bool {
	return strings.EqualFold(n.kind, "bridge") || strings.EqualFold(n.kind, "ovs-bridge")
}

func (l *lab) build() (*format.Document, error) {
	doc := &format.Document{Notes: []string{"A containerlab topology gives wiring only: apart from bridges, which flood, its devices have no rules."}}
	doc.Topology = network.NewTopology()
	for _, n := range l.nodes {
		var err error
		if n.isHost() {
			n.id, err = doc.AddHost(n.name, n.addresses...)
		} else {
			n.id, err = doc.AddDevice(n.name)
		}
		if err != nil {
			return nil, n.pos.Wrap(err)
		}
	}
	for _, ends := range l.links {
		var ports []network.Port
		for _, end := range ends {
			if end.node != nil {
				ports = append(ports, doc.AddPort(end.node.id, end.iface))
			}
		}
		switch len(ports) {
		case 1:
			doc.MarkExternal(ports[0])
		case 2:
			doc.Link(ports[0], ports[1])
		}
	}
	for _, n := range l.nodes {
		if info := doc.Node(n.id); n.isBridge() {
			flood := &network.Action{Verb: network.All}
			for _, p := range info.Ports {
				flood.Branches = append(flood.Branches, &network.Action{Verb: network.Output, Port: p, SkipArrival: true})
			}
			doc.Rules = append(doc.Rules, network.Rule{Table: info.Tables[0], Action: flood})
		}
	}
	return doc, nil
}
