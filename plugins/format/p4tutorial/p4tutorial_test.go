package p4tutorial

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/internal/testenv"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

const name = "p4-tutorial"

func runtime(entries ...string) string {
	return `{"target": "bmv2", "bmv2_json": "build/x.json", "table_entries": [` + "\n" + strings.Join(entries, ",\n") + "]}\n"
}

func tableEntry(table, match, action, parameters string) string {
	return fmt.Sprintf(`{"table": "MyIngress.%s", "match": {%s}, "action_name": "MyIngress.%s", "action_params": {%s}}`, table, match, action, parameters)
}

func route(address string, length, port int) string {
	return tableEntry("ipv4_lpm", fmt.Sprintf(`"hdr.ipv4.dstAddr": [%q, %d]`, address, length), "ipv4_forward", fmt.Sprintf(`"dstAddr": "08:00:00:00:00:02", "port": %d`, port))
}

var sample = ft.Files{
	"topology.json": `{"hosts": {"h1": {"ip": "10.0.1.1/24"}, "h2": {"ip": "10.0.2.2/24"}},
 "switches": {"s1": {"runtime_json": "topo/s1-runtime.json"}, "s2": {"runtime_json": "topo/s2-runtime.json"}},
 "links": [["h1", "s1-p1"], ["s2-p2", "s1-p2", "5ms", 10],
  ["s2-p1", "h2"]]}
`,
	"s1-runtime.json": runtime(route("10.0.1.1", 32, 1), route("10.0.0.0", 8, 2), route("10.0.7.0", 24, 7),
		tableEntry("ipv4_lpm", `"hdr.ipv4.dstAddr": ["10.0.6.0", 24]`, "drop", ""),
		tableEntry("ipv4_lpm", `"hdr.ipv4.dstAddr": ["10.0.5.0", 24]`, "teleport", "")),
	"s2-runtime.json": runtime(route("10.0.2.2", 32, 1),
		`{"table": "MyIngress.ipv4_lpm", "default_action": true, "action_name": "MyIngress.drop", "action_params": {}}`),
}

func TestSample(t *testing.T) {
	n := ft.Read(t, name, sample)
	n.Sends("h1", "ip.dst=10.0.2.2", "h1 s1:2 s2:1 h2 delivered")
	n.Sends("h1", "ip.dst=10.0.2.3", "h1 s1:2 s2 no-rule")
	n.Sends("h1", "ip.dst=10.0.7.1", "h1 s1:7 dead-port")
	n.Sends("h1", "ip.dst=10.0.6.1", "h1 s1 dropped")
	n.Sends("h1", "ip.dst=10.0.5.1", "h1 s1 undecided: teleport")
	ft.ReadsAsSaved(t, name, sample)
	if alone := ft.Load(t, name, filepath.Join(sample.Save(t), "topology.json")); alone.Converted() != n.Converted() {
		t.Error("the topology alone gives another network than its folder")
	}
	ft.Read(t, name, ft.Files{"s2-runtime.json": sample["s2-runtime.json"]}).Sends("s2", "ip.dst=10.0.2.2", "s2:1 exited")
}

func TestFirstLayoutNumbersPortsItself(t *testing.T) {
	n := ft.Read(t, name, sample.With("topology.json", `{"hosts": ["h1", "h2"], "links": [["s2", "s1"], ["s2", "h2"], ["h1", "s1"]],
		"switches": {"s1": {"runtime_json": "s1-runtime.json"}, "s2": {"runtime_json": "s2-runtime.json"}}}`))
	n.Sends("h1", "ip.dst=10.0.2.2", "h1 s1:2 s2:1 h2 delivered")
}

func TestLoadBalancing(t *testing.T) {
	hop := func(selector, port int, address string) string {
		return tableEntry("ecmp_nhop", fmt.Sprintf(`"meta.ecmp_select": %d`, selector), "set_nhop", fmt.Sprintf(`"nhop_ipv4": %q, "port": %d`, address, port))
	}
	n := ft.Read(t, name, sample.With("s1-runtime.json", runtime(hop(4, 2, "10.0.2.2"), hop(5, 1, "10.0.1.1"), hop(7, 9, "10.0.9.9"),
		tableEntry("ecmp_group", `"hdr.ipv4.dstAddr": ["10.0.0.1", 32]`, "set_ecmp_select", `"ecmp_base": 4, "ecmp_count": 3`),
		tableEntry("send_frame", `"standard_metadata.egress_port": 2`, "rewrite_mac", `"smac": "00:00:00:01:02:00"`))))
	n.Sends("s1", "ip.dst=10.0.0.1", "s1:2 s2:1 h2 delivered", "s1:1 h1 delivered", "s1 no-rule")
}

func TestTunnels(t *testing.T) {
	n := ft.Read(t, name, sample.With("s1-runtime.json", runtime(
		tableEntry("ipv4_lpm", `"hdr.ipv4.dstAddr": ["10.0.8.8", 32]`, "myTunnel_ingress", `"dst_id": 100`),
		tableEntry("myTunnel_exact", `"hdr.myTunnel.dst_id": 100`, "myTunnel_forward", `"port": 2`),
	)).With("s2-runtime.json", runtime(tableEntry("myTunnel_exact", `"hdr.myTunnel.dst_id": [100]`, "myTunnel_egress", `"port": 1`))))
	n.Sends("h1", "ip.dst=10.0.8.8", "h1 s1:2 s2:1 h2 delivered")
	n.Sends("s2", "ip.dst=10.0.8.8", "s2 no-rule")
}

