package junos

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/testenv"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

const name = "junos"

var sample = ft.Files{
	"a.txt": `noc@a> show route forwarding-table
Routing table: default.inet
Internet:
Enabled protocols: Bridging,
Destination        Type RtRef Next hop           Type Index NhRef Netif
default            perm     0                    rjct    36     1
10.0.0.0/31        intf     0                    rslv   600     1 ge-0/0/0.0
10.0.0.0/32        intf     0 10.0.0.0           locl   601     2
10.0.0.0/32        dest     0 10.0.0.0           locl   601     2
10.0.0.1/32        dest     0 0:5:85:1:2:3       ucst   602     4 ge-0/0/0.0
10.1.0.0/16        user     0                    ulst 1048575     2
                                                 indr 1048574     2
                              10.0.0.1           ucst   602     4 ge-0/0/0.0
                              192.0.2.1          ucst   603     4 ge-0/0/1.0
10.2.0.0/16        user     0                    dscd    34     1
10.3.0.0/16        user     0 10.0.0.1          Push 299808   604     1 ge-0/0/0.0
10.4.0.0/16        user     0                    rtbl     1     2
10.0.0.0.192.0.2.9.47/72
                   dest     0                    locl   605     1
232.1.1.1.10.9.9.9/64
                   user     0                    indr 1048573     2
                                                 mcrt   606     1

Routing table: __master.anon__.inet
Internet:
Destination        Type RtRef Next hop           Type Index NhRef Netif
default            perm     0                    rjct   530     1

Routing table: red.inet
Internet:
Destination        Type RtRef Next hop           Type Index NhRef Netif
10.7.0.0/24        intf     0                    rslv   607     1 ge-0/0/7.0

Routing table: default.inet6
Internet6:
Destination        Type RtRef Next hop           Type Index NhRef Netif
2001:db8::/64      intf     0                    rslv   608     1 ge-0/0/0.0
2001:db8:1000:2000::/64
                   user     0 fe80::205:85ff:fe01:203
                                                 ucst   609     2 ge-0/0/0.0

{master}
noc@a> exit
`,
	"b.xml": `<vn> <router name="b">
Routing table: default.inet
default            user     0 10.0.0.0           ucst   500     2 xe-1/0/0.0
default            perm     0                    rjct    36     1
10.0.0.0/31        intf     0                    rslv   501     1 xe-1/0/0.0
10.0.0.1/32        intf     0 10.0.0.1           locl   502     2
Routing table: default.inet6
2001:db8::/64      intf     0                    rslv   503     1 xe-1/0/0.0
fe80::205:85ff:fe01:203/128
                   intf     0 fe80::205:85ff:fe01:203
                                                 locl   504     2
Routing table: default.mpls
299808             user     0 192.0.2.5         Pop     505     2 xe-1/0/1.0
xe-1/0/2.5 (CCC)   user     0                    ucst   506     1 xe-1/0/3.5
</router>
</vn>
`,
}

func TestSample(t *testing.T) {
	n := ft.Read(t, name, sample)
	n.Sends("a", "ip.dst=10.1.0.1", "a:ge-0/0/1.0 exited",
		"a:ge-0/0/0.0@b b:xe-1/0/0.0@a a:ge-0/0/1.0 exited", "a:ge-0/0/0.0@b b:xe-1/0/0.0@a a:ge-0/0/0.0@b b looped")
	n.Sends("a", "ip.dst=10.0.0.1", "a:ge-0/0/0.0@b b:local exited")
	n.Sends("b", "ip.dst=10.2.0.1", "b:xe-1/0/0.0@a a dropped")
	n.Sends("b", "ip.dst=11.0.0.1", "b:xe-1/0/0.0@a a no-rule")
	n.Sends("a", "ip.dst=2001:db8:1000:2000::1", "a:ge-0/0/0.0@b b no-rule")
	n.Sends("a", "ip.dst=10.3.0.1", "a undecided: MPLS")
	n.Sends("a", "ip.dst=10.4.0.1", "a undecided: rtbl")
	n.Sends("a", "ip.dst=232.1.1.1", "a undecided: multicast")
	n.Sends("a", "ip.dst=10.0.0.0,ip.src=192.0.2.9,ip.proto=gre", "a undecided: tunnel")
	n.Sends("a", "ip.dst=10.0.0.0,ip.src=192.0.2.9,ip.proto=tcp", "a:local exited")
	n.Sends("a:ge-0/0/7.0", "ip.dst=10.2.0.1", "a undecided: routing instance red")
	n.Sends("b:xe-1/0/2.5", "ip.dst=10.2.0.1", "b undecided: circuit")
	n.Sends("b", "eth.type=0x8847", "b undecided: MPLS")
	ft.ReadsAsSaved(t, name, sample)
	if ft.Read(t, name, sample.Edit("a.txt", "10.2.0.0/16", "\x1b[32m10.2.0.0/16\x1b[0m")).Converted() != n.Converted() {
		t.Error("colour gives another network")
	}
}

