package config

import (
	"maps"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// Element is a node, or with a port, that port of it.
type Element struct {
	Node network.Node
	Port network.Port
}

// Elements names the nodes and ports of a topology as they were when it was made.
type Elements map[string]Element

// ElementsOf lists each node by its name and each port as NODE:PORT.
func ElementsOf(t *network.Topology) Elements {
	elements := Elements{}
	for p := network.Port(1); int(p) < t.Ports(); p++ {
		elements[t.Node(t.Port(p).Node).Name+":"+t.Port(p).Name] = Element{t.Port(p).Node, p}
	}
	for n := range network.Node(t.Nodes()) {
		elements[t.Node(n).Name] = Element{Node: n}
	}
	return elements
}

// Find returns the element of that name, or an error at pos.
func (all Elements) Find(pos textfile.Pos, name string) (Element, error) {
	if e, ok := all[strings.TrimSpace(name)]; ok {
		return e, nil
	}
	return Element{}, pos.Unknown("node or port", name, slices.Sorted(maps.Keys(all)))
}

// ParseFailures reads the list of the nodes and ports that are down.
func (all Elements) ParseFailures(path string, data []byte) ([]Element, error) {
	root, err := yamlfile.Parse(path, data)
	if err != nil {
		return nil, err
	}
	if err := root.Object("version", "down"); err != nil {
		return nil, err
	}
	if err := root.Version(version); err != nil {
		return nil, err
	}
	var down []Element
	for _, item := range root.Get("down").OneOrMore() {
		name, err := item.Text()
		if err != nil {
			return nil, err
		}
		e, err := all.Find(item.Pos, name)
		if err != nil {
			return nil, err
		}
		down = append(down, e)
	}
	return down, nil
}
