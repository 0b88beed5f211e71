package config_test

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v4"

	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/p4/profile"
)

const root = "../../../"

var yamlBlock = regexp.MustCompile("(?s)```yaml\n(.*?)```")

// The examples, those in the manual included, must satisfy both the schema and the reader. A stray key must fail both.
func TestSchemasAgreeWithTheReaders(t *testing.T) {
	for _, c := range []struct {
		schema string
		files  []string
		read   func([]byte) error
	}{
		{"agent", []string{"examples/agent/agent.yaml", "docs/agent.md", "docs/linux.md", "docs/bgp.md", "examples/bgp/agent.yaml"}, func(data []byte) error {
			_, err := config.Parse("agent.yaml", data)
			return err
		}},
		{"profile", []string{"examples/agent/tunnel-profile.yaml", "p4/profile/shipped/basic.yaml", "p4/profile/shipped/onos-basic.yaml", "docs/profiles.md"}, func(data []byte) error {
			_, err := profile.Parse("profile.yaml", data)
			return err
		}},
	} {
		schema, err := jsonschema.NewCompiler().Compile(root + "schemas/" + c.schema + ".schema.json")
		if err != nil {
			t.Fatal(err)
		}
		for _, file := range c.files {
			data, err := os.ReadFile(root + file)
			if err != nil {
				t.Fatal(err)
			}
			if filepath.Ext(file) == ".md" {
				data = yamlBlock.FindSubmatch(data)[1]
			}
			for _, stray := range []string{"", "stray: 1\n"} {
				var value any
				text := []byte(string(data) + stray)
				if err := yaml.Unmarshal(text, &value); err != nil {
					t.Fatal(err)
				}
				if schemaErr, readErr := schema.Validate(value), c.read(text); (schemaErr == nil) != (stray == "") || (readErr == nil) != (stray == "") {
					t.Errorf("%s with %q: the schema says %v, and the reader %v", file, stray, schemaErr, readErr)
				}
			}
		}
	}
}
