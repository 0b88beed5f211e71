package policyfile_test

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v4"

	"github.com/interlock-net/interlock/plugins/policyfile"
)

func TestSchemaAgreesWithReader(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile("../../schemas/policy.schema.json")
	if err != nil {
		t.Fatal(err)
	}
	topology := campus(t)
	agree := func(text []byte, valid bool) {
		var value any
		if err := yaml.Unmarshal(text, &value); err != nil {
			t.Fatal(err)
		}
		asJSON, err := json.Marshal(value)
		if err != nil {
			t.Fatal(err)
		}
		document, err := jsonschema.UnmarshalJSON(bytes.NewReader(asJSON))
		if err != nil {
			t.Fatal(err)
		}
		_, readErr := policyfile.Parse("p.json", asJSON, topology)
		if schemaErr := schema.Validate(document); (schemaErr == nil) != valid || (readErr == nil) != valid {
			t.Errorf("%s\nvalid: %v\nschema: %v\nreader: %v", text, valid, schemaErr, readErr)
		}
	}
	agree(example(t), true)
	agree([]byte(`{"$schema": "policy.schema.json", "version": 1, "policies": []}`), true)
	agree([]byte("version: 2\npolicies: []"), false)
	agree([]byte("version: 1"), false)
	for keys, valid := range map[string]bool{
		"among: hosts, description: all pairs, on-violation: hold, defer: true": true,
		"from: h1, shares: {h2: 1/3, h3: 66.7%}, tolerance: 0.1":                true,
		"from: h1, to: h2, via: [[a2, a3], {any-of: guests}]":                   true,
		"from: h1, to: h2, header: {subset: {}, superset: {vlan: 1}}":           true,
		"from: h1, to: h2, hops: 3":                                             false,
		"from: h1, to: h2, max-hops: 0":                                         false,
		"from: h1, to: h2, via: []":                                             false,
		"from: h1, to: h2, header: {within: {vlan: 1}}":                         false,
		"from: h1, to: h2, deadline: 1s":                                        false,
		"from: h1, to: h2, on-violation: hold, deadline: 1":                     false,
		"from: h1, to: h2, tolerance: 0.1":                                      false,
		"from: h1, shares: {h2: 2}":                                             false,
		"among: hosts, to: h2":                                                  false,
		"to: h2":                                                                false,
		"kind: fast":                                                            false,
	} {
		agree(onePolicy(keys), valid)
	}
}
