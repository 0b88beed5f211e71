package format

import (
	"regexp"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/matchyaml"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// version is that of the network files that this package reads and writes.
const version = 1

// sniffed is how much of a file is searched for the keys that mark a network file.
const sniffed = 64 << 10

var (
	versionKey = regexp.MustCompile(`(?im)(^|[{,]\s*)["']?version["']?\s*:\s*["']?\d+["']?\s*($|[,}#])`)
	nodesKey   = regexp.MustCompile(`(?im)(^|[{,]\s*)["']?(devices|hosts)["']?\s*:`)

	notations = []string{packet.Number: "number", packet.Address: "address", packet.MAC: "mac", packet.Protocol: "protocol", packet.EtherType: "ethertype"}
)

func head(files *Files) []byte {
	name, single := files.Single()
	if !single {
		return nil
	}
	text, err := files.Read(name)
	if err != nil {
		return nil
	}
	return text[:min(len(text), sniffed)]
}

func isNative(files *Files) bool {
	text := head(files)
	return versionKey.Match(text) && nodesKey.Match(text)
}

// mayBeNative accepts a file that no format claims, so that its faults are named by line.
func mayBeNative(files *Files) bool {
	name, single := files.Single()
	text := head(files)
	return single && (hasExtension(name, ".yaml", ".yml", ".json") || versionKey.Match(text) || nodesKey.Match(text))
}

// reader builds a document from a network file.
type reader struct {
	*Document
	// declared holds the key that names each node.
	declared []*yamlfile.Node
	// foldedNodes and foldedPorts find names in another letter case. An entry of -1 leaves doubt.
	foldedNodes map[string]network.Node
	foldedPorts map[foldedPort]network.Port
	// installed holds the rules so far, as the updates leave them.
	installed map[ruleKey]installedRule
	forwards  map[network.Port]*network.Action
	expanded  int
}

func readNative(files *Files, _ Options) (*Document, error) {
	name, single := files.Single()
	if !single {
		return nil, textfile.Pos{File: files.Path()}.Errorf("a network in the %s format is one file", Native)
	}
	text, err := files.Read(name)
	if err != nil {
		return nil, err
	}
	root, err := yamlfile.Parse(files.Pos(name, 0).File, text)
	if err != nil {
		return nil, err
	}
	r := &reader{
		Document:    &Document{Network: network.Network{Topology: network.NewTopology()}},
		foldedNodes: map[string]network.Node{},
		foldedPorts: map[foldedPort]network.Port{},
		installed:   map[ruleKey]installedRule{},
		forwards:    map[network.Port]*network.Action{},
	}
	for _, step := range []func(*yamlfile.Node) error{r.header, r.fields, r.nodes, r.links, r.rules, r.updates, r.spareTag} {
		if err := step(root); err != nil {
			return nil, err
		}
	}
	return r.Document, nil
}

func (r *reader) header(root *yamlfile.Node) (err error) {
	if root.Get("policies") != nil && root.Get("devices") == nil {
		return root.Errorf("this is a policy file, not a network").WithFix("give it with --policy")
	}
	if err := root.Object("version", "no-hairpin", "spare-tag", "fields", "hosts", "devices", "links", "updates", "$schema"); err != nil {
		return err
	}
	if err := root.Version(version); err != nil {
		return err
	}
	r.NoHairpin, err = root.Get("no-hairpin").Bool()
	return err
}

func (r *reader) fields(root *yamlfile.Node) error {
	entries, err := root.Get("fields").Entries()
	if err != nil {
		return err
	}
	var stacks []yamlfile.Entry
	for _, e := range entries {
		stack, err := r.declareField(e)
		if err != nil {
			return err
		}
		if stack {
			stacks = append(stacks, e)
		}
	}
	for _, e := range stacks {
		if _, err := r.stack(e.Key); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) declareField(e yamlfile.Entry) (stack bool, err error) {
	var declared struct {
		Width    uint8          `yaml:"width"`
		Notation *yamlfile.Node `yaml:"notation"`
		Scratch  bool           `yaml:"scratch"`
		Stack    bool           `yaml:"stack"`
	}
	if err := e.Value.Decode(&declared); err != nil {
		return false, err
	}
	spec := packet.Spec{Name: e.Name}
	if f, ok := r.Fields.Lookup(e.Name); ok && r.Fields.Spec(f).Name == e.Name {
		spec = r.Fields.Spec(f)
	}
	spec.Scratch = declared.Scratch
	if declared.Notation != nil {
		i, err := declared.Notation.Choice("notation", notations...)
		if err != nil {
			return false, err
		}
		spec.Notation = packet.Notation(i)
		spec.Width = [...]int{packet.Number: spec.Width, packet.Address: packet.MaxWidth, packet.MAC: 48, packet.Protocol: 8, packet.EtherType: 16}[i]
	}
	if declared.Width != 0 {
		spec.Width = int(declared.Width)
	}
	if spec.Width == 0 {
		return false, e.Key.Errorf("the field %s has no width", e.Name).WithFix("give it in bits, as in {width: 16}")
	}
	_, err = r.Fields.Add(spec)
	return declared.Stack, e.Key.Wrap(err)
}

// stack returns a field that can be pushed and popped.
func (r *reader) stack(n *yamlfile.Node) (packet.Field, error) {
	f, err := r.field(n)
	if err != nil {
		return 0, err
	}
	return f, n.Wrap(r.Fields.MakeStack(f))
}

func (r *reader) field(n *yamlfile.Node) (packet.Field, error) {
	if name, err := n.Text(); err == nil {
		r.declareInner(name)
	}
	return matchyaml.Field(r.Fields, n)
}

// declareInner lets a rule name mpls.2 before any rule has pushed mpls.
func (r *reader) declareInner(name string) {
	outer := strings.TrimRight(name, "234")
	if _, known := r.Fields.Lookup(name); known || len(outer) != len(name)-1 || !strings.HasSuffix(outer, ".") {
		return
	}
	if f, ok := r.Fields.Lookup(strings.TrimSuffix(outer, ".")); ok {
		_ = r.Fields.MakeStack(f) // if it fails, the name is reported as unknown
	}
}

func (r *reader) spareTag(root *yamlfile.Node) error {
	n := root.Get("spare-tag")
	if n.Kind() == yamlfile.Null {
		return nil
	}
	f, err := r.field(n)
	if err != nil {
		return err
	}
	if spec := r.Fields.Spec(f); spec.Scratch || f == packet.EthType || spec.Notation == packet.Address {
		return n.Errorf("%s cannot carry a tag from one device to the next", spec.Name).WithFix("choose a field such as vlan or ip.dscp")
	}
	r.SpareTag = &f
	return nil
}
