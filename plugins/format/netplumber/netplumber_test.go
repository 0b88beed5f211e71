package netplumber

import (
	"fmt"
	"strings"
	"testing"

	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

const (
	name    = "netplumber"
	anyVLAN = "xxxxxxxx,xxxxxxxx"
	anyDst  = "xxxxxxxx,xxxxxxxx,xxxxxxxx,xxxxxxxx,"
	ten     = "00001010,xxxxxxxx,xxxxxxxx,xxxxxxxx,"
	tenOne  = "00001010,00000001,xxxxxxxx,xxxxxxxx,"
	keepDst = "11111111,11111111,11111111,11111111,00000000,00000000"
	vlan5   = "00000000,00000000,00000000,00000000,00000000,00000101"
)

func tableFile(id int, ports string, rules ...string) string {
	return fmt.Sprintf("{\"id\": %d, \"ports\": [%s], \"rules\": [\n%s]}\n", id, ports, strings.Join(rules, ",\n"))
}

func forward(in, out, match string) string {
	return fmt.Sprintf(`{"action": "fwd", "in_ports": [%s], "out_ports": [%s], "match": %q, "mask": null, "rewrite": null}`, in, out, match)
}

// Router a has three stages. It tags 10/8 for both its ports, and drops 10.1/16. Table b takes only that tag.
var sample = ft.Files{
	"a.in.rules.json": tableFile(10, "100001, 100002", forward("", "100000", anyDst+anyVLAN)),
	"a.mid.rules.json": tableFile(11, "",
		fmt.Sprintf(`{"action": "rw", "in_ports": [120000], "out_ports": [110001, 110002], "match": %q, "mask": %q, "rewrite": %q}`, ten+anyVLAN, keepDst, vlan5),
		forward("120000", "", tenOne+anyVLAN)),
	"a.out.rules.json": tableFile(12, "", forward("120001", "120001", anyDst+anyVLAN), forward("120002", "120002", anyDst+anyVLAN)),
	"b.rules.json":     tableFile(2, "21, 22", forward("21", "21, 22", anyDst+"00000000,00000101")),
	"port_map.json":    `{"a": {"east": 100001, "west": 100002}}`,
	"topology.json": `{"topology": [{"src": 100000, "dst": 120000}, {"src": 110001, "dst": 120001}, {"src": 110002, "dst": 120002},
{"src": 120002, "dst": 21}, {"src": 21, "dst": 100002}]}`,
	"policy.json": `{"commands": [
{"method": "add_source", "params": {"hs": {"list": ["` + anyDst + anyVLAN + `"], "diff": null}, "ports": [1]}},
{"method": "add_source_probe", "params": {"ports": [2], "mode": "existential"}},
{"method": "add_link", "params": {"from_port": 1, "to_port": 100001}},
{"method": "add_link", "params": {"from_port": 22, "to_port": 2}}]}`,
}

var tagged = []string{"source-a a:east exited", "source-a a:west b:22 probe-b delivered", "source-a a:west b dropped"}

func TestSample(t *testing.T) {
	n := ft.Read(t, name, sample)
	n.HasSize("2 devices, 2 hosts, 3 links, 8 rules")
	n.Sends("source-a", "ip.dst=10.2.0.0", tagged...)
	n.Sends("source-a", "ip.dst=10.1.0.0", "source-a a dropped")
	n.Sends("source-a", "ip.dst=11.0.0.0", "source-a a no-rule")
	n.Sends("a", "ip.dst=10.1.0.0", "a dropped")
	n.Sends("a:east", "eth.type=arp", "a no-rule")
	n.Sends("b:21", "ip.dst=10.2.0.0,vlan=4", "b no-rule")
	if got := n.Rules[2].Match; got.Dst.String() != "10.0.0.0/8" || len(got.Terms) > 0 {
		t.Errorf("a route became %+v", got)
	}
	ft.ReadsAsSaved(t, name, sample)
}

func TestInvertedMasksMeanTheSame(t *testing.T) {
	inverted := sample.Edit("a.mid.rules.json", keepDst, strings.NewReplacer("0", "1", "1", "0").Replace(keepDst))
	if ft.Read(t, name, inverted).Converted() != ft.Read(t, name, sample).Converted() {
		t.Error("FaVe's masks give another network")
	}
}

func TestHeaderLayouts(t *testing.T) {
	ft.Read(t, name, sample.With("mapping.json", `{"packet.ipv4.source": 0, "length": 48}`)).
		Sends("source-a", "ip.src=10.2.0.0,header.32=9", tagged...)
	// Neither usual layout fits a destination with a gap, or so high a VLAN.
	ft.Read(t, name, sample.Edit("a.mid.rules.json", tenOne+anyVLAN, "10000000,xxxxxxxx,xxxxxxxx,00000001,"+anyVLAN)).
		Sends("source-a", "header.0=0x0a0200000000", tagged...)
}

func TestASourceSendsOnlyItsHeaders(t *testing.T) {
	const tenTwo = "00001010,00000010,xxxxxxxx,xxxxxxxx,"
	n := ft.Read(t, name, sample.Edit("policy.json", `["`+anyDst+anyVLAN+`"], "diff": null`,
		fmt.Sprintf(`[%q, %q], "diff": [[%q, %q], []]`, ten+anyVLAN, tenOne+anyVLAN, tenOne+anyVLAN, tenTwo+anyVLAN)))
	n.Sends("source-a", "ip.dst=10.1.0.0", "source-a source-a-filter:out a dropped")
	n.Sends("source-a", "ip.dst=10.2.0.0", "source-a source-a-filter dropped")
	n.Sends("source-a", "ip.dst=11.0.0.0", "source-a source-a-filter dropped")
}

func TestGroupsAndStrangeActions(t *testing.T) {
	group := `{"action": "multipath", "rules": [` + forward("21", "22", anyDst+anyVLAN) + "," + forward("21", "23", anyDst+anyVLAN) + "]}"
	n := ft.Read(t, name, sample.With("b.rules.json", tableFile(2, "21", group, strings.Replace(forward("21", "22", ten+anyVLAN), "fwd", "encap", 1))))
	n.Sends("b:21", "ip.dst=11.0.0.0", "b:22 probe-b delivered", "b:23 exited")
	n.Sends("b:21", "ip.dst=10.0.0.0", "b undecided: encap")
	ft.Read(t, name, sample.Edit("a.mid.rules.json", "00000101", "0000010x")).Sends("source-a", "ip.dst=10.2.0.0", "source-a a undecided: wildcard")
}

func TestTablesStandApartIfALinkEntersALaterOne(t *testing.T) {
	n := ft.Read(t, name, sample.Edit("policy.json", "100001", "120000"))
	n.Sends("source-a.mid", "ip.dst=10.1.0.0", "source-a.mid a.mid dropped")
}

func TestRefusals(t *testing.T) {
	const mid = "a.mid.rules.json"
	ft.Refuses(t,
		ft.Refused(sample.Edit(mid, tenOne, "0000101z,"), mid+":3:", "not a header"),
		ft.Refused(sample.Edit(mid, tenOne, "00001010,"), mid+":3:", "3 bytes", "have 6"),
		ft.Refused(sample.Edit(mid, `"out_ports": []`, `"out_port": []`), mid+":3:", `"out_ports" is missing`),
		ft.Refused(sample.Edit(mid, `"`+keepDst+`"`, "null"), mid+":2:", "needs both"),
		ft.Refused(sample.Edit(mid, vlan5, "1"+vlan5[1:]), mid+":2:", "mark rewritten bits in one way"),
		ft.Refused(sample.Edit(mid, `"id": 11`, `"id": 10`), mid+":1:", "has the id 10 too"),
		ft.Refused(sample.Edit(mid, `"id"`, `"lazy_eval_bytes": [], "id"`), "Hassel"),
		ft.Refused(sample.Edit("policy.json", "add_link", "remove_link"), "policy.json:4:", "unknown method"),
		ft.Refused(sample.With("mapping.json", `{"packet.ipv4.source": 40}`), "mapping.json:1:", "ends after"),
		ft.Refused(sample.Without("topology.json"), "need their topology.json"),
		ft.Refused(ft.Files{mid: sample[mid]}, "give the folder"),
	)
}

func FuzzNetPlumber(f *testing.F) { ft.Fuzz(f, name, sample) }