func TestMACsAreRewrittenWhereASwitchLooksAtThem(t *testing.T) {
	n := ft.Read(t, name, sample.With("s2-runtime.json",
		runtime(tableEntry("mac_lookup", `"hdr.ethernet.dstAddr": "08:00:00:00:00:02"`, "mac_forward", `"port": 1`))))
	n.Sends("h1", "ip.dst=10.0.2.2", "h1 s1:2 s2:1 h2 delivered")
}

func TestWhatIsNotUnderstoodIsUndecided(t *testing.T) {
	for reason, files := range map[string]ft.Files{
		"MyIngress.acl":     sample.Edit("s2-runtime.json", `"MyIngress.ipv4_lpm", "default`, `"MyIngress.acl", "default`),
		"other keys":        sample.Edit("s2-runtime.json", "ipv4.dstAddr", "ipv4.srcAddr"),
		"source_routing":    sample.Edit("s2-runtime.json", "x.json", "source_routing.json"),
		"clone sessions":    sample.Edit("s2-runtime.json", "{", `{"clone_session_entries": [{"clone_session_id": 1}],`),
		"simple_switch_CLI": sample.Edit("topology.json", `"s2": {`, `"s2": {"cli_input": "s2.txt", `),
	} {
		ft.Read(t, name, files).Sends("h1", "ip.dst=10.0.2.2", "h1 s1:2 s2 undecided: "+reason)
	}
}

func TestRefusals(t *testing.T) {
	ft.Refuses(t,
		ft.Refused(sample.Edit("s1-runtime.json", "10.0.7.0", "10.0.7.1"), "s1-runtime.json:4:", "did you mean 10.0.7.0/24"),
		ft.Refused(sample.Edit("s1-runtime.json", "10.0.6.0", "10.0.7.0"), "s1-runtime.json:5:", "line 4 has the same key"),
		ft.Refused(sample.Edit("s1-runtime.json", `"port": 7`, `"port": 700`), "s1-runtime.json:4:", "511"),
		ft.Refused(sample.Edit("s1-runtime.json", `"match"`, `"macth"`), "s1-runtime.json:2:", `did you mean "match"`),
		ft.Refused(sample.Edit("topology.json", "runtime_json", "runtime-json"), "topology.json:2:", `did you mean "runtime_json"`),
		ft.Refused(sample.Edit("topology.json", "s2-p1", "s2-p2"), "topology.json:4:", "two links"),
		ft.Refused(sample.Edit("topology.json", "s2-p1", "s2"), "topology.json:4:", "no port"),
		ft.Refused(sample.Edit("topology.json", "s2-p1", "s22-p1"), "topology.json:4:", `did you mean "s2"`),
		ft.Refused(sample.Edit("topology.json", "topo/s1", "../s1"), "topology.json:2:", "outside"),
		ft.Refused(sample.Without("s2-runtime.json"), "topology.json:2:", "no file topo/s2-runtime.json"),
		ft.Refused(sample.Edit("topology.json", "h2", "h\xeb"), "topology.json:1:", "not UTF-8"),
		ft.Refused(sample.Without("topology.json"), "no topology"),
	)
}

func TestPublishedExercises(t *testing.T) {
	load := func(folder, size string) *ft.Network {
		n := ft.Load(t, name, testenv.Data(t, "p4", folder))
		n.HasSize(size)
		n.SurvivesConversion()
		return n
	}
	load("basic/pod-topo", "4 devices, 4 hosts, 8 links, 20 rules").Sends("h1", "ip.dst=10.0.4.4", "h1 s1:4 s4:1 s2:2 h4 delivered")
	load("basic/triangle-topo", "3 devices, 3 hosts, 6 links, 12 rules").Sends("h3", "ip.dst=10.0.2.2", "h3 s3:3 s2:1 h2 delivered")
	load("p4runtime", "3 devices, 3 hosts, 6 links, 0 rules").Sends("h1", "ip.dst=10.0.2.2", "h1 s1 no-rule")

	tunnel := load("basic_tunnel", "3 devices, 3 hosts, 6 links, 18 rules")
	tunnel.Sends("h1", "ip.dst=10.0.3.3", "h1 s1:3 s3:1 h3 delivered")
	tunnel.Sends("h1", "eth.type=0x1212,tunnel.dst_id=2", "h1 s1:2 s2:1 h2 delivered")

	firewall := load("firewall", "4 devices, 4 hosts, 8 links, 22 rules")
	firewall.Sends("h1", "ip.dst=10.0.3.3,ip.proto=tcp", "h1 s1:3 s3:2 s2:1 h3 delivered")
	firewall.Sends("s1:3", "ip.dst=10.0.1.1,ip.proto=icmp", "s1:1 h1 delivered")
	firewall.Sends("s1:3", "ip.dst=10.0.1.1,ip.proto=tcp", "s1:1 h1 delivered", "s1 dropped")

	multicast := load("multicast", "1 devices, 4 hosts, 4 links, 5 rules")
	multicast.Sends("h1", "eth.dst=08:00:00:00:04:44", "h1 s1:4 h4 delivered")
	multicast.Sends("h1", "eth.dst=ff:ff:ff:ff:ff:ff", "h1 s1 dropped", "h1 s1:2 h2 delivered", "h1 s1:3 h3 delivered")
	load("multicast/solution", "1 devices, 0 hosts, 0 links, 5 rules").Sends("s1:1", "eth.dst=ff:ff:ff:ff:ff:ff", "s1 dropped", "s1:2 exited", "s1:3 exited", "s1:4 exited")
}

func FuzzP4Tutorial(f *testing.F) { ft.Fuzz(f, name, sample) }
