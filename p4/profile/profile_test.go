package profile_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/recording"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/p4/profile"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// bind gives a program to a device with the ports 1 to 3.
func bind(t testing.TB, p *profile.Profile, info *configv1.P4Info) (*profile.Program, *network.Topology) {
	topology := network.NewTopology()
	device := must(topology.AddDevice("s"))(t)
	for _, name := range []string{"1", "2", "3"} {
		topology.AddPort(device, name)
	}
	return must(p.Attach(topology, device, nil))(t).Bind(info), topology
}

func describe(topology *network.Topology, rules []network.Rule) string {
	var lines []string
	for _, r := range rules {
		r.Label = nil
		lines = append(lines, topology.Table(r.Table).Name+": "+topology.DescribeRule(r))
	}
	return strings.Join(lines, "\n")
}

func entity(t testing.TB, text string) *p4v1.Entity {
	e := new(p4v1.Entity)
	if err := prototext.Unmarshal([]byte(text), e); err != nil {
		t.Fatal(err)
	}
	return e
}

const everything = `version: 1
ports: {cpu: 255}
fields: {tag: 8}
metadata: {vrf: 16}
tables:
  - name: first
    when: {tag: 0..9}
    otherwise: {goto: second}
    match: {port: in_port, v6: ip.dst, src: ip.src, dport: l4.dst, tos: ip.dscp, vrf: vrf}
    actions:
      choose: {set: {vrf: 3}, egress: $port, goto: second}
      nat: {set: {ip.src: $address}, out: 2}
      punt: {out: 255}
      typo: {out: $prot}
  - name: second
    actions: {NoAction: send}
`

func everythingInfo(t testing.TB) *configv1.P4Info {
	info := new(configv1.P4Info)
	if err := prototext.Unmarshal([]byte(`
tables {preamble {id: 1 name: "x.first" alias: "first"}
  match_fields {id: 1 name: "port" bitwidth: 9} match_fields {id: 2 name: "v6" bitwidth: 128} match_fields {id: 3 name: "src" bitwidth: 32}
  match_fields {id: 4 name: "dport" bitwidth: 16} match_fields {id: 5 name: "tos" bitwidth: 8} match_fields {id: 6 name: "vrf" bitwidth: 10}
  match_fields {id: 7 name: "other" bitwidth: 1}}
tables {preamble {id: 2 name: "second"} initial_default_action {action_id: 9}}
tables {preamble {id: 3 name: "third"}}
actions {preamble {id: 1 name: "choose"} params {id: 1 name: "port" bitwidth: 9}}
actions {preamble {id: 2 name: "nat"} params {id: 1 name: "address" bitwidth: 32}}
actions {preamble {id: 3 name: "punt"}} actions {preamble {id: 4 name: "typo"}} actions {preamble {id: 9 name: "NoAction"}}`), info); err != nil {
		t.Fatal(err)
	}
	return info
}

func TestEntriesBecomeRules(t *testing.T) {
	program, topology := bind(t, must(profile.Parse("p", []byte(everything)))(t), everythingInfo(t))
	const punt = ` priority: 7 action {action {action_id: 3}}`
	for text, want := range map[string]string{
		`match {field_id: 2 lpm {value: "\x20\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0" prefix_len: 16}} action {action {action_id: 3}}`: "main: ip.dst=2001::/16,tag=0..9 => drop",
		`match {field_id: 1 ternary {value: "\1" mask: "\1"}}` + punt:                                                           "main: tag=0..9 from port 1|3 priority 7 => drop",
		`match {field_id: 1 range {low: "\2" high: "\11"}}` + punt:                                                              "main: tag=0..9 from port 2|3 priority 7 => drop",
		`match {field_id: 1 exact {value: "\11"}}` + punt:                                                                       "",
		`match {field_id: 3 ternary {value: "\n\0\0\1" mask: "\377\0\0\1"}}` + punt:                                             "main: ip.dst=0.0.0.0/0,ip.src=10.0.0.1&&&255.0.0.1,tag=0..9 priority 7 => drop",
		`match {field_id: 3 range {low: "\n\0\0\1" high: "\n\0\0\11"}}` + punt:                                                  "main: ip.dst=0.0.0.0/0,ip.src=10.0.0.1..10.0.0.9,tag=0..9 priority 7 => drop",
		`match {field_id: 6 optional {value: "\5"}} match {field_id: 4 range {low: "\1" high: "\2"}}` + punt:                    "main: l4.dst=1..2,vrf=5,tag=0..9 priority 7 => drop",
		`match {field_id: 2 exact {value: "\1"}} match {field_id: 3 exact {value: "\1"}}` + punt:                                "",
		`action {action {action_id: 1 params {param_id: 1 value: "\2"}}}`:                                                       "main: tag=0..9 => set vrf=3, set p4.egress=2, goto second",
		`action {action {action_id: 2 params {param_id: 1 value: "\n\0\0\1"}}}`:                                                 "main: tag=0..9 => set ip.src=10.0.0.1, out 2",
		`is_default_action: true action {action {action_id: 3}}`:                                                                "main: tag=0..9 priority -1 => no rule",
	} {
		m := program.Meaning(entity(t, "table_entry {table_id: 1 "+text+"}"), "key")
		if got := describe(topology, m.Rules); got != want || m.Undecided() != "" {
			t.Errorf("%s\ngot  %s %s\nwant %s", text, got, m.Undecided(), want)
		}
	}
	fixed := describe(topology, program.Fixed())
	for _, want := range []string{"main: any packet priority -2 => goto second", "egress ports: p4.egress=2 => out 2"} {
		if !strings.Contains(fixed, want) {
			t.Errorf("%q is not in\n%s", want, fixed)
		}
	}
}

