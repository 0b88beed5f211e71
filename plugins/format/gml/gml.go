// Package gml reads maps in the Graph Modelling Language, such as those of the Internet Topology Zoo.
// Importing it registers the format "gml".
package gml

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

func init() { format.Register(format.Format{Name: "gml", Detect: detect, Read: read}) }

// opensGraph allows comments and pairs such as Creator before the graph.
var opensGraph = regexp.MustCompile(`(?i)^(\s*(#.*\n|\w+[ \t]+("[^"]*"|[\d.]+)))*\s*graph\s*\[`)

func maps(files *format.Files) []string {
	return slices.DeleteFunc(slices.Clone(files.Names()), func(name string) bool { return sniff.Extension(name) != ".gml" })
}

func detect(files *format.Files) bool {
	if name, single := files.Single(); single && opensGraph.Match(sniff.Head(files, name)) {
		return true
	}
	return len(maps(files)) > 0 && !sniff.Any(files, sniff.IPJSON.Match)
}

func read(files *format.Files, _ format.Options) (*format.Document, error) {
	name, err := sniff.Only(files, maps(files), "GML map")
	if err != nil {
		return nil, err
	}
	text, err := files.Read(name)
	if err != nil {
		return nil, err
	}
	top, err := parse(files.Pos(name, 0).File, text)
	if err != nil {
		return nil, err
	}
	graphs := lists(top, "graph")
	if len(graphs) != 1 {
		return nil, files.Pos(name, 0).Errorf("it has %d graphs", len(graphs)).WithFix("give a file with one `graph [ ... ]`")
	}
	doc := &format.Document{Notes: []string{"A GML map gives wiring only: its devices have no rules."}}
	doc.Topology = network.NewTopology()
	nodes, err := addNodes(doc.Topology, lists(graphs[0].list, "node"))
	if err != nil {
		return nil, err
	}
	if len(nodes) == 0 {
		return nil, graphs[0].pos.Errorf("the graph has no nodes")
	}
	return doc, addEdges(doc.Topology, graphs[0], nodes)
}

func lists(pairs []pair, key string) []pair {
	return slices.DeleteFunc(slices.Clone(pairs), func(p pair) bool { return p.key != key || !p.isList })
}

// addNodes names each node by its label. A label that is not unique is followed by the id.
func addNodes(t *network.Topology, records []pair) (map[string]network.Node, error) {
	ids, labels := make([]string, len(records)), make([]string, len(records))
	uses := map[string]int{}
	for i, record := range records {
		id, err := record.get("id")
		label, labelErr := record.get("label")
		if err = cmp.Or(err, labelErr); err != nil {
			return nil, err
		}
		if id == "" {
			return nil, record.pos.Errorf("this node has no id")
		}
		ids[i], labels[i] = id, cmp.Or(tidy(label), tidy(id), "node")
		uses[strings.ToLower(labels[i])]++
	}
	nodes := map[string]network.Node{}
	for i, record := range records {
		if first, taken := nodes[ids[i]]; taken {
			return nil, record.pos.Errorf("the node on line %d has the id %s too", records[first].pos.Line, ids[i]).WithFix("give each node its own")
		}
		name := labels[i]
		if uses[strings.ToLower(name)] > 1 {
			for uses[strings.ToLower(name)] > 0 {
				name += "_" + cmp.Or(tidy(ids[i]), strconv.Itoa(i))
			}
			uses[strings.ToLower(name)]++
		}
		n, err := t.AddDevice(name)
		if err != nil {
			return nil, record.pos.Wrap(err)
		}
		nodes[ids[i]] = n
	}
	return nodes, nil
}

// tidy leaves single spaces between words, and no colon, which would part a node from its port.
func tidy(label string) string {
	return strings.Join(strings.FieldsFunc(label, func(r rune) bool { return r == ':' || unicode.IsSpace(r) || unicode.IsControl(r) }), " ")
}

// addEdges gives each end of an edge a port of its own, numbered from 1 at each node.
func addEdges(t *network.Topology, graph pair, nodes map[string]network.Node) error {
	directed, err := graph.get("directed")
	if err != nil {
		return err
	}
	for _, edge := range lists(graph.list, "edge") {
		var ports [2]network.Port
		for i, key := range []string{"source", "target"} {
			id, err := edge.get(key)
			if err != nil {
				return err
			}
			n, ok := nodes[id]
			if !ok {
				return edge.pos.Errorf("the %s of this edge, %q, is not the id of a node", key, id)
			}
			ports[i] = t.AddPort(n, strconv.Itoa(len(t.Node(n).Ports)+1))
		}
		if t.LinkOneWay(ports[0], ports[1]); directed != "1" {
			t.LinkOneWay(ports[1], ports[0])
		}
	}
	return nil
}
