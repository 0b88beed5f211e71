package suggest

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// maxInline is the longest list of nodes that is repeated and not given a name.
const maxInline = 4

// File is a policy file.
type File struct {
	Version  int                 `json:"version"`
	Groups   map[string][]string `json:"groups,omitempty"`
	Policies []entry             `json:"policies"`
}

type entry struct {
	Name  string              `json:"name"`
	Kind  string              `json:"kind,omitempty"`
	Among []string            `json:"among,omitempty"`
	From  []string            `json:"from,omitempty"`
	To    []string            `json:"to,omitempty"`
	Match map[string][]string `json:"match,omitempty"`
	Paths *int                `json:"paths,omitempty"`
}

var statedKinds = map[policy.Kind]string{policy.LoopFree: "loop-free", policy.BlackHoleFree: "black-hole-free", policy.Exists: "exists"}

// NewFile writes suggestions out, with groups for long lists of nodes.
func NewFile(t *network.Topology, suggestions []Suggestion) *File {
	f := &File{Version: 1, Groups: map[string][]string{}, Policies: []entry{}}
	names := newNamer(t, f.Groups)
	for _, s := range suggestions {
		e := entry{Name: s.Name, Kind: statedKinds[s.Kind], From: names.of(s.From), To: names.of(s.To)}
		if slices.Equal(s.From, s.To) {
			e.Among, e.From, e.To = e.From, nil, nil
		}
		if s.Kind == policy.Isolate {
			e.Paths = new(0)
		}
		for _, prefix := range s.Destinations {
			e.Match = map[string][]string{"ip.dst": append(e.Match["ip.dst"], prefix.String())}
		}
		f.Policies = append(f.Policies, e)
	}
	return f
}

type namer struct {
	topology *network.Topology
	groups   map[string][]string
	// known gives the group of a list of nodes.
	known map[string]string
	count int
}

func newNamer(t *network.Topology, groups map[string][]string) *namer {
	n := &namer{topology: t, groups: groups, known: map[string]string{}}
	for name, host := range map[string]bool{"hosts": true, "devices": false} {
		var members []network.Node
		for node := range network.Node(t.Nodes()) {
			if t.Node(node).Host == host {
				members = append(members, node)
			}
		}
		if _, taken := t.FindNode(name); !taken && len(members) > 1 {
			n.known[fmt.Sprint(members)] = name
		}
	}
	return n
}

func (n *namer) of(nodes []network.Node) []string {
	key := fmt.Sprint(nodes)
	if group, ok := n.known[key]; ok {
		return []string{group}
	}
	var names []string
	for _, node := range nodes {
		names = append(names, n.topology.Node(node).Name)
	}
	if len(names) <= maxInline {
		return names
	}
	for taken := true; taken; _, taken = n.topology.FindNode(n.known[key]) {
		n.count++
		n.known[key] = fmt.Sprintf("group-%d", n.count)
	}
	n.groups[n.known[key]] = names
	return []string{n.known[key]}
}

// WriteJSON writes the file as JSON.
func (f *File) WriteJSON(out io.Writer) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(f)
}

// WriteYAML writes the file as YAML, with a line for each group and policy.
func (f *File) WriteYAML(out io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "# What holds in the network today. Keep what you mean to keep true.\nversion: %d\n", f.Version)
	if len(f.Groups) > 0 {
		text.WriteString("groups:\n")
	}
	for _, name := range slices.Sorted(maps.Keys(f.Groups)) {
		fmt.Fprintf(&text, "  %s: %s\n", name, oneOrMore(f.Groups[name]))
	}
	if text.WriteString("policies:"); len(f.Policies) == 0 {
		text.WriteString(" []")
	}
	for _, e := range f.Policies {
		fmt.Fprintf(&text, "\n  - {%s}", strings.Join(e.pairs(), ", "))
	}
	_, err := io.WriteString(out, text.String()+"\n")
	return err
}

func (e entry) pairs() []string {
	pairs := []string{"name: " + e.Name}
	if e.Kind != "" {
		pairs = append(pairs, "kind: "+e.Kind)
	}
	for i, names := range [][]string{e.Among, e.From, e.To} {
		if len(names) > 0 {
			pairs = append(pairs, [...]string{"among: ", "from: ", "to: "}[i]+oneOrMore(names))
		}
	}
	for field, values := range e.Match {
		pairs = append(pairs, "match: {"+field+": "+oneOrMore(values)+"}")
	}
	if e.Paths != nil {
		pairs = append(pairs, "paths: 0")
	}
	return pairs
}

var (
	plain   = regexp.MustCompile(`^([A-Za-z_][\w./-]*|[\d.]+/\d+)$`)
	special = regexp.MustCompile(`^(?i:null|true|false|yes|no|on|off|y|n)$`)
)

func oneOrMore(texts []string) string {
	quoted := slices.Clone(texts)
	for i, text := range texts {
		if !plain.MatchString(text) || special.MatchString(text) {
			quoted[i] = strconv.Quote(text)
		}
	}
	if len(quoted) == 1 {
		return quoted[0]
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}
