package policyfile_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

const examples = "../../examples/policies/"

func campus(tb testing.TB) *network.Topology {
	doc, err := format.Load(examples+"campus.yaml", format.Options{})
	if err != nil {
		tb.Fatal(err)
	}
	return doc.Topology
}

func example(tb testing.TB) []byte {
	data, err := os.ReadFile(examples + "policy.yaml")
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

// onePolicy returns a file whose only policy is on line 4.
func onePolicy(keys string) []byte {
	return []byte("version: 1\ngroups: {all: [guests, h2, h1], guests: [h1, h4]}\npolicies:\n  - {" + keys + "}\n")
}

func TestPolicies(t *testing.T) {
	topology := campus(t)
	nodes := func(names string) (nodes []network.Node) {
		for name := range strings.FieldsSeq(names) {
			n, _ := topology.FindNode(name)
			nodes = append(nodes, n)
		}
		return nodes
	}
	port := func(n uint64) packet.Match {
		return packet.Match{}.And(packet.Masked(packet.L4Dst, packet.Uint(n), packet.Ones(16)))
	}
	type constraints = policy.Constraints
	h1, h2, web := nodes("h1"), nodes("h2"), port(80)
	for keys, want := range map[string][]policy.Policy{
		"kind: loop-free": {{Kind: policy.LoopFree}},
		"Kind: Black-Hole-Free, on-violation: alarm": {{Kind: policy.BlackHoleFree, OnViolation: policy.Alarm}},
		"from: guests, to: h2, match: {l4.dst: 80}, via: [fw, ids], max-hops: 5": {{
			From: nodes("h1 h4"), To: h2, Match: web, Constraints: constraints{Via: [][]network.Node{nodes("fw"), nodes("ids")}, MaxHops: 5},
		}},
		"from: h1, to: h2, paths: 0":                       {{Kind: policy.Isolate, From: h1, To: h2}},
		"from: h1, to: h2, paths: 1, description: plain":   {{From: h1, To: h2}},
		"from: h1, to: h2, paths: 2, on-violation: repair": {{From: h1, To: h2, Disjoint: 2, OnViolation: policy.Repair}},
		"among: all, shortest: true":                       {{From: nodes("h1 h4 h2"), To: nodes("h1 h4 h2"), Constraints: constraints{Shortest: true}}},
		"from: hosts, to: {any-of: 'a*'}":                  {{From: nodes("h1 h2 h3 h4 h5"), To: nodes("access a2 a3"), AnyTarget: true}},
		"from: h1, via: [[a2, a3], {any-of: [fw]}], followed-by: {guests: [fw, ids]}": {{Kind: policy.Constrain, From: h1, Constraints: constraints{
			Via: [][]network.Node{nodes("a2 a3"), nodes("fw")}, Follows: []policy.Succession{{First: nodes("h1 h4"), Then: nodes("fw ids")}},
		}}},
		"from: h1, to: h2, header: {equal: {l4.dst: 80}}":    {{From: h1, To: h2, Delivers: &web, Constraints: constraints{Header: &web}}},
		"from: h1, to: h2, header: {superset: {l4.dst: 80}}": {{From: h1, To: h2, Delivers: &web}},
		"kind: exists, from: h1, to: h2, header: {intersects: {l4.dst: 80}}": {
			{Kind: policy.Exists, From: h1, To: h2, Constraints: constraints{Header: &web}},
		},
		"from: h1, match: {ip.dst: 10.0.0.1}, shares: {h2: 25%, h3: 3/4}": {{
			Kind: policy.Balance, From: h1, Match: packet.Match{Dst: netip.MustParsePrefix("10.0.0.1/32")}, Tolerance: 0.01,
			Shares: []policy.Share{{Node: h2[0], Fraction: 0.25}, {Node: nodes("h3")[0], Fraction: 0.75}},
		}},
		"name: s, from: h1, to: h2, max-hops: 5, shares: {a2: 1}, tolerance: 0": {
			{Name: "s", Kind: policy.Balance, From: h1, To: h2, Shares: []policy.Share{{Node: nodes("a2")[0], Fraction: 1}}},
			{Name: "s/paths", From: h1, To: h2, Constraints: constraints{MaxHops: 5}},
		},
		"name: w, from: h1, to: h2, match: {l4.dst: [80, 443]}": {
			{Name: "w/1", From: h1, To: h2, Match: web}, {Name: "w/2", From: h1, To: h2, Match: port(443)},
		},
		"from: h1, to: h2, on-violation: hold, deadline: 1.5s, fallback: repair, defer: true": {
			{From: h1, To: h2, OnViolation: policy.Hold, Deadline: 1500 * time.Millisecond, Fallback: policy.Repair, Defer: true},
		},
	} {
		if want[0].Name == "" {
			want[0].Name = "policy-1"
		}
		if got, err := policyfile.Parse("p.yaml", onePolicy(keys), topology); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s:\n got %+v, %v\nwant %+v", keys, got, err, want)
		}
	}
}