func TestWhatIsNotUnderstoodIsUnknown(t *testing.T) {
	program, _ := bind(t, must(profile.Parse("p", []byte(everything)))(t), everythingInfo(t))
	for text, want := range map[string]string{
		`table_id: 1 match {field_id: 5 exact {value: "\1"}} action {action {action_id: 3}}`: "matches on tos",
		`table_id: 1 match {field_id: 7 exact {value: "\1"}} action {action {action_id: 3}}`: "matches on other",
		`table_id: 1 match {field_id: 4 other {}} action {action {action_id: 3}}`:            "matches on dport",
		`table_id: 1 action {action {action_id: 4}}`:                                         "parameter prot",
		`table_id: 1 action {action {action_id: 9}}`:                                         "action NoAction",
		`table_id: 1 action {action_profile_member_id: 1}`:                                   "not stated",
		`table_id: 1 is_default_action: true`:                                                "default action",
		`table_id: 3 action {action {action_id: 9}}`:                                         "table third",
		`table_id: 3 is_default_action: true action {action {action_id: 3}}`:                 "table third",
	} {
		m := program.Meaning(entity(t, "table_entry {"+text+"}"), "key")
		if !strings.Contains(m.Undecided(), want) || len(m.Rules) != 1 || m.Rules[0].Action.Verb != network.Unknown {
			t.Errorf("%s: got %+v, %q", text, m, m.Undecided())
		}
	}
	wrong, topology := bind(t, must(profile.Shipped("basic"))(t), testbed.Selector())
	if got := describe(topology, wrong.Fixed()); !strings.Contains(got, "unknown: it runs a program without the table") {
		t.Errorf("a profile for another program gives %q", got)
	}
}

// Every table, field and action of the real programs must be understood.
func TestProfilesCoverTheirPrograms(t *testing.T) {
	for name, p := range map[string]*profile.Profile{
		"basic": must(profile.Shipped("basic"))(t), "onos-basic": must(profile.Shipped("onos-basic"))(t),
		"p4runtime": must(profile.Load("../../examples/agent/tunnel-profile.yaml"))(t),
	} {
		info := recording.P4Info(t, name)
		program, topology := bind(t, p, info)
		if fixed := describe(topology, program.Fixed()); strings.Contains(fixed, "unknown") {
			t.Errorf("%s: %s", name, fixed)
		}
		for _, table := range info.GetTables() {
			e := &p4v1.TableEntry{TableId: table.GetPreamble().GetId()}
			for _, f := range table.GetMatchFields() {
				value := []byte{1}
				if f.GetName() == "hdr.ethernet.ether_type" {
					value = []byte{8, 0}
				}
				e.Match = append(e.Match, testbed.Exact(f.GetId(), value))
			}
			for _, ref := range table.GetActionRefs() {
				e.Action = testbed.Direct(testbed.Call(ref.GetId(), 1, 1))
				m := program.Meaning(&p4v1.Entity{Entity: &p4v1.Entity_TableEntry{TableEntry: e}}, "")
				if ignored := table.GetPreamble().GetAlias() == "host_meter_table"; m.Undecided() != "" || (len(m.Rules) == 0) != ignored {
					t.Errorf("%s: %v gives %+v, %s", name, e, m, m.Undecided())
				}
			}
		}
	}
}

