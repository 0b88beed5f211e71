package apkeep_test

import (
	"testing"

	_ "github.com/interlock-net/interlock/plugins/format/apkeep"
	"github.com/interlock-net/interlock/plugins/format/internal/fibtest"
)

var filtered = fibtest.Files{
	"topo.txt": "a_rtr p1 b_rtr_7_p1_in inport\nb_rtr_7_p1_in permit b_rtr p1\n",
	"vlan.txt": "a_rtr vlan5 p1 p2\n",
	"updates": `+ acl b_rtr_7 access-list 7 deny 6 6 10.0.0.1 0.0.255.0 null 9 any null 500 null 65535
+ acl b_rtr_7 access-list 7 permit 0 255 any null null null 10.0.0.0 0.0.0.255 null null 65534
+ acl b_rtr_8 access-list 8 permit 0 255 any null null null any null null null 65535
+ fwd a_rtr 167772160 8 Vlan5 8
+ fwd a_rtr 0 0 vlan6 0
+ fwd b_rtr 0 0 self 3
`,
}

func TestListsAndVLANs(t *testing.T) {
	fibtest.Expect(t, filtered, false, `
version: 1
devices:
  a_rtr:
    external: [p2]
    rules:
      - {match: {ip.dst: 10.0.0.0/8}, copy: [p1, p2]}
      - {match: {ip.dst: 0.0.0.0/0}, all: []}
  b_rtr_7_p1_in:
    rules:
      - {name: "implicit deny", priority: -1, drop: true}
      - {match: {ip.proto: tcp, ip.src: "10.0.0.1&&&255.255.0.255", l4.dst: "500..65535"}, priority: 65535, drop: true}
      - {match: {ip.dst: 10.0.0.0/24}, priority: 65534, out: permit}
  b_rtr:
    external: [self]
    rules:
      - {match: {ip.dst: 0.0.0.0/0}, priority: 3, out: self}
links:
  - {endpoints: ["a_rtr:p1", "b_rtr_7_p1_in:inport"], one-way: true}
  - {endpoints: ["b_rtr_7_p1_in:permit", "b_rtr:p1"], one-way: true}
`)
}

func TestWhichStateIsChecked(t *testing.T) {
	const head, links = "\nversion: 1\ndevices:\n  a:\n    rules:", "\nlinks:\n  - {endpoints: [\"a:1\", \"a:2\"]}\n"
	const first, second = "\n      - {match: {ip.dst: 0.0.0.0/0}, out: 1}", "\n      - {match: {ip.dst: 0.0.0.0/0}, tag: 1, out: 2}"
	const updates = "+ fwd a 0 0 1 0\n+ fwd a 0 0 1 0\n+ fwd a 0 0 2 0\n- fwd a 0 0 1 9\n- fwd a 0 0 1 0\n"
	files := fibtest.Files{"topo.txt": "a 1 a 2\na 2 a 1", "updates": updates}
	fibtest.Expect(t, files, false, head+second+links)
	fibtest.Expect(t, files.With("updates", updates+"- fwd a 0 0 2 0"), false,
		head+first+second+links+"# the updates end with empty tables, so this is the fullest state, after update 3 of 6\n")
	fibtest.Expect(t, files, true, head+" []"+links+`updates:
  - {device: a, insert: {match: {ip.dst: 0.0.0.0/0}, out: 1}}
  - []
  - {device: a, insert: {match: {ip.dst: 0.0.0.0/0}, tag: 1, out: 2}}
  - []
  - {device: a, delete: {match: {ip.dst: 0.0.0.0/0}}}
`)
}

func TestFaults(t *testing.T) {
	const entry = "+ acl b_rtr_7 access-list 7 "
	for text, want := range map[string]string{
		"+ fwd a_rtr 0 0 p1":     "has 6 fields",
		"* fwd a_rtr 0 0 p1 0":   "start it with + or -",
		"+ nat a_rtr 0 0 p1 0":   "use one of fwd, acl",
		"+ fwd a_rt 0 0 p1 0":    `did you mean "a_rtr"?`,
		"+ fwd a_rtr 0 0 p1 top": `the priority "top"`,
		entry + "allow 0 255 any null null null any null null null 1":     "use one of permit, deny",
		entry + "deny 0 256 any null null null any null null null 1":      "from 0 to 255",
		entry + "deny 6 6 any null 9 8 any null null null 1":              "put the lower bound first",
		entry + "deny 6 6 10.0.0 null null null any null null null 1":     "not an IPv4 address",
		"+ acl b_rt_7 access-list 7 deny 6 6 any null 1 1 any null 1 1 1": `did you mean "b_rtr"?`,
	} {
		fibtest.Refuse(t, filtered, "updates", text, want)
	}
}

func FuzzAPKeep(f *testing.F) { fibtest.Fuzz(f, filtered) }