func TestSavedInOtherWays(t *testing.T) {
	topology, text := campus(t), string(example(t))
	want, err := policyfile.Load(examples+"policy.yaml", topology)
	if err != nil {
		t.Fatal(err)
	}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	for name, data := range map[string][]byte{
		"BOM and CRLF": []byte("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n\r\n")),
		"UTF-16":       wide,
		"letter case":  []byte(strings.NewReplacer("from:", "From:", "tcp", "TCP", "k-monitoring", "K-Monitoring", "monitors:", "MONITORS:").Replace(text)),
	} {
		if got, err := policyfile.Parse(name, data, topology); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads differently: %v", name, err)
		}
	}
}

var faultyPolicies = map[string]string{
	"from: h1, to: h2, max-hop: 3":             `unknown key "max-hop": did you mean "max-hops"?`,
	"from: gusts, to: h2":                      `unknown node or group "gusts": did you mean "guests"?`,
	"from: 'x*', to: h2":                       `unknown node or group "x*"`,
	"from: 'h1, h4', to: h2":                   "write a list as [h1, h4]",
	"from: 'fw:1', to: h2":                     "a port cannot stand here",
	"from: [], to: h2":                         "no node is named here",
	"from: h1, to: h2, via: ":                  `"via" has no value`,
	"from: h1, to: h2, via: []":                "this is empty",
	"from: h1, to: {anyof: h2}":                `did you mean "any-of"?`,
	"from: h1, to: h1":                         "pairs h1 only with itself",
	"from: h1, to: h2, match: {ip.dst: '::1'}": "no packet is in question",
	"to: h2":                    `"from" is missing`,
	"from: h1, paths: 0":        `"to" is missing`,
	"from: h1, shortest: true":  `"to" is missing`,
	"from: h1":                  "asks for nothing",
	"name: x":                   "does not say what it is about",
	"name: '', kind: loop-free": "cannot name a policy",
	"among: all, to: h2":        `"among" stands for both`,
	"kind: loopfree":            `did you mean "loop-free"?`,
	"kind: shadowed-rules":      `write "invariant: shadowed-rules"`,
	"kind: loop-free, from: h1": `"from" means nothing in a policy of the kind loop-free`,
	"kind: isolate, from: h1, to: h2, paths: 2":                          "contradicts the kind isolate",
	"from: h1, to: h2, paths: 0, via: fw":                                `"via" means nothing where no packet may arrive`,
	"from: h1, to: h2, paths: -1":                                        "from 0 to 64",
	"from: h1, to: h2, max-hops: 0":                                      "from 1 to 1024",
	"from: h1, to: h2, match: {ip.dst: 10.0.2.1/24}":                     "did you mean 10.0.2.0/24?",
	"from: h1, to: h2, match: {in_port: 1}":                              "in_port is not part of a packet's header",
	"from: h1, to: h2, path: 'h1 .* idss h2'":                            `path, column 7: unknown node or group "idss": did you mean "ids"?`,
	"from: h1, to: h2, path: [h1, h2]":                                   "put it in quotes",
	"from: h1, to: h2, ltl: 'F fw'":                                      `ltl, column 3: expected a test but found "fw": write at(fw)`,
	"from: h1, to: h2, filter: '.* fw .*'":                               "and there are none",
	"from: h1, to: h2, header: {intersects: {vlan: 1}}":                  `add "kind: exists"`,
	"kind: exists, from: h1, to: h2, header: {equal: {vlan: 1}}":         `write "intersects"`,
	"kind: exists, from: h1, to: h2, match: {vlan: [1, 2]}":              "a list of values cannot be used",
	"from: h1, shares: {h2: 50}":                                         `"50" is not a fraction`,
	"from: h1, shares: {h2: 0/0}":                                        `"0/0" is not a fraction`,
	"from: h2, shares: {guests: 0.5}":                                    "give each its own share",
	"from: h1, shares: {h2: 1}, tolerance: 1":                            "allows anything",
	"from: h1, to: h2, tolerance: 0.1":                                   `it goes with "shares"`,
	"from: h1, to: h2, on-violation: rejct":                              `did you mean "reject"?`,
	"from: h1, to: h2, deadline: 1s":                                     `add "on-violation: hold"`,
	"from: h1, to: h2, on-violation: hold, deadline: 5":                  "a time with its unit",
	"from: h1, to: h2, on-violation: hold, fallback: hold":               `unknown response "hold"`,
	"from: h1, to: h2, ltl: 'F at(fw)', on-violation: repair":            `"ltl" cannot be repaired`,
	"from: h1, to: h2, path: '.*', on-violation: hold, fallback: repair": `"path" cannot be repaired`,
	"invariant: shadowed-rules, on-violation: repair":                    "an invariant cannot be repaired",
	"invariant: shadowed-rule":                                           `did you mean "shadowed-rules"?`,
	"invariant: k-monitoring":                                            `k-monitoring needs a value for the setting "monitors"`,
	"invariant: k-monitoring, settings: {monitor: fw}":                   `unknown setting "monitor": did you mean "monitors"?`,
	"invariant: k-monitoring, settings: {monitors: fw, colour: red}":     `unknown setting "colour"`,
	"invariant: k-monitoring, settings: {monitors: fw, k: 2}":            "from 1 to 1",
	"invariant: k-monitoring, settings: {monitors: fw, Monitors: ids}":   "duplicate",
	"invariant: forward-alike, settings: {routers: [fw, h1]}":            "h1 is a host",
	"invariant: forward-alike, settings: {routers: fw}":                  "at least two routers",
	"invariant: slice-isolation, settings: {slices: {a: {vlan: 1}}}":     "at least two slices",
	"invariant: vlan-isolation, settings: {vlans: [h1, h2]}":             "expected a mapping",
}

