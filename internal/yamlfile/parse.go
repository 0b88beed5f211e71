// Package yamlfile reads YAML and JSON strictly, and keeps the line of every value for errors.
//
// Walk the [Node] that [Load] or [Parse] returns, or fill a struct with [Node.Decode].
// Every error is a [*textfile.Error].
package yamlfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/interlock-net/interlock/internal/textfile"
)

const (
	// MaxSize limits a document, in bytes.
	MaxSize = 64 << 20
	// MaxDepth limits how deeply lists and mappings nest.
	MaxDepth = 64
	// MaxValues limits the keys and values of a document.
	MaxValues = 10_000_000
	// MaxAliased limits how many bytes aliases may stand for in all, counting one more for each value.
	MaxAliased = 16 << 20
)

// Load reads a YAML or JSON file.
func Load(path string) (*Node, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse reads YAML or JSON, saved in any way that [textfile.Decode] knows. The name is for errors.
func Parse(name string, data []byte) (*Node, error) {
	text, err := textfile.Decode(name, data)
	if err != nil {
		return nil, err
	}
	whole := textfile.Pos{File: name}
	if len(text) > MaxSize {
		return nil, whole.Errorf("too large: the limit for YAML and JSON is %d MiB", MaxSize>>20)
	}
	if estimateValues(text) > MaxValues {
		return nil, whole.Errorf("too many values: the limit is %d", MaxValues)
	}
	if json.Valid(text) {
		return parseJSON(name, text)
	}
	root, err := parseYAML(name, text)
	if err != nil {
		return nil, err
	}
	return (&converter{file: name, anchored: map[*yaml.Node]*expansion{}}).convert(root, 0)
}

// estimateValues counts the marks that announce a value, so that a flood is refused before it fills memory.
func estimateValues(text []byte) int {
	n := 0
	for _, mark := range []string{",", "[", "{", "\n", "- ", ": ", `":`} {
		n += bytes.Count(text, []byte(mark))
	}
	return n
}

var errTooDeep = errors.New("too deep")

func tooDeep(at textfile.Pos) error {
	return at.Errorf("nested too deeply: the limit is %d levels", MaxDepth)
}

// limits stops the parser early. Aliases are measured later, as the parser does not expand them.
type limits struct{}

func (limits) CheckAlias(int, int) error { return nil }

func (limits) CheckDepth(depth int, _ *yaml.DepthContext) error {
	if depth > MaxDepth {
		return errTooDeep
	}
	return nil
}

func parseYAML(name string, text []byte) (*yaml.Node, error) {
	loader, err := yaml.NewLoader(bytes.NewReader(text), yaml.WithPlugin(limits{}))
	if err != nil {
		return nil, textfile.Pos{File: name}.Wrap(err)
	}
	var root *yaml.Node
	for {
		var document yaml.Node
		switch err := loader.Load(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, textfile.Pos{File: name}.Errorf("the file is empty")
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, explain(name, text, err)
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			return nil, textfile.Pos{File: name, Line: document.Line}.Errorf("a second document starts here").
				WithFix("remove the --- and merge the two")
		default:
			root = document.Content[0]
		}
	}
}

const quoted = yaml.SingleQuotedStyle | yaml.DoubleQuotedStyle

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// expansion is an anchored value, and what an alias of it costs.
type expansion struct {
	node         *Node
	size, height int
}

type converter struct {
	file string
	// anchored has a nil entry for a value that is still being converted.
	anchored map[*yaml.Node]*expansion
	// size counts all that has been converted, and aliased the part of it that came by alias.
	size, aliased int
	deepest       int
}

func (c *converter) convert(source *yaml.Node, depth int) (*Node, error) {
	at := textfile.Pos{File: c.file, Line: source.Line}
	if source.Kind == yaml.AliasNode {
		return c.expand(source, at, depth)
	}
	if depth > MaxDepth {
		return nil, tooDeep(at)
	}
	if source.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(source.ShortTag(), "!!") {
		return nil, at.Errorf("%s is read as a YAML tag", source.Tag).WithFix("put the whole value in quotes")
	}
	if source.Anchor == "" {
		return c.build(source, at, depth)
	}
	c.anchored[source] = nil
	size, deepest := c.size, c.deepest
	c.deepest = depth
	n, err := c.build(source, at, depth)
	c.anchored[source] = &expansion{n, c.size - size, c.deepest - depth}
	c.deepest = max(c.deepest, deepest)
	return n, err
}

func (c *converter) expand(alias *yaml.Node, at textfile.Pos, depth int) (*Node, error) {
	target := c.anchored[alias.Alias]
	if target == nil {
		return nil, at.Errorf("the alias *%s is inside the value that it stands for", alias.Value)
	}
	c.size += target.size
	if c.aliased += target.size; c.aliased > MaxAliased {
		return nil, at.Errorf("aliases expand to too much: the limit is %d MiB", MaxAliased>>20)
	}
	if c.deepest = max(c.deepest, depth+target.height); c.deepest > MaxDepth {
		return nil, tooDeep(at)
	}
	return target.node, nil
}

func (c *converter) build(source *yaml.Node, at textfile.Pos, depth int) (*Node, error) {
	c.size += 1 + len(source.Value)
	c.deepest = max(c.deepest, depth)
	n := &Node{Pos: at, text: source.Value, kind: Scalar, merges: source.Value == "<<" && source.Style&quoted == 0, children: make([]*Node, len(source.Content))}
	for i, child := range source.Content {
		var err error
		if n.children[i], err = c.convert(child, depth+1); err != nil {
			return nil, err
		}
		source.Content[i] = nil // lets the parser's much larger tree go as ours grows
	}
	switch {
	case source.Kind == yaml.SequenceNode:
		n.kind = List
	case source.Kind == yaml.MappingNode:
		n.kind = Mapping
		if err := n.checkKeys(); err != nil {
			return nil, err
		}
		return n, n.merge()
	case isNull(source):
		n.kind = Null
	}
	return n, nil
}

// merge replaces YAML's "<<" key by the entries that it brings in. The mapping's own keys win.
func (n *Node) merge() error {
	for i := 0; i < len(n.children); i += 2 {
		if !n.children[i].merges {
			continue
		}
		sources := n.children[i+1].OneOrMore()
		n.children = append(n.children[:i], n.children[i+2:]...)
		have := map[string]bool{}
		for j := 0; j < len(n.children); j += 2 {
			have[n.children[j].text] = true
		}
		for _, source := range sources {
			entries, err := source.Entries()
			if err != nil {
				return err
			}
			for _, e := range entries {
				if !have[e.Name] {
					have[e.Name] = true
					n.children = append(n.children, e.Key, e.Value)
				}
			}
		}
		break
	}
	return nil
}

func (n *Node) checkKeys() error {
	seen := map[string]*Node{}
	for i := 0; i < len(n.children); i += 2 {
		key := n.children[i]
		if key.kind == List || key.kind == Mapping {
			return key.Errorf("a key must be a name, not %s", key.describe())
		}
		if first := seen[key.text]; first != nil {
			return Duplicate(key, first)
		}
		seen[key.text] = key
	}
	return nil
}

// Duplicate returns the error for a key or a name that repeats an earlier one.
func Duplicate(again, first *Node) error {
	return again.Errorf("duplicate %q: it is already on line %d", again.text, first.Line).WithFix("rename or remove one of them")
}
