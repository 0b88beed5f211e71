// Package policyfile reads policy files, in YAML or JSON. docs/policies.md describes them.
package policyfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

const (
	version     = 1
	maxPolicies = 100_000
	// maxFaults is how many faults are gathered before reading stops.
	maxFaults = 100
)

// ErrUnknownName marks a fault that is a node, group, port, table or field that the network does not have.
var ErrUnknownName = errors.New("unknown name")

// File is what could be read of a policy file.
type File struct {
	// Policies leaves out those with faults.
	Policies []policy.Policy
	// Lines gives the line of each policy, by name.
	Lines map[string]int
	// Faults each name the file, the line, the cause and, where one is likely, the fix.
	Faults []error
}

// Load reads the policies of a file for a network. Any fault is an error.
func Load(path string, t *network.Topology) ([]policy.Policy, error) {
	data, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, data, t)
}

// Parse is [Load] for a file in memory. The name is for errors.
func Parse(name string, data []byte, t *network.Topology) ([]policy.Policy, error) {
	file, err := Inspect(name, data, t)
	switch {
	case err != nil:
		return nil, err
	case len(file.Faults) > 0:
		return nil, file.Faults[0]
	}
	return file.Policies, nil
}

// Inspect is like [Parse], but reads on after a fault in a group or a policy.
// It fails only if the data is not a policy file at all.
func Inspect(name string, data []byte, t *network.Topology) (*File, error) {
	root, err := yamlfile.Parse(name, data)
	if err != nil {
		return nil, err
	}
	items, err := policyItems(root)
	if err != nil {
		return nil, err
	}
	r := &reader{File: File{Lines: map[string]int{}}, topology: t}
	r.readGroups(root.Get("groups"))
	for i, item := range items {
		if len(r.Faults) >= maxFaults || r.members > maxMembers || len(r.Policies) > maxPolicies {
			break
		}
		r.readPolicy(item, i+1)
	}
	return &r.File, nil
}

func policyItems(root *yamlfile.Node) ([]*yamlfile.Node, error) {
	switch {
	case root.Kind() == yamlfile.List:
		return nil, root.Errorf("a policy file is not a bare list").WithFix(`start with "version: 1" and put the list under "policies:"`)
	case root.Get("policies") == nil && root.Get("devices") != nil:
		return nil, root.Errorf("this is a network file, not a policy file")
	}
	if err := root.Object("version", "groups", "policies", "$schema"); err != nil {
		return nil, err
	}
	if err := root.Version(version); err != nil {
		return nil, err
	}
	// A file that was cut short must not pass for one that asks for nothing.
	if root.Get("policies").Kind() == yamlfile.Null {
		return nil, root.Errorf(`"policies" is missing or has no value`).WithFix(`write "policies: []" to check nothing`)
	}
	return root.Get("policies").Items()
}

// reader gathers faults and goes on, so its methods return zero values in place of errors.
type reader struct {
	File
	topology *network.Topology
	groups   map[string][]network.Node
	// definitions holds the groups that are not yet resolved, and nil for those being resolved.
	definitions map[string]*yamlfile.Node
	// spoilt holds the groups with faults, and failures counts faults and uses of those groups.
	spoilt   map[string]bool
	failures int
	// members counts the nodes that all the names so far have stood for, and depth the groups being resolved.
	members, depth int
}

// ok records err, unless it is nil.
func (r *reader) ok(err error) bool {
	if err != nil {
		r.failures++
		if len(r.Faults) < maxFaults {
			r.Faults = append(r.Faults, err)
		}
	}
	return err == nil
}

func (r *reader) refuse(at *yamlfile.Node, cause, fix string) {
	r.ok(at.Errorf("%s", cause).WithFix("%s", fix))
}

func (r *reader) text(n *yamlfile.Node) (string, bool) {
	text, err := n.Text()
	return text, r.ok(err)
}

func (r *reader) integer(n *yamlfile.Node, lo, hi int) int {
	i, err := n.Int(int64(lo), int64(hi))
	r.ok(err)
	return int(i)
}

func (r *reader) boolean(n *yamlfile.Node) bool {
	b, err := n.Bool()
	r.ok(err)
	return b
}

func (r *reader) choice(n *yamlfile.Node, what string, choices ...string) int {
	i, err := n.Choice(what, choices...)
	r.ok(err)
	return i
}

// entries refuses an empty mapping and keys without values, which would silently ask for less than was meant.
func (r *reader) entries(n *yamlfile.Node) []yamlfile.Entry {
	entries, err := n.Entries()
	if r.ok(err) && len(entries) == 0 {
		r.refuse(n, "this is empty", "fill it in or leave it out")
	}
	for _, e := range entries {
		if e.Value.Kind() == yamlfile.Null {
			r.refuse(e.Key, fmt.Sprintf("%q has no value", e.Name), "give one, or leave the key out")
			return nil
		}
	}
	return entries
}

func (r *reader) name(n *yamlfile.Node, position int) string {
	if n.Get("name") == nil {
		return fmt.Sprintf("policy-%d", position)
	}
	const maxName = 200
	name, ok := r.text(n.Get("name"))
	name = strings.TrimSpace(name)
	if ok && (name == "" || len(name) > maxName || strings.ContainsFunc(name, unicode.IsControl)) {
		r.refuse(n.Get("name"), fmt.Sprintf("%q cannot name a policy", name), fmt.Sprintf("use one line of 1 to %d characters", maxName))
	}
	return name
}

func (r *reader) add(at *yamlfile.Node, p policy.Policy) {
	if line, taken := r.Lines[p.Name]; taken {
		r.refuse(at, fmt.Sprintf("duplicate policy name %q: it is also on line %d", p.Name, line), "rename one of them")
		return
	}
	r.Policies, r.Lines[p.Name] = append(r.Policies, p), at.Line
	if len(r.Policies) == maxPolicies+1 {
		r.refuse(at, fmt.Sprintf("too many policies: the limit is %d", maxPolicies), "use groups")
	}
}

// unknownName is a placed error that is also [ErrUnknownName].
type unknownName struct{ error }

func (e unknownName) Unwrap() []error { return []error{e.error, ErrUnknownName} }
