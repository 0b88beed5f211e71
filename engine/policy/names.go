package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
)

func isTestWord(word string) bool {
	return word == "at" || word == "in" || word == "out" || word == "table"
}

// call reads the bracketed names after at, in, out or table, and adds them to a test. It returns the whole call as text.
func (s *scanner) call(word string, test *Test) string {
	var names []string
	s.expect("(")
	for more := true; more; more = s.take(",") {
		at, name := s.position(), s.name()
		s.resolve(word, at, name, test)
		names = append(names, quote(name))
	}
	if !s.take(")") {
		s.unexpected(`"," or ")"`, "quote a name that has spaces or punctuation")
	}
	return word + "(" + strings.Join(names, ", ") + ")"
}

// resolve adds to a test what a name stands for after at, in, out or table.
func (s *scanner) resolve(word string, at int, name string, test *Test) {
	if s.err != nil {
		return
	}
	s.members -= test.size()
	s.lookUp(word, at, name, test)
	if s.members += test.size(); s.members > maxMembers {
		s.fail(at, fmt.Sprintf("the names stand for more than the limit of %d nodes, ports and tables", maxMembers), "")
	}
}

func (t *Test) size() int { return len(t.Nodes) + len(t.In) + len(t.Out) + len(t.Tables) }

func (s *scanner) lookUp(word string, at int, name string, test *Test) {
	switch word {
	case "at":
		if !s.place(name, test) {
			s.unknownPlace(at, name)
		}
	case "table":
		tables := findParts(s, name, true, s.topology.FindTable)
		if len(tables) == 0 {
			s.unknownPart(at, "table", name)
		}
		test.Tables = append(test.Tables, tables...)
	default:
		ports := findParts(s, name, true, s.topology.FindPort)
		if len(ports) == 0 {
			s.unknownPart(at, "port", name)
		}
		if word == "in" {
			test.In = append(test.In, ports...)
		} else {
			test.Out = append(test.Out, ports...)
		}
	}
}

// place adds a node, a group, or a port in both directions, and reports whether the name is one of those.
func (s *scanner) place(name string, test *Test) bool {
	if nodes, ok := s.nodes(name); ok {
		test.Nodes = append(test.Nodes, nodes...)
		return true
	}
	ports := findParts(s, name, false, s.topology.FindPort)
	test.In, test.Out = append(test.In, ports...), append(test.Out, ports...)
	return len(ports) > 0
}

func (s *scanner) nodes(name string) ([]network.Node, bool) {
	if n, ok := s.topology.FindNode(name); ok {
		return []network.Node{n}, true
	}
	nodes, ok := s.groups[name]
	return nodes, ok
}

// owner splits NODE:PART or GROUP:PART at the last colon that follows a known name.
func (s *scanner) owner(name string) (nodes []network.Node, part string, ok bool) {
	for i := strings.LastIndex(name, ":"); i >= 0; i = strings.LastIndex(name[:i], ":") {
		if nodes, ok := s.nodes(name[:i]); ok {
			return nodes, name[i+1:], true
		}
	}
	return nil, name, false
}

func (s *scanner) everyNode() []network.Node {
	nodes := make([]network.Node, s.topology.Nodes())
	for n := range nodes {
		nodes[n] = network.Node(n)
	}
	return nodes
}

// findParts finds the ports or tables called NODE:PART or, if anywhere is set, PART on any node.
func findParts[T any](s *scanner, name string, anywhere bool, find func(network.Node, string) (T, bool)) []T {
	nodes, part, owned := s.owner(name)
	if !owned && anywhere {
		nodes = s.everyNode()
	}
	var parts []T
	for _, n := range nodes {
		if found, ok := find(n, part); ok {
			parts = append(parts, found)
		}
	}
	return parts
}

func (s *scanner) unknownPlace(at int, name string) {
	if _, _, owned := s.owner(name); owned {
		s.unknownPart(at, "port", name)
		return
	}
	known := slices.Sorted(maps.Keys(s.groups))
	for _, n := range s.everyNode() {
		known = append(known, s.topology.Node(n).Name)
	}
	s.unknown(at, "node or group", name, known)
}

func (s *scanner) unknownPart(at int, kind, name string) {
	nodes, _, owned := s.owner(name)
	if !owned {
		nodes = s.everyNode()
	}
	var known []string
	for _, n := range nodes {
		node, prefix := s.topology.Node(n), ""
		if strings.Contains(name, ":") {
			prefix = node.Name + ":"
		}
		if kind == "port" {
			for _, p := range node.Ports {
				known = append(known, prefix+s.topology.Port(p).Name)
			}
			continue
		}
		for _, t := range node.Tables {
			known = append(known, prefix+s.topology.Table(t).Name)
		}
	}
	slices.Sort(known)
	s.unknown(at, kind, name, slices.Compact(known))
}

func (s *scanner) unknown(at int, kind, name string, known []string) {
	s.failWith(at, SyntaxError{Cause: fmt.Sprintf("unknown %s %q", kind, name), Unknown: name, Known: known})
}
