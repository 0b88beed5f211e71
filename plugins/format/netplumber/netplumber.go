// Package netplumber reads the JSON folders that NetPlumber loads, and FaVe's variant of them.
// Importing it registers the format "netplumber".
package netplumber

import (
	"cmp"
	"math"
	"path"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/format/internal/sniff"
)

func init() { format.Register(format.Format{Name: "netplumber", Detect: detect, Read: read}) }

func detect(files *format.Files) bool {
	return sniff.Any(files, func(head []byte) bool {
		return sniff.Mentions(head, `"out_ports"`) && sniff.Mentions(head, `"in_ports"`)
	})
}

// number is a port's number, which is unique in the whole network.
type number uint32

type link struct{ from, to number }

// input is the content of a folder.
type input struct {
	tables []*table
	links  []link
	// length is that of a header, in bytes, and 0 until the first one is read.
	length int
	// The optional files, or nil.
	portMap, mapping, config *yamlfile.Node
	sources, probes          []*terminal
	notes                    []string
}

func read(files *format.Files, _ format.Options) (*format.Document, error) {
	whole := textfile.Pos{File: files.Path()}
	topologies := slices.DeleteFunc(slices.Clone(files.Names()), func(name string) bool { return !strings.EqualFold(path.Base(name), "topology.json") })
	if _, single := files.Single(); single || len(topologies) == 0 {
		return nil, whole.Errorf("NetPlumber's tables need their topology.json").WithFix("give the folder that holds them all")
	}
	if len(topologies) > 1 {
		return nil, whole.Errorf("it holds several networks (%s)", sniff.List(topologies)).WithFix("give the folder of one")
	}
	in := &input{}
	var policies []*yamlfile.Node
	for _, name := range files.Names() {
		if path.Dir(name) != path.Dir(topologies[0]) || sniff.Extension(name) != ".json" {
			continue
		}
		text, err := files.Read(name)
		if err != nil {
			return nil, err
		}
		root, err := yamlfile.Parse(files.Pos(name, 0).File, text)
		if err != nil {
			return nil, err
		}
		switch base := strings.ToLower(path.Base(name)); {
		case base == "topology.json":
			err = in.readLinks(root)
		case base == "port_map.json":
			in.portMap = root
		case base == "mapping.json":
			in.mapping = root
		case base == "config.json":
			in.config = root
		case root.Get("commands") != nil:
			policies = append(policies, root)
		case root.Get("rules") != nil || strings.HasSuffix(base, ".rules.json") || strings.HasSuffix(base, ".tf.json"):
			err = in.readTable(path.Base(name), root)
		}
		if err != nil {
			return nil, err
		}
	}
	if len(policies) > 1 {
		return nil, policies[1].Errorf("%s is a policy file too", policies[0].File).WithFix("keep one of them in the folder")
	}
	for _, policy := range policies {
		if err := in.readPolicy(policy); err != nil {
			return nil, err
		}
	}
	if len(in.tables) == 0 {
		return nil, whole.Errorf("there is no table beside topology.json")
	}
	slices.SortFunc(in.tables, func(a, b *table) int { return cmp.Compare(a.id, b.id) })
	return build(in)
}

func (in *input) readLinks(root *yamlfile.Node) error {
	list, err := root.Require("topology")
	if err != nil {
		return err
	}
	items, err := list.Items()
	if err != nil {
		return err
	}
	for _, item := range items {
		if err := in.readLink(item, "src", "dst"); err != nil {
			return err
		}
	}
	return nil
}

func (in *input) readLink(item *yamlfile.Node, fromKey, toKey string) error {
	from, err := requireNumber(item, fromKey)
	to, toErr := requireNumber(item, toKey)
	in.links = append(in.links, link{from, to})
	return cmp.Or(err, toErr)
}

func requireNumber(parent *yamlfile.Node, key string) (number, error) {
	value, err := parent.Require(key)
	if err != nil {
		return 0, err
	}
	n, err := value.Uint(math.MaxUint32)
	return number(n), err
}

// readNumbers reads a list of ports, which must be there even if it is empty, and sorts it.
func readNumbers(parent *yamlfile.Node, key string) ([]number, error) {
	if parent.Get(key) == nil {
		return nil, parent.Errorf("%q is missing", key).WithFix("write [] for no ports")
	}
	items, err := parent.Get(key).Items()
	if err != nil {
		return nil, err
	}
	numbers := make([]number, len(items))
	for i, item := range items {
		n, err := item.Uint(math.MaxUint32)
		if err != nil {
			return nil, err
		}
		numbers[i] = number(n)
	}
	slices.Sort(numbers)
	return slices.Compact(numbers), nil
}

func lowerText(n *yamlfile.Node) string {
	if n.Kind() != yamlfile.Scalar {
		return ""
	}
	text, _ := n.Text() // a scalar always has text
	return strings.ToLower(strings.TrimSpace(text))
}
