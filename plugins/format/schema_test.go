package format_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/format"
)

func loadSchema(t *testing.T) *jsonschema.Schema {
	t.Helper()
	schema, err := jsonschema.NewCompiler().Compile("../../schemas/network.schema.json")
	if err != nil {
		t.Fatal(err)
	}
	return schema
}

// plain turns a node into what a schema validates, as an editor would.
func plain(n *yamlfile.Node) any {
	switch n.Kind() {
	case yamlfile.List:
		items := []any{}
		for _, item := range n.OneOrMore() {
			items = append(items, plain(item))
		}
		return items
	case yamlfile.Mapping:
		members := map[string]any{}
		entries, _ := n.Entries()
		for _, e := range entries {
			members[e.Name] = plain(e.Value)
		}
		return members
	case yamlfile.Scalar:
		text, _ := n.Text()
		var typed any
		if json.Unmarshal([]byte(text), &typed) == nil {
			return typed
		}
		return text
	default:
		return nil
	}
}

func validate(t *testing.T, schema *jsonschema.Schema, text string) error {
	t.Helper()
	if value, err := jsonschema.UnmarshalJSON(strings.NewReader(text)); err == nil {
		return schema.Validate(value)
	}
	root, err := yamlfile.Parse("net.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return schema.Validate(plain(root))
}

// examples returns the example networks, and the whole files that the manual shows.
func examples(t testing.TB) (texts []string) {
	t.Helper()
	paths, _ := filepath.Glob("../../examples/networks/*.yaml")
	for _, path := range append(paths, "../../docs/network-files.md") {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		if filepath.Ext(path) == ".yaml" {
			texts = append(texts, string(data))
		}
		for _, block := range regexp.MustCompile("(?s)```yaml\n(version:.*?)```").FindAllStringSubmatch(string(data), -1) {
			texts = append(texts, block[1])
		}
	}
	if len(texts) < 5 {
		t.Fatalf("only %d examples were found", len(texts))
	}
	return texts
}

func TestExamplesFitTheSchemaAndSurviveWriting(t *testing.T) {
	schema := loadSchema(t)
	for _, example := range examples(t) {
		doc := parse(t, example)
		asYAML, asJSON := written(t, doc, format.YAML), written(t, doc, format.JSON)
		for _, text := range []string{example, asYAML, asJSON} {
			if err := validate(t, schema, text); err != nil {
				t.Errorf("%v\n%s", err, text)
			}
		}
		if a, b := written(t, parse(t, asYAML), format.YAML), written(t, parse(t, asJSON), format.YAML); a != b {
			t.Errorf("from YAML:\n%s\nfrom JSON:\n%s", a, b)
		}
	}
}

func TestSchemaAndReaderRefuseAlike(t *testing.T) {
	schema := loadSchema(t)
	for _, text := range []string{
		"devices: {s1: {}}",
		"version: 2\ndevices: {s1: {}}",
		"version: 1\ndevices: {s1: {rule: []}}",
		"version: 1\ndevices: {s1: {rules: [], tables: [{name: t}]}}",
		"version: 1\ndevices: {s1: {}}\nlinks: [{endpoints: [s1]}]",
		"version: 1\ndevices: {s1: {}}\nupdates: [{insert: {out: 1}}]",
		withRule("{match: {vlan: 1}}"),
		withRule("{out: 1, drop: true}"),
		withRule("{out: []}"),
		withRule("{out: 1, weight: 2}"),
		withRule("{out: {1: 0}}"),
		withRule("{all: [{out: 1, watch: 1}]}"),
		withRule("{out: 1, priority: high}"),
	} {
		if _, err := format.Parse("net.yaml", []byte(text), format.Options{}); err == nil {
			t.Errorf("the reader accepts:\n%s", text)
		}
		if validate(t, schema, text) == nil {
			t.Errorf("the schema accepts:\n%s", text)
		}
	}
}