func TestFaultyPolicies(t *testing.T) {
	topology := campus(t)
	for keys, want := range faultyPolicies {
		file, err := policyfile.Inspect("p.yaml", onePolicy(keys), topology)
		if err != nil {
			t.Fatalf("%s: %v", keys, err)
		}
		if got := fmt.Sprint(file.Faults); len(file.Faults) != 1 || len(file.Policies) > 0 || !strings.HasPrefix(got, "[p.yaml:4: ") || !strings.Contains(got, want) {
			t.Errorf("%s:\n got %s\nwant %s", keys, got, want)
		}
	}
}

func TestFaultyFiles(t *testing.T) {
	chain := "version: 1\npolicies: []\ngroups:\n"
	for i := range 1000 {
		chain += fmt.Sprintf("  g%d: g%d\n", i, i+1)
	}
	topology := campus(t)
	for text, want := range map[string]string{
		"policies: []":                 `p.yaml:1: "version" is missing`,
		"version: 2\npolicies: []":     "p.yaml:1: the version is",
		"version: 1\npolicies:":        `"policies" is missing or has no value`,
		"version: 1\npolicy: []":       `p.yaml:2: unknown key "policy"`,
		"- {kind: loop-free}":          "not a bare list",
		"version: 1\ndevices: {s1: }":  "this is a network file",
		"version: 1\npolicies:\n- ":    "p.yaml:3: this is empty",
		"version: 1\npolicies:\n- web": "p.yaml:3: expected a mapping",
		"version: 1\npolicies:\n- {name: a, kind: loop-free}\n- {name: a, among: hosts}": `p.yaml:4: duplicate policy name "a": it is also on line 3`,
		"version: 1\npolicies: []\ngroups:\n  a: [h1, b]\n  b: [a]":                      `p.yaml:5: the group "a" contains itself`,
		"version: 1\npolicies: []\ngroups:\n  fw: [h1]":                                  `p.yaml:4: "fw" names both a group and a node`,
		"version: 1\npolicies: []\ngroups:\n  a:":                                        "p.yaml:4: no node is named here",
		chain: "groups are nested too deeply",
	} {
		if _, err := policyfile.Parse("p.yaml", []byte(text), topology); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestInspectLeavesOutWhatAFaultTouches(t *testing.T) {
	file, err := policyfile.Inspect("p.yaml", []byte(`version: 1
groups: {walls: [fw, fw2]}
policies:
  - {name: a, from: h1, to: h2, via: walls}
  - {name: b, from: h1, to: h2, ltl: F at(walls)}
  - {name: c, from: h1, to: h2}
  - {name: d, from: h1, to: h2, match: {ip.dts: 10.0.0.1}}
`), campus(t))
	if err != nil {
		t.Fatal(err)
	}
	other := func(err error) bool { return !errors.Is(err, policyfile.ErrUnknownName) }
	if len(file.Policies) != 1 || file.Lines["c"] != 6 || len(file.Faults) != 2 || slices.ContainsFunc(file.Faults, other) {
		t.Errorf("got %+v", file)
	}
}

func TestLimitOnMembers(t *testing.T) {
	topology := network.NewTopology()
	for i := range 10_000 {
		if _, err := topology.AddHost(fmt.Sprint("h", i)); err != nil {
			t.Fatal(err)
		}
	}
	text := "version: 1\npolicies:\n" + strings.Repeat("- {from: h1, path: '["+strings.Repeat("hosts ", 100)+"]'}\n", 1000)
	if _, err := policyfile.Parse("p.yaml", []byte(text), topology); err == nil || !strings.Contains(err.Error(), "p.yaml:23: the names in this file") {
		t.Errorf("got %v", err)
	}
}

func TestExamplesInTheManual(t *testing.T) {
	topology := campus(t)
	for _, name := range []string{"r1", "r2", "tap1", "tap2", "tap3"} {
		if _, err := topology.AddDevice(name); err != nil {
			t.Fatal(err)
		}
	}
	for _, page := range []string{"policies.md", "plugins.md"} {
		text, err := os.ReadFile("../../docs/" + page)
		if err != nil {
			t.Fatal(err)
		}
		_, block, _ := strings.Cut(string(text), "```yaml")
		block, _, _ = strings.Cut(block, "```")
		if policies, err := policyfile.Parse(page, []byte(block), topology); len(policies) == 0 {
			t.Errorf("%s: %v", page, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	topology := campus(f)
	f.Add(example(f))
	for keys := range faultyPolicies {
		f.Add(onePolicy(keys))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		policies, err := policyfile.Parse("p.yaml", data, topology)
		if placed, ok := errors.AsType[*textfile.Error](err); err != nil && (!ok || placed.File != "p.yaml") {
			t.Fatalf("this error does not name the file: %v", err)
		}
		for _, p := range policies {
			needsSources := p.Kind != policy.LoopFree && p.Kind != policy.BlackHoleFree && p.Kind != policy.Custom
			if p.Name == "" || needsSources != (len(p.From) > 0) || (p.Kind == policy.Custom) != (p.Invariant != nil) {
				t.Fatalf("an incomplete policy was accepted: %+v", p)
			}
		}
	})
}
