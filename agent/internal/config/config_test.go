package config_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/agent/internal/config"
	"github.com/interlock-net/interlock/internal/textfile"
)

const (
	head = "version: 1\nnetwork: n.yaml\n"
	s1   = "devices:\n  s1: {listen: 9551, target: '[::1]:50051', profile: basic}\n"
)

func TestDefaults(t *testing.T) {
	c, err := config.Parse(filepath.Join("etc", "agent.yaml"), []byte(head+s1+"  s2: {listen: ':9551', target: '[::1]:50051', device-id: 0, profile: onos-basic}"))
	if err != nil {
		t.Fatal(err)
	}
	if c.Network != filepath.Join("etc", "n.yaml") || c.Policy != "" || c.Observe || c.PassUndecided ||
		c.Drain != 50*time.Millisecond || c.MaxWait != 2100*time.Millisecond || c.Timeout != 10*time.Second {
		t.Errorf("got %+v", c)
	}
	if e := c.Endpoints[0]; len(c.Endpoints) != 1 || e.Listen != "127.0.0.1:9551" || e.Devices[0].ID != 1 || e.Devices[1].ID != 0 || e.TargetTLS != nil {
		t.Errorf("got %+v", e)
	}
}

var faults = map[string]string{
	"network: n.yaml\n" + s1:               `"version" is missing`,
	"version: 2\nnetwork: n.yaml\n" + s1:   "agent.yaml:1: the version is",
	"version: 1\n" + s1:                    `"network" is missing`,
	"version: 1\nnetwork: ' '\n" + s1:      "agent.yaml:2: the name of the network file is empty",
	head:                                   `"devices" is missing`,
	head + "devices: {}":                   "no device",
	head + "devices: {s1: }":               "needs listen, target and profile",
	head + "polcy: p.yaml\n" + s1:          `agent.yaml:3: unknown key "polcy": did you mean "policy"?`,
	head + "policy:\n" + s1:                `agent.yaml:3: "policy" has no value`,
	head + "mode: observer\n" + s1:         `did you mean "observe"?`,
	head + "repair: {solver: cbcc}\n" + s1: "agent.yaml:3",
	head + "repair: {deadline: 0s}\n" + s1: "agent.yaml:3: deadline",
	head + "undecided: maybe\n" + s1:       "reject, pass",
	head + "drain: 5\n" + s1:               "agent.yaml:3: expected a time",
	head + "timeout: 0s\n" + s1:            "agent.yaml:3: timeout",
	head + "max-wait: 2h\n" + s1:           "agent.yaml:3: max-wait",
	head + "devices: {s1: {listen: 1, target: 1, profile: basic}}":                              "to itself",
	head + "devices: {s1: {listen: '0.0.0.0:1', target: 'localhost:1', profile: basic}}":        "to itself",
	head + "devices: {s1: {listen: 1, target: 'http://x:2', profile: basic}}":                   "is not an address",
	head + "devices: {s1: {listen: 70000, target: 2, profile: basic}}":                          "is not an address",
	head + "devices: {s1: {listen: 1, target: 2, profile: basik}}":                              `did you mean "basic"?`,
	head + "devices: {s1: {listen: 1, target: 2, profile: none.yaml}}":                          "none.yaml",
	head + "devices: {s1: {listen: 1, target: 2, profile: basic, target-tls: {cert: c}}}":       "cert and key go together",
	head + "devices: {s1: {listen: 1, target: 2, profile: basic, target-tls: {ca: config.go}}}": "no PEM certificate",
	head + "devices: {s1: {listen: 1, target: 2, profile: basic, listen-tls: }}":                `"listen-tls" has no value`,
	head + s1 + "  s2: {listen: 9551, target: 2, profile: basic}":                               "different targets",
	head + s1 + "  s2: {listen: 1, target: 9551, profile: basic}":                               "the other's listen address",
	head + s1 + "  s2: {listen: 1, target: '[::1]:50051', profile: basic}":                      "same listen address",
	head + s1 + "  s2: {listen: 9551, target: '[::1]:50051', profile: basic}":                   "agent.yaml:5: s1 and s2 are both device 1",
	head + s1 + "  s2: {listen: 9551, target: '[::1]:50051', profile: basic, target-tls: {}}":   "TLS settings",
	head + s1 + "  s1: {listen: 1, target: 2, profile: basic}":                                  "agent.yaml:5",
}

func TestFaultsAreNamed(t *testing.T) {
	for text, want := range faults {
		if _, err := config.Parse("agent.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	example, err := os.ReadFile("../../../examples/agent/agent.yaml")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(example))
	for text := range faults {
		f.Add(text)
	}
	path := filepath.Join(f.TempDir(), "agent.yaml")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.ContainsAny(text, `/\`) && text != string(example) {
			return // it could name a file outside the test's folder
		}
		c, err := config.Parse(path, []byte(text))
		if _, placed := errors.AsType[*textfile.Error](err); err != nil && !placed || err == nil && len(c.Endpoints) == 0 {
			t.Errorf("got %+v, %v", c, err)
		}
	})
}
