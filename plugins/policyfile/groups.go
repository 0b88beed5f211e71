package policyfile

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

const (
	maxGroupDepth = 32
	// maxMembers limits the nodes that all the names in a file stand for together.
	maxMembers = 20_000_000
)

// These groups exist unless a node or a group of the file has the name.
const (
	allHosts   = "hosts"
	allDevices = "devices"
)

func (r *reader) readGroups(n *yamlfile.Node) {
	r.groups, r.definitions, r.spoilt = map[string][]network.Node{}, map[string]*yamlfile.Node{}, map[string]bool{}
	entries, err := n.Entries()
	r.ok(err)
	for _, e := range entries {
		if _, taken := r.topology.FindNode(e.Name); taken {
			r.refuse(e.Key, fmt.Sprintf("%q names both a group and a node", e.Name), "rename the group")
			continue
		}
		r.definitions[e.Name] = e.Value
	}
	for node := range network.Node(r.topology.Nodes()) {
		name := allDevices
		if r.topology.Node(node).Host {
			name = allHosts
		}
		if _, taken := r.topology.FindNode(name); !taken && r.definitions[name] == nil {
			r.groups[name] = append(r.groups[name], node)
		}
	}
	for _, e := range entries {
		if r.definitions[e.Name] != nil {
			r.group(e.Key, e.Name)
		}
	}
}

// group returns the members of a group, resolving it first if need be.
func (r *reader) group(at *yamlfile.Node, name string) ([]network.Node, bool) {
	switch definition, pending := r.definitions[name]; {
	case r.spoilt[name]:
		r.failures++
	case !pending:
	case definition == nil:
		r.refuse(at, fmt.Sprintf("the group %q contains itself", name), "")
		return nil, true
	case r.depth == maxGroupDepth:
		r.refuse(at, fmt.Sprintf("groups are nested too deeply: the limit is %d", maxGroupDepth), "")
		return nil, true
	default:
		before := r.failures
		r.definitions[name] = nil
		r.depth++
		r.groups[name] = r.nodes(definition)
		r.depth--
		r.spoilt[name] = r.failures > before
		delete(r.definitions, name)
	}
	members, ok := r.groups[name]
	return members, ok
}

// nodes reads a name or a list of names, and returns the nodes that they stand for, each once.
func (r *reader) nodes(n *yamlfile.Node) []network.Node {
	items := n.OneOrMore()
	if len(items) == 0 {
		r.refuse(n, "no node is named here", "name at least one node or group")
	}
	var nodes []network.Node
	seen := map[network.Node]bool{}
	for _, item := range items {
		for _, node := range r.named(item) {
			if !seen[node] {
				seen[node], nodes = true, append(nodes, node)
			}
		}
	}
	return nodes
}

// named returns what one name stands for: a node, a group, or the nodes that match it if it has a "*".
func (r *reader) named(n *yamlfile.Node) []network.Node {
	name, ok := r.text(n)
	if !ok || r.members > maxMembers || len(r.Faults) >= maxFaults {
		r.failures++
		return nil
	}
	if node, ok := r.topology.FindNode(name); ok {
		return []network.Node{node}
	}
	nodes, ok := r.group(n, name)
	if !ok && strings.Contains(name, "*") {
		parts := strings.Split(name, "*")
		for node := range network.Node(r.topology.Nodes()) {
			if fits(r.topology.Node(node).Name, parts) {
				nodes, ok = append(nodes, node), true
			}
		}
		r.count(n, r.topology.Nodes()-len(nodes))
	}
	if !ok {
		r.unknownNode(n, name)
	}
	r.count(n, len(nodes))
	return nodes
}

// count adds to the members that names stand for, and refuses the file when they first pass the limit.
func (r *reader) count(at *yamlfile.Node, members int) {
	if r.members <= maxMembers && r.members+members > maxMembers {
		r.refuse(at, fmt.Sprintf("the names in this file stand for too many nodes in all: the limit is %d", maxMembers), "")
	}
	r.members += members
}

// fits reports whether a name consists of two or more parts, with anything between them.
func fits(name string, parts []string) bool {
	rest, ok := strings.CutPrefix(name, parts[0])
	for i := 1; ok && i < len(parts)-1; i++ {
		_, rest, ok = strings.Cut(rest, parts[i])
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}

func (r *reader) unknownNode(n *yamlfile.Node, name string) {
	known := slices.Concat(slices.Sorted(maps.Keys(r.groups)), slices.Sorted(maps.Keys(r.definitions)))
	for node := range network.Node(r.topology.Nodes()) {
		known = append(known, r.topology.Node(node).Name)
	}
	err := n.Unknown("node or group", name, known)
	owner, _, _ := strings.Cut(name, ":")
	switch {
	case name == allHosts:
		err.Fix = "this network has no hosts, so name devices"
	case strings.ContainsAny(name, ", ") && slices.Contains(known, strings.TrimSpace(strings.Split(name, ",")[0])):
		err.Fix = "write a list as [" + name + "]"
	case slices.Contains(known, owner):
		err.Fix = "a port cannot stand here: name " + owner + ", and test the port in path, filter or ltl"
	}
	r.ok(unknownName{err})
}

// alternatives reads a name, a list of names, or {any-of: NAMES}.
func (r *reader) alternatives(n *yamlfile.Node) []network.Node {
	if n.Kind() != yamlfile.Mapping {
		return r.nodes(n)
	}
	if !r.ok(n.Object("any-of")) || r.entries(n) == nil {
		return nil
	}
	return r.nodes(n.Get("any-of"))
}
