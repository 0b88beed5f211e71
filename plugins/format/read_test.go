package format_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

// withRule returns a network whose line 5 is the given rule.
func withRule(rule string) string {
	return "version: 1\ndevices:\n  s1:\n    rules:\n      - " + rule + "\n"
}

const twoDevices = "version: 1\nhosts: {h1: {}}\ndevices: {s1: {rules: [{out: 1}]}, s2: {}}\n"

func TestRulesMeanWhatTheySay(t *testing.T) {
	for rule, want := range map[string]string{
		"{match: {ip.dst: 10.0.0.0/8}, out: 1}":                     "ip.dst=10.0.0.0/8 => out 1",
		"{match: {ip.dst: '2001:db8::/32'}, priority: -4, out: 01}": "ip.dst=2001:db8::/32 priority -4 => out 01",
		"{MATCH: {IP.Proto: TCP, In_Port: [a, b]}, Drop: Yes}":      "ip.proto=tcp from port a|b => drop",
		"{match: {l4.dst: 10-20 and 1&&&1}, copy: [1, 2]}":          "l4.dst=10..20,l4.dst=1&&&1 => all of (out 1; out 2)",
		"{match: {ip.dst: [10.0.0.0/8, 11.0.0.1]}, miss: true}":     "ip.dst=10.0.0.0/8 => no rule | ip.dst=11.0.0.1 => no rule",
		"{match: {mpls.2: 7}, set: {mpls: 5}, push: mpls, out: 1}":  "mpls.2=7 => push mpls, set mpls=5, out 1",
		"{edits: [{set: {vlan: 5}}, {push: vlan}], goto: MAIN}":     "any packet => set vlan=5, push vlan, goto main",
		"{set: {ip.dst: 10.1.0.0/16}, out: 1, drop: false}":         "any packet => set ip.dst=10.1.0.0&&&255.255.0.0, out 1",
		"{move: {from: ip.src, to: ip.dst}, unknown: a meter}":      "any packet => set ip.dst=ip.src, unknown: a meter",
		"{any: [{all: [{out: 1}, {out: 2}]}, {drop: true}]}":        "any packet => one of (all of (out 1; out 2); drop)",
		"{out: 1}\n      - {out: 1}":                                "any packet => out 1",
		"{out: 1}\n      - {out: 2, tag: 1}":                        "any packet => out 1 | any packet => out 2",
	} {
		doc := parse(t, withRule(rule))
		var got []string
		for _, r := range doc.Rules {
			got = append(got, doc.DescribeRule(r))
		}
		if strings.Join(got, " | ") != want {
			t.Errorf("%s\n got %q\nwant %q", rule, got, want)
		}
	}
}

func TestWeightsWatchesAndFloods(t *testing.T) {
	doc := parse(t, withRule("{all: [{out: {1: 3, 2: 1}}, {any: [{out: 1, weight: 5, watch: 2}]}, {copy: [1, 2], skip-arrival: true}]}"))
	two, _ := doc.FindPort(0, "2")
	b := doc.Rules[0].Action.Branches
	if b[0].Verb != network.Any || b[0].Branches[0].Weight != 3 || b[0].Branches[1].Port != two ||
		b[1].Branches[0].Weight != 5 || b[1].Branches[0].Watch != two || !b[2].Branches[1].SkipArrival {
		t.Errorf("read as %s", written(t, doc, format.YAML))
	}
	want := "{all: [{any: [{out: 1, weight: 3}, {out: 2}]}, {any: [{out: 1, weight: 5, watch: 2}]}, {copy: [1, 2], skip-arrival: true}]}"
	if got := written(t, doc, format.YAML); !strings.Contains(got, want) {
		t.Errorf("written as %s", got)
	}
}

func TestNamesAreFoundInAnotherLetterCase(t *testing.T) {
	doc := parse(t, "version: 1\nhosts: {h1: {}}\ndevices: {S1: {rules: [{out: ETH1}]}}\nlinks: [{endpoints: [H1, 's1:Eth1']}]")
	if peers := doc.Port(doc.Rules[0].Action.Port).Peers; len(peers) != 1 || doc.PortName(peers[0]) != "h1" {
		t.Errorf("read as %s", written(t, doc, format.YAML))
	}
}

