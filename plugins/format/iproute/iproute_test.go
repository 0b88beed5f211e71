package iproute

import (
	"fmt"
	"strings"
	"testing"

	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

const name = "ip-route"

func list(items ...string) string { return "[{" + strings.Join(items, "},\n{") + "}]\n" }

func connected(subnet, dev, own string) string {
	return fmt.Sprintf(`"dst":%q,"dev":%q,"protocol":"kernel","scope":"link","prefsrc":%q,"flags":[]`, subnet, dev, own)
}

func via(dst, gateway, dev string) string {
	return fmt.Sprintf(`"dst":%q,"gateway":%q,"dev":%q,"flags":[]`, dst, gateway, dev)
}

// Three routers share a LAN, and r3 has the subnet 10.3.0.0/24.
var lan = ft.Files{
	"r1.json": list(connected("10.0.0.0/24", "e0", "10.0.0.1"), via("10.3.0.0/24", "10.0.0.3", "e0"), via("default", "10.0.0.2", "e0")),
	"r2-routes.json": list(connected("10.0.0.0/24", "e0", "10.0.0.2"), via("10.8.0.0/16", "10.0.0.1", "e0"),
		via("default", "10.0.0.254", "e0")),
	"r3/route.json": list(connected("10.0.0.0/24", "e0", "10.0.0.3"), connected("10.3.0.0/24", "e1", "10.3.0.1")),
}

func TestLinksAreFoundFromAddresses(t *testing.T) {
	n := ft.Read(t, name, lan)
	n.Sends("r1", "ip.dst=10.3.0.9", "r1:e0@r3 r3:e1 exited")
	n.Sends("r1", "ip.dst=10.0.0.2", "r1:e0@r2 r2:local exited")
	n.Sends("r1", "ip.dst=10.0.0.77", "r1:e0 exited")
	n.Sends("r1", "ip.dst=192.0.2.1", "r1:e0@r2 r2:e0 exited")
	n.Sends("r1", "ip.dst=10.8.0.1", "r1:e0@r2 r2:e0@r1 r1 looped")
	ft.ReadsAsSaved(t, name, lan)
}

func TestANextHopThatMayBeARouterIsUndecided(t *testing.T) {
	ipv6 := ft.Files{
		"r1.json": list(`"dst":"2001:db8::/64","dev":"e0","protocol":"kernel","pref":"medium"`, via("default", "fe80::2", "e0"), via("2001:db8:9::/48", "2001:db8::2", "e0")),
		"r2.json": list(`"dst":"2001:db8::/64","dev":"e7","protocol":"kernel","pref":"medium"`),
	}
	n := ft.Read(t, name, ipv6)
	n.Sends("r1", "ip.dst=2001:db8:8::1", "r1 undecided: may be r2")
	n.Sends("r1", "ip.dst=2001:db8:9::1", "r1 undecided: may be r2")
	n = ft.Read(t, name, ipv6.With("r2.addr.json",
		list(`"ifname":"e7","addr_info":[{"local":"fe80::2","prefixlen":64},{"local":"2001:db8::2","prefixlen":64}]`)))
	n.Sends("r1", "ip.dst=2001:db8:8::1", "r1:e0@r2 r2 no-rule")
	n.Sends("r1", "ip.dst=2001:db8:9::1", "r1:e0@r2 r2 no-rule")

	ft.Read(t, name, lan.Edit("r3/route.json", "10.0.0.3", "10.0.0.2")).Sends("r1", "ip.dst=192.0.2.1", "r1 undecided: both r2 and r3")
	ft.Read(t, name, lan.With("r2-routes.json", list(via("default", "10.0.0.1", "e0")))).Sends("r1", "ip.dst=192.0.2.1", "r1 undecided: may be r2")
	ft.Read(t, name, lan.Edit("r1.json", `"gateway":"10.0.0.2",`, "")).Sends("r1", "ip.dst=192.0.2.1", "r1 undecided: names no next hop")
}

var lab = ft.Files{
	"clab-demo-r1.json": list(connected("10.0.0.0/30", "eth1", "10.0.0.1"), via("10.2.0.0/16", "10.0.0.2", "eth1"), via("10.7.0.0/16", "10.0.0.3", "eth1")),
	"r2.json": list(connected("10.0.0.0/30", "eth1", "10.0.0.2"), connected("10.2.0.0/24", "eth2", "10.2.0.1"),
		`"dst":"10.2.9.0/24","dev":"eth3"`, via("default", "172.20.20.1", "eth0")),
	"demo.clab.yml": `name: demo
topology:
  defaults: {kind: linux}
  nodes: {r1: {}, r2: {}, pc: {}, r3: {kind: nokia_srlinux}}
  links:
    - endpoints: ["r1:eth1", "r2:eth1"]
    - endpoints: ["r2:eth2", "pc:eth1"]
    - endpoints: ["r2:eth3", "r3:e1-1"]
`,
	"policy.yaml": "version: 1\npolicies: [{name: p, kind: loop-free}]\n",
}

func TestWithATopology(t *testing.T) {
	native := lab.Without("demo.clab.yml").Without("clab-demo-r1.json").With("r1.json", lab["clab-demo-r1.json"]).With("wiring.yaml", `version: 1
hosts: {pc: {address: 10.2.0.5}}
devices: {r1: {}, r2: {}, r3: {}}
links: [{endpoints: ["r1:eth1", "r2:eth1"]}, {endpoints: ["r2:eth2", pc]}, {endpoints: ["r2:eth3", "r3:e1-1"]}]
`)
	for _, files := range []ft.Files{lab, native} {
		n := ft.Read(t, name, files)
		n.Sends("r1", "ip.dst=10.2.0.5", "r1:eth1 r2:eth2 pc delivered")
		n.Sends("r1", "ip.dst=10.0.0.2", "r1:eth1 r2:local exited")
		n.Sends("r1", "ip.dst=10.0.0.3", "r1 dropped")
		n.Sends("r1", "ip.dst=10.2.8.1", "r1:eth1 r2:eth0 exited")
		n.Sends("r1", "ip.dst=10.2.9.1", "r1:eth1 r2:eth3 r3 undecided: routes are not given")
		n.Sends("r1", "ip.dst=10.7.0.1", "r1 undecided: not a known address of r2")
	}
}

func TestABridgeBetweenRoutersIsSeenThrough(t *testing.T) {
	ft.Read(t, name, lan.With("lan.clab.yml", `topology:
  nodes: {r1: {}, r2: {}, r3: {}, br: {kind: bridge}}
  links: [{endpoints: ["r1:e0", "br:1"]}, {endpoints: ["r2:e0", "br:2"]}, {endpoints: ["r3:e0", "br:3"]}]
`)).Sends("r1", "ip.dst=10.3.0.9", "r1:e0@r3 r3:e1 exited")
}

var unusual = ft.Files{"r.json": list(
	`"dst":"10.1.0.0/16","nexthops":[{"gateway":"10.0.1.2","dev":"e1","weight":3},{"gateway":"10.0.2.2","dev":"e2","weight":1},{"dev":"e3","flags":["dead"]}]`,
	`"dst":"10.2.0.0/16","dev":"e1","flags":["linkdown"]`,
	`"dst":"10.3.0.0/16","encap":"ip","id":1,"dst":"1.1.1.1","dev":"e1"`,
	`"dst":"10.4.0.0/16","nhid":3`, `"dst":"10.5.0.0/16","nhid":9`,
	`"dst":"10.6.0.0/16","dev":"e1","wormhole":true`,
	`"dst":"10.7.0.0/16","tos":"AF11","dev":"e2"`, `"dst":"10.7.0.0/16","dev":"e1"`,
	`"type":"nat","dst":"10.8.0.0/16"`,
) + list(`"id":1,"gateway":"10.0.1.2","dev":"e1"`, `"id":2,"gateway":"10.0.2.2","dev":"e2"`, `"id":3,"group":[{"id":1,"weight":5},{"id":2}]`)}

func TestUnusualRoutes(t *testing.T) {
	n := ft.Read(t, name, unusual)
	n.Sends("r", "ip.dst=10.1.0.1", "r:e1 exited", "r:e2 exited")
	n.Sends("r", "ip.dst=10.2.0.1", "r:e1@down dead-port")
	n.Sends("r", "ip.dst=10.3.0.1", "r undecided: encapsulates")
	n.Sends("r", "ip.dst=1.1.1.1", "r no-rule")
	n.Sends("r", "ip.dst=10.4.0.1", "r:e1 exited", "r:e2 exited")
	n.Sends("r", "ip.dst=10.5.0.1", "r undecided: nexthop 9")
	n.Sends("r", "ip.dst=10.6.0.1", "r undecided: wormhole")
	n.Sends("r", "ip.dst=10.7.0.1", "r undecided: tos")
	n.Sends("r", "ip.dst=10.8.0.1", "r undecided: nat")
	for _, weight := range []string{"weight: 3", "weight: 5"} {
		if !strings.Contains(n.Converted(), weight) {
			t.Errorf("%s is lost:\n%s", weight, n.Converted())
		}
	}
}

// A VRF sends a prefix to lo, and the main table sends it out of e1.
var vrf = ft.Files{"r1.json": list(`"dst":"10.9.0.0/24","dev":"lo","table":"10"`, `"dst":"10.9.0.0/24","dev":"e1"`, `"dst":"10.8.0.0/24","dev":"e1"`)}

func TestAVRFIsNeverTakenForTheMainTable(t *testing.T) {
	n := ft.Read(t, name, vrf)
	n.Sends("r1", "ip.dst=10.9.0.1", "r1 undecided: VRFs and policy rules are not modelled")
	n.Sends("r1", "ip.dst=10.8.0.1", "r1:e1 exited")

	rules := list(`"priority":0,"src":"all","table":"local"`, `"priority":1000,"src":"all","l3mdev":null`,
		`"priority":32766,"src":"all","table":"main"`, `"priority":32767,"src":"all","table":"default"`)
	ft.Read(t, name, vrf.With("r1.rule.json", rules)).Sends("r1", "ip.dst=10.9.0.1", "r1 undecided: VRFs")

	links := vrf.With("r1.link.json", list(`"ifname":"e2","master":"red","linkinfo":{"info_slave_kind":"vrf","info_slave_data":{"table":10}}`))
	for _, files := range []ft.Files{links, links.With("r1.rule.json", rules)} {
		n = ft.Read(t, name, files)
		n.Sends("r1:e2", "ip.dst=10.9.0.1", "r1:lo@down dead-port")
		n.Sends("r1:e1", "ip.dst=10.9.0.1", "r1:e1 exited")
	}
	ft.Read(t, name, links.Edit("r1.json", `"10"`, `"red"`)).Sends("r1:e2", "ip.dst=10.9.0.1", "r1 undecided: table red")
}

var marked = vrf.With("r1.rule.json", list(`"priority":5,"src":"10.1.0.0","srclen":16,"fwmark":"0x1","table":"10"`,
	`"priority":6,"src":"10.2.0.0","srclen":16,"iif":"lo","action":"prohibit"`, `"priority":32766,"src":"all","table":"main"`))

func TestRulesOnWhatNoHeaderShows(t *testing.T) {
	n := ft.Read(t, name, marked)
	n.Sends("r1:e1", "ip.src=10.1.0.1,ip.dst=10.9.0.1", "r1 undecided: firewall mark")
	n.Sends("r1:e1", "ip.src=10.2.0.1,ip.dst=10.9.0.1", "r1:e1 exited")
	n.Sends("r1", "ip.src=10.2.0.1,ip.dst=10.9.0.1", "r1 dropped")
}

func TestRefusals(t *testing.T) {
	ft.Refuses(t,
		ft.Refused(lan.Edit("r1.json", "10.3.0.0/24", "10.3.0.1/24"), "r1.json:2:", "did you mean 10.3.0.0/24"),
		ft.Refused(lan.Edit("r1.json", `"10.0.0.2"`, `"10.0.2"`), "r1.json:3:", "not an address"),
		ft.Refused(lan.Edit("r1.json", `"dst":"default"`, `"dts":"default"`), "r1.json:3:", `no "dst"`),
		ft.Refused(lan.Edit("r1.json", `"dst":"default"`, `"metric":"low"`), "r1.json:3:", `"metric"`),
		ft.Refused(lan.Edit("r1.json", "}]\n", "},"), "r1.json:3:", "cut short"),
		ft.Refused(lan.Edit("r1.json", "}]\n", "}]\n$ exit"), "r1.json:4:", "not JSON"),
		ft.Refused(lan.With("old/r1.json", lan["r1.json"]), "r1.json:1:", "also lists table main of r1"),
		ft.Refused(lan.With("r4.json", ""), "r4.json", "empty"),
		ft.Refused(lan.With("r4.txt", "$ ip -j route\n"+lan["r1.json"]), "r4.txt:1:", "not JSON"),
		ft.Refused(ft.Files{"r.txt": "default via 10.0.0.1 dev eth0\n"}, "r.txt:1:", "ip -json route"),
		ft.Refused(ft.Files{"r.json": list(`"dst":"10.0.0.1","dev":"e1","cache":[]`)}, "ip route get"),
		ft.Refused(lab.With("r22.json", "[]"), "r22.json", `did you mean "r2"`),
		ft.Refused(marked.With("r1.rule4.json", marked["r1.rule.json"]), "IPv4 or the IPv6 rules"),
	)
}

func FuzzIPRoute(f *testing.F) {
	ft.Fuzz(f, name, lab.With("r1.json", unusual["r.json"]).Without("clab-demo-r1.json").With("r2.rule.json", marked["r1.rule.json"]))
}
