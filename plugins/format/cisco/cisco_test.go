package cisco

import (
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/testenv"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

const name = "cisco"

var sample = ft.Files{
	"a_route.txt": `Prefix               Next Hop             Interface
0.0.0.0/0            no route
10.0.0.0/24          attached             Vlan10
10.0.0.0/32          receive              Vlan10
10.0.0.1/32          receive              Vlan10
10.0.0.255/32        receive              Vlan10
10.1.0.0/24          attached             GigabitEthernet0/1
10.1.0.1/32          receive              GigabitEthernet0/1
10.2.0.0/16          10.0.0.254           Vlan10
10.3.0.0/16          10.0.0.2             Vlan10
                     10.0.0.9             Vlan10
10.4.0.0/16          attached             Null0
10.5.0.0/16          attached             Tunnel1
224.0.0.0/4          multicast
255.255.255.255/32   receive
`,
	"b_route.txt": `b#show ip cef
Prefix               Next Hop             Interface
0.0.0.0/0            10.0.0.1             Vl10
10.0.0.0/24          attached             Vl10
10.0.0.0/32          receive              Vl10
10.0.0.2/32          receive              Vl10
 --More-- ` + "\b\b\b   \b\b\b" + `10.0.0.254/32        receive
10.0.0.255/32        receive              Vl10
10.2.0.0/24          attached             Gi0/2
b#show ipv6 cef
2001:DB8::/64
  nexthop 2001:DB8:1::1 Gi0/2
b#
`,
	"a_arp_table.txt": "Protocol  Address  Age (min)  Hardware Addr\n",
}

func TestForwardingTables(t *testing.T) {
	n := ft.Read(t, name, sample)
	n.Sends("a", "ip.dst=10.2.0.7", "a:Vlan10@b b:Gi0/2 exited")
	n.Sends("a", "ip.dst=10.2.1.7", "a:Vlan10@b b:Vl10@a a looped")
	n.Sends("a", "ip.dst=10.3.0.1", "a:Vlan10@b b:Vl10@a a looped", "a:Vlan10 exited")
	n.Sends("b", "ip.dst=10.0.0.1", "b:Vl10@a a:local exited")
	n.Sends("b", "ip.dst=10.4.0.1", "b:Vl10@a a dropped")
	n.Sends("a", "ip.dst=10.5.0.1", "a undecided: Tunnel1")
	n.Sends("a", "ip.dst=225.0.0.1", "a undecided: multicast")
	n.Sends("a", "ip.dst=11.0.0.1", "a no-rule")
	n.Sends("b", "ip.dst=2001:db8::1", "b:Gi0/2 exited")
	ft.ReadsAsSaved(t, name, sample)

	log := ft.Files{"session.log": "Welcome\na#show ip cef\n" + sample["a_route.txt"] + sample["b_route.txt"]}
	if ft.Read(t, name, log).Converted() != n.Converted() {
		t.Error("one log of both routers gives another network")
	}
}

var configured = sample.With("a_config.txt", `hostname a
access-list 7 deny   10.2.0.128 0.0.0.127
access-list 7 permit any
!
interface Vlan10
 ip address 10.0.0.1 255.255.255.0
 standby 1 ip 10.0.0.254
!
interface GigabitEthernet0/1
 description the office
 ip address 10.1.0.1 255.255.255.0
 ip access-group OFFICE in
 ip access-group 7 out
 ip verify unicast source reachable-via rx
!
ip access-list extended OFFICE
 remark a test
 20 permit tcp any 10.2.0.0 0.0.0.255 eq www 443
 10 deny   ip host 10.1.0.66 any log
 30 permit tcp any any established
 40 permit udp any range 5 7 10.2.0.1 0.0.0.6 neq domain
 50 permit icmp any any echo
!
end
`)

func TestAccessListsAndReversePath(t *testing.T) {
	n := ft.Read(t, name, configured)
	const passes, dropped = "a:Vlan10@b b:Gi0/2 exited", "a dropped"
	for header, want := range map[string]string{
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=tcp,l4.dst=80":          passes,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=tcp,l4.dst=443":         passes,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=tcp,l4.dst=22":          dropped,
		"ip.src=10.1.0.66,ip.dst=10.2.0.7,ip.proto=tcp,l4.dst=80":         dropped,
		"ip.src=10.2.0.5,ip.dst=10.2.0.7,ip.proto=tcp,l4.dst=80":          dropped,
		"ip.src=10.1.0.1,ip.dst=10.2.0.7,ip.proto=tcp,l4.dst=80":          dropped,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=tcp,tcp.flags=0x12":     passes,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=tcp,tcp.flags=0x02":     dropped,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=udp,l4.src=7,l4.dst=54": passes,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=udp,l4.src=7,l4.dst=53": dropped,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=udp,l4.src=8,l4.dst=54": dropped,
		"ip.src=10.1.0.5,ip.dst=10.2.0.6,ip.proto=udp,l4.src=7,l4.dst=54": dropped,
		"ip.src=10.1.0.5,ip.dst=10.2.0.7,ip.proto=icmp":                   "a undecided: icmp any any echo",
	} {
		n.Sends("a:GigabitEthernet0/1", header, want)
	}
	n.Sends("b", "ip.src=10.2.0.5,ip.dst=10.1.0.5", "b:Vl10@a a:GigabitEthernet0/1 exited")
	n.Sends("b", "ip.src=10.2.0.200,ip.dst=10.1.0.5", "b:Vl10@a a dropped")
	ft.ReadsAsSaved(t, name, configured)
	if flush := configured.With("a_config.txt", strings.ReplaceAll(configured["a_config.txt"], "\n ", "\n")); ft.Read(t, name, flush).Converted() != n.Converted() {
		t.Error("a configuration without indentation gives another network")
	}
}

func TestSettingsThatAreNotModelledAreUndecided(t *testing.T) {
	for setting, reason := range map[string]string{
		"ip policy route-map X": "route-map X", "ip nat inside": "ip nat", "vrf forwarding red": "vrf forwarding", "ip access-group 99 in": "99 is not in",
	} {
		ft.Read(t, name, configured.Edit("a_config.txt", "standby 1 ip 10.0.0.254", setting)).
			Sends("b", "ip.src=10.2.0.5,ip.dst=10.1.0.5", "b:Vl10@a a undecided: "+reason)
	}
	ft.Read(t, name, configured.Without("a_route.txt")).Sends("b", "ip.dst=10.1.0.5", "b:Vl10@a a undecided: is not given")
}

func TestRefusals(t *testing.T) {
	const a = "a_route.txt"
	ft.Refuses(t,
		ft.Refused(sample.Edit(a, "10.4.0.0/16", "10.4.0.1/16"), a+":12:", "did you mean 10.4.0.0/16"),
		ft.Refused(sample.Edit(a, "10.4.0.0/16", "10.3.0.0/16"), a+":12:", "already"),
		ft.Refused(sample.Edit(a, "10.4.0.0/16", "%SYS-5-CONFIG_I:"), a+":12:", "neither a route nor a next hop"),
		ft.Refused(sample.Edit(a, "/32   receive\n", "/32"), a+":15:", "cut short"),
		ft.Refused(sample.With(a, "% Invalid input\n"), a, "neither a forwarding table"),
		ft.Refused(sample.Edit("b_route.txt", "ip cef", "ip cef vrf red"), "b_route.txt:1:", "global table"),
		ft.Refused(ft.Files{"r.txt": "Gateway of last resort is not set\n"}, "show ip route", "save the output of `show ip cef`"),
	)
}

func TestStanford(t *testing.T) {
	n := ft.Load(t, name, testenv.Data(t, "stanford-raw-cisco"))
	n.SurvivesConversion()
	missing, prefixes := 0, 0
	for _, rule := range n.Rules {
		if strings.Contains(rule.Action.Reason, "`show ip cef` is not given") {
			missing++
		}
	}
	files := ft.Open(t, testenv.Data(t, "stanford-raw-cisco", "data.tar.gz"))
	present := map[string]bool{}
	for _, rule := range n.Rules {
		if table := n.Table(rule.Table); table.Name == network.DefaultTable {
			present[n.Node(table.Device).Name+"_route.txt "+rule.Match.Dst.String()] = true
		}
	}
	for file, text := range files {
		for line := range strings.Lines(text) {
			if prefix, _, _ := strings.Cut(line, " "); strings.HasSuffix(file, "_route.txt") && strings.Contains(prefix, "/") {
				if prefixes++; !present[file+" "+prefix] {
					t.Errorf("%s: %s has no rule", file, prefix)
				}
			}
		}
	}
	if n.Nodes() != 16 || missing != 4 || prefixes != 23259 {
		t.Errorf("%d routers, %d without routes, %d prefixes: want 16, 4 and 23259", n.Nodes(), missing, prefixes)
	}

	// The published wiring must join each zone router to the backbone by the interfaces that were inferred.
	checked := 0
	for line := range strings.Lines(ft.Open(t, testenv.Data(t, "stanford-noacl", "topo.txt"))["topo.txt"]) {
		ends := strings.Fields(line)
		if strings.HasPrefix(ends[0], "bb") || !strings.HasPrefix(ends[2], "bb") || files[ends[0]+"_route.txt"] == "" {
			continue
		}
		zone, _ := n.FindNode(ends[0])
		found := false
		for _, p := range n.Node(zone).Ports {
			port := strings.Replace(n.Port(p).Name, "TenGigabitEthernet", "te", 1)
			found = found || (strings.HasSuffix(port, "@"+ends[2]) && (strings.HasPrefix(port, ends[1]+".") || strings.HasPrefix(port, "Vlan")))
		}
		if checked++; !found {
			t.Errorf("no link was inferred for %s", line)
		}
	}
	if checked != 20 {
		t.Errorf("%d uplinks were checked, want 20", checked)
	}
}

func FuzzCisco(f *testing.F) { ft.Fuzz(f, name, configured) }