func TestFaultsNameLineCauseAndFix(t *testing.T) {
	hundred := "[" + strings.Repeat("1, ", 99) + "1]"
	for _, c := range []struct {
		text string
		line int
		want string
	}{
		{"", 0, "the file is empty"},
		{"[1]", 1, "expected a mapping"},
		{"version: 1\n", 1, "no devices"},
		{"devices: {s1: {}}", 1, `add "version: 1"`},
		{"version: 1\npolicies: []", 1, "give it with --policy"},
		{"version: 1\ndevcies: {}", 2, `did you mean "devices"?`},
		{"version: 1\ndevices:\n\ts1: {}", 3, "replace it with spaces"},
		{"version: 1\ndevices:\n  s1: {}\n  s1: {}", 4, "already on line 3"},
		{"version: 1\nhosts: {a: {}}\ndevices: {a: {}}", 3, "already on line 2"},
		{"version: 1\nhosts: {a: {address: 10.0.1.1/24}}", 2, "10.0.1.1 for the one address, or 10.0.1.0/24"},
		{"version: 1\nfields: {x: {}}", 2, "has no width"},
		{"version: 1\nfields: {x: {width: 129}}", 2, "the limit is 1 to 128"},
		{"version: 1\nfields: {vlan: {width: 3}}", 2, "already declared differently"},
		{"version: 1\ndevices: {s: {tables: [{name: t},\n {name: t}]}}", 3, `duplicate "t"`},
		{withRule("{match: {ip.dst: 10.0.1.1/24}, out: 5}"), 5, "did you mean 10.0.1.0/24?"},
		{withRule("{match: {ip.dts: 10.0.0.1}, out: 1}"), 5, `did you mean "ip.dst"?`},
		{withRule("{match: {inport: 1}, out: 1}"), 5, `did you mean "in_port"?`},
		{withRule("{match: {ip.dst:10.0.0.1}, out: 1}"), 5, "put a space after the colon"},
		{withRule("{match: {ip.dst: }, out: 1}"), 5, "ip.dst has no value"},
		{withRule("{match: {vlan: 1, VLAN: 2}, out: 1}"), 5, `duplicate "VLAN"`},
		{withRule("{match: {l4.dst: 70000}, out: 1}"), 5, "does not fit in 16 bits"},
		{withRule("{match: {ip.dst: 10.0.0.1, ip.src: '::1'}, out: 1}"), 5, "another family"},
		{withRule(fmt.Sprintf("{match: {vlan: %s, mpls: %[1]s}, out: 1}", hundred)), 5, "the limit is 4096"},
		{withRule("{match: {vlan: 1}}"), 5, "add one of out, copy, drop"},
		{withRule(""), 5, "nothing says where the packet goes"},
		{withRule("{out: 1, drop: true}"), 5, `"out" and "drop" cannot go together`},
		{withRule("{out: }"), 5, "no port is given"},
		{withRule("{goto: mian}"), 5, `did you mean "main"?`},
		{withRule("{out: 1, priority: 3000000000}"), 5, "a whole number"},
		{withRule("{out: 1, move: {from: vlan, to: mpls}}"), 5, "equal widths"},
		{withRule("{out: 1, set: {vlan: 1-5}}"), 5, "is not a number"},
		{withRule(strings.Repeat("{any: [", 9) + "{out: 1}" + strings.Repeat("]}", 9)), 5, "the limit is 8"},
		{withRule("{match: {vlan: 1, mpls: 2}, out: 1}\n      - {match: {mpls: 0x2, vlan: 1}, out: 2}"), 6, "the one on line 5"},
		{twoDevices + "spare-tag: ip.dst", 4, "cannot carry a tag"},
		{twoDevices + "links: [{endpoints: [h1, 's11:1']}]", 4, `did you mean "s1"?`},
		{twoDevices + "links: [{endpoints: [h1, s1]}]", 4, `write "s1:1"`},
		{twoDevices + "links: [{endpoints: [h1, s1: 1]}]", 4, "no space after the colon"},
		{twoDevices + "links: [{endpoints: ['s1:1', 's1:1']}]", 4, "to itself"},
		{twoDevices + "links:\n- endpoints: [h1, 's1:1']\n- endpoints: ['s2:1', 's1:1']", 6, "already in the link on line 5"},
		{twoDevices + "updates: [{device: s1, insert: {out: 2}}]", 4, "already there, from line 3"},
		{twoDevices + "updates:\n- {device: s1, delete: {}}\n- {device: s1, delete: {}}", 6, "no such rule to delete"},
		{twoDevices + "updates: [{device: s1, delete: }]", 4, "has no value"},
		{twoDevices + "updates: [{device: h1, put: {out: 2}}]", 4, "is a host"},
		{twoDevices + "updates: [{port-down: 's1:2'}]", 4, `unknown port "s1:2"`},
	} {
		_, err := format.Parse("net.yaml", []byte(c.text), format.Options{})
		if placed, ok := errors.AsType[*textfile.Error](err); !ok || placed.File != "net.yaml" || placed.Line != c.line || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s\n got %v\nwant line %d and %q", c.text, err, c.line, c.want)
		}
	}
}

func FuzzNetworkFile(f *testing.F) {
	for _, text := range examples(f) {
		f.Add(text)
		f.Add(written(f, parse(f, text), format.JSON))
	}
	f.Fuzz(func(t *testing.T, text string) {
		doc, err := format.Parse("net.yaml", []byte(text), format.Options{})
		if err != nil {
			if placed, ok := errors.AsType[*textfile.Error](err); !ok || placed.File == "" {
				t.Fatalf("an error without a place: %v", err)
			}
			return
		}
		for _, syntax := range syntaxes {
			if back := parse(t, written(t, doc, syntax)); len(back.Rules) != len(doc.Rules) || back.Ports() != doc.Ports() {
				t.Fatalf("%d rules and %d ports came back as %d and %d", len(doc.Rules), doc.Ports(), len(back.Rules), back.Ports())
			}
		}
	})
}