var withInterfaces = sample.With("show_interfaces.xml", `<vn><router name="c"><interface-information><physical-interface>
<logical-interface><name>ge-2/0/0.0</name><address-family><interface-address>
<ifa-destination>192.0.2/24</ifa-destination><ifa-local>192.0.2.1</ifa-local></interface-address></address-family></logical-interface>
</physical-interface></interface-information></router>
<router name="b"><logical-interface><name>xe-1/0/0.0</name><address-family>
<filter-information><filter-input>edge</filter-input></filter-information></address-family></logical-interface></router></vn>
`)

func TestInterfacesShowFiltersAndMissingRouters(t *testing.T) {
	ft.Read(t, name, withInterfaces).Sends("a", "ip.dst=10.1.0.1", "a:ge-0/0/0.0@b b undecided: filter edge", "a:ge-0/0/1.0@c c undecided: not given")
}

func TestRefusals(t *testing.T) {
	ft.Refuses(t,
		ft.Refused(sample.Edit("a.txt", "10.2.0.0/16", "10.2.0.1/16"), "a.txt:15:", "did you mean 10.2.0.0/16"),
		ft.Refused(sample.Edit("a.txt", "10.2.0.0/16        user", "10.2.0.0/16 what"), "a.txt:15:", "neither a route"),
		ft.Refused(sample.Edit("a.txt", "dscd    34     1", "indr 1 2"), "a.txt:15:", "no whole next hop"),
		ft.Refused(sample.Edit("a.txt", "red.inet", "default.inet"), "a.txt:29:", "already"),
		ft.Refused(sample.Edit("b.xml", "</router>", ""), "b.xml:1:", "cut short"),
		ft.Refused(withInterfaces.Edit("show_interfaces.xml", "</vn>", ""), "show_interfaces.xml:", "not XML"),
		ft.Refused(ft.Files{"r.txt": "inet.0: 5 destinations, 5 routes\n"}, "show route forwarding-table"),
	)
}

// publishedTable reads lines of the form "fw ADDRESS LENGTH PORT".
func publishedTable(t *testing.T, text string) map[netip.Prefix]string {
	t.Helper()
	table := map[netip.Prefix]string{}
	for line := range strings.Lines(text) {
		var address uint64
		var length int
		var port string
		if _, err := fmt.Sscanf(line, "fw %d %d %s", &address, &length, &port); err != nil {
			t.Fatalf("%q: %v", line, err)
		}
		table[netip.PrefixFrom(packet.Uint(address).Shl(96).Addr(packet.IPv4), length)], _, _ = strings.Cut(port, ".")
	}
	return table
}

// TestInternet2 compares with the tables and the wiring that others took from the same routers.
// Theirs are compressed, lack what is dropped or received, and name a bundle by one of its members.
func TestInternet2(t *testing.T) {
	n := ft.Load(t, name, testenv.Data(t, "internet2-raw-juniper"))
	n.HasSize("9 devices, 0 hosts, 35 links, 137657 rules")
	n.SurvivesConversion()
	published := ft.Open(t, testenv.Data(t, "internet2-updates", "data.tar.gz"))
	neighbours := map[[2]string]string{}
	for line := range strings.Lines(published["topology"]) {
		if w := strings.Fields(line); len(w) == 4 {
			neighbours[[2]string{w[0], w[1]}], neighbours[[2]string{w[2], w[3]}] = w[2], w[0]
		}
	}
	// The published wiring of these two ports contradicts the routers' own addresses.
	delete(neighbours, [2]string{"hous", "xe-3/1/0"})
	delete(neighbours, [2]string{"kans", "xe-1/0/3"})
	compared, wired := 0, 0
	for node := range network.Node(n.Nodes()) {
		router := n.Node(node).Name
		table := publishedTable(t, published["rule/"+router])
		for prefix := range table {
			header := packet.Packet{packet.IPv4.EthType(), packet.Addr(prefix.Addr())}
			rules := n.Verifier().After().Matching(n.Node(node).Tables[0], network.NoPort, header)
			if rules[0].Action.Verb != network.Output || n.Port(rules[0].Action.Port).Name == "local" {
				continue
			}
			theirs := ""
			for bits := 32; theirs == ""; bits-- {
				theirs = table[netip.PrefixFrom(prefix.Addr(), bits).Masked()]
			}
			port := n.Port(rules[0].Action.Port).Name
			ours, _, _ := strings.Cut(port, ".")
			_, next, _ := strings.Cut(port, "@")
			if compared++; ours != theirs && !strings.HasPrefix(ours, "ae") {
				t.Errorf("%s sends %s to %s, and theirs to %s", router, prefix.Addr(), port, theirs)
			} else if want := neighbours[[2]string{router, theirs}]; want != "" {
				if wired++; next != want {
					t.Errorf("%s sends %s to %s, and theirs to %s", router, prefix.Addr(), port, want)
				}
			}
		}
	}
	if compared < 77_000 || wired < 60_000 {
		t.Errorf("only %d routes were compared, %d of them with their neighbour", compared, wired)
	}
}

func FuzzJunos(f *testing.F) { ft.Fuzz(f, name, withInterfaces) }