func TestEntriesCannotAddPortsWithoutEnd(t *testing.T) {
	program, topology := bind(t, must(profile.Shipped("basic"))(t), testbed.Basic())
	for port := range 5000 {
		program.Meaning(testbed.Route("10.0.0.0/8", port), "")
	}
	if topology.Ports() > 1100 {
		t.Errorf("there are %d ports", topology.Ports())
	}
}

func table(more string) string { return "version: 1\ntables:\n  - name: t\n    " + more }

var faults = map[string]string{
	"tables: [{name: t, actions: {}}]":                  `"version" is missing`,
	"version: 1\ntables: []":                            "1 to 256 tables",
	table("action: {}"):                                 `p:4: unknown key "action": did you mean "actions"?`,
	table("actions: {a: dorp}"):                         `did you mean "drop"?`,
	table("actions: {a: }"):                             "p:4",
	table("actions: {a: {out: port}}"):                  "as $port",
	table("actions: {a: {set: {vlan: 5000}, out: 1}}"):  "p:4: vlan: 5000 does not fit",
	table("actions: {a: {set: {vlan: 1}}}"):             "exactly one of",
	table("actions: {a: {out: 1, goto: t}}"):            "exactly one of",
	table("actions: {a: {goto: u}}"):                    `unknown table "u"`,
	table("actions: {a: {move: {vlan: mpls}, out: 1}}"): "differ in width",
	table("actions: {}\n    match: {x: ip.dts}"):        `did you mean "ip.dst"?`,
	table("actions: {}\n    default: a"):                `unknown action "a"`,
	table("actions: {a: {out: $p}}\n    default: a"):    "has parameters",
	table("actions: {}\n    otherwise: drop"):           `needs a "when"`,
	table("actions: {}\n  - {name: t, actions: {}}"):    "p:5: table t is described twice",
	table("actions: {}\nfields: {vlan: 16}"):            "p:5: field vlan is already declared",
	table("actions: {}\nmetadata: {p4.x: 1}"):           "reserved",
}

func TestFaultsAreNamed(t *testing.T) {
	for text, want := range faults {
		if _, err := profile.Parse("p", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, want %q", text, err, want)
		}
	}
	if names := profile.ShippedNames(); !slices.Equal(names, []string{"basic", "onos-basic"}) {
		t.Errorf("shipped: %v", names)
	}
}

// Any profile that is accepted must give rules for any entity, whether or not it is well formed.
func FuzzProfile(f *testing.F) {
	seeds := slices.AppendSeq([]string{everything}, maps.Keys(faults))
	for _, name := range profile.ShippedNames() {
		seeds = append(seeds, string(must(os.ReadFile("shipped/"+name+".yaml"))(f)))
	}
	for i, text := range seeds {
		entities := []*p4v1.Entity{
			entity(f, `table_entry {table_id: 1 match {field_id: 3 lpm {value: "\1" prefix_len: 32}} action {action {action_id: 1}}}`),
			testbed.Flow(1, testbed.Call(testbed.NextHopAction, 1), testbed.To("10.0.0.0/8")), testbed.Group(1, 2), testbed.Member(1, 2),
		}
		f.Add(text, must(proto.Marshal(entities[i%len(entities)]))(f))
	}
	infos := []*configv1.P4Info{everythingInfo(f), testbed.Basic(), testbed.Selector()}
	f.Fuzz(func(t *testing.T, text string, wire []byte) {
		p, err := profile.Parse("p", []byte(text))
		if _, placed := errors.AsType[*textfile.Error](err); err != nil && !placed {
			t.Fatalf("%v has no place", err)
		}
		e := new(p4v1.Entity)
		if err != nil || proto.Unmarshal(wire, e) != nil {
			return
		}
		for _, info := range infos {
			topology := network.NewTopology()
			program := must(p.Attach(topology, must(topology.AddDevice("s"))(t), nil))(t).Bind(info)
			rules := append(program.Fixed(), program.Meaning(e, "").Rules...)
			for _, r := range rules {
				if text := fmt.Sprint(r.Label); r.Action == nil || strings.Contains(text, "PANIC") || strings.Contains(text, "\n") {
					t.Fatalf("%+v", r)
				}
			}
			describe(topology, rules)
		}
	})
}
