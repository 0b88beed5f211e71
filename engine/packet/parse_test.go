package packet_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/packet"
)

func parseMatch(fs *packet.Fields, entries ...packet.Entry) (m packet.Match, err error) {
	for _, e := range entries {
		f, _ := fs.Lookup(e.Field)
		if m, err = fs.ParseCondition(m, f, e.Text); err != nil {
			break
		}
	}
	return m, err
}

func entries(text string) (list []packet.Entry) {
	for part := range strings.SplitSeq(text, ",") {
		field, condition, _ := strings.Cut(part, "=")
		list = append(list, packet.Entry{Field: field, Text: condition})
	}
	return list
}

var conditions = []struct{ text, shown, inside, outside string }{
	{"ip.dst=10.0.2.0/24", "ip.dst=10.0.2.0/24", "ip.dst=10.0.2.255", "ip.dst=a00:200::"},
	{"ip.dst= 10.0.2.2 ", "ip.dst=10.0.2.2", "ip.dst=10.0.2.2", "ip.dst=10.0.2.3"},
	{"ip.dst=0.0.0.0/0", "ip.dst=0.0.0.0/0", "ip.dst=1.2.3.4", "eth.type=arp"},
	{"ip.dst=::/0", "ip.dst=::/0", "ip.dst=::1", "ip.dst=0.0.0.0"},
	{"ip.src=2001:DB8::/32", "ip.src=2001:db8::/32", "ip.src=2001:db8::9", "ip.src=32.1.13.184"},
	{"ip.dst=10.0.0.1&&&255.0.0.1", "ip.dst=10.0.0.1&&&255.0.0.1", "ip.dst=10.7.7.7", "ip.dst=10.7.7.6"},
	{"ip.dst=10.0.0.3-10.0.0.9", "ip.dst=10.0.0.3..10.0.0.9", "ip.dst=10.0.0.9", "ip.dst=10.0.0.10"},
	{"ip.dst=10.0.0.0/8,ip.dst=10.1.0.0/16", "ip.dst=10.0.0.0/8,ip.dst=10.1.0.0/16", "ip.dst=10.1.0.0", "ip.dst=10.2.0.0"},
	{"ip.proto=TCP,l4.dst=1024..65535", "ip.proto=tcp,l4.dst=1024..65535", "ip.proto=6,l4.dst=1024", "ip.proto=6,l4.dst=1023"},
	{"l4.dst=010", "l4.dst=10", "l4.dst=10", "l4.dst=8"},
	{"l4.src=0x400/6", "l4.src=1024&&&64512", "l4.src=2047", "l4.src=2048"},
	{"tcp.flags=0b10&&&0b10010", "tcp.flags=2&&&18", "tcp.flags=3", "tcp.flags=18"},
	{"eth.dst=FF-FF-FF-FF-FF-FF", "eth.dst=ff:ff:ff:ff:ff:ff", "eth.dst=0xffffffffffff", "eth.dst=1"},
	{"eth.type=arp,vlan=*", "eth.type=arp", "eth.type=0x806,vlan=7", "ip.dst=1.1.1.1"},
}

func TestConditions(t *testing.T) {
	fs := packet.NewFields()
	for _, c := range conditions {
		m, err := parseMatch(fs, entries(c.text)...)
		if err != nil || fs.FormatMatch(m) != c.shown {
			t.Errorf("%s: got %s, %v, want %s", c.text, fs.FormatMatch(m), err, c.shown)
		}
		for text, want := range map[string]bool{c.inside: true, c.outside: false} {
			if p, err := fs.ParsePacket(text); err != nil || m.Contains(p) != want {
				t.Errorf("%s holding %s: want %v (error %v)", c.text, text, want, err)
			}
		}
	}
}

func TestBadConditions(t *testing.T) {
	for text, want := range map[string]string{
		"ip.dst=10.0.1.1/24":                "did you mean 10.0.1.0/24?",
		"ip.dst=10.0.1.0/33":                "from 0 to 32",
		"ip.dst=10.0.1.0/+24":               "from 0 to 32",
		"ip.dst=10.0.1":                     "not an IPv4 or IPv6 address",
		"ip.dst=fe80::1%eth0":               "not an IPv4 or IPv6 address",
		"ip.dst=10.0.0.1..::2":              "mixes IPv4 and IPv6",
		"ip.dst=10.0.0.1,ip.src=::1":        "another family",
		"eth.type=arp,ip.dst=10.0.0.1":      "another family",
		"ip.dst=10.0.0.1,eth.type=ipv6":     "contradicts",
		"l4.dst=65536":                      "does not fit in 16 bits",
		"l4.dst=-1":                         "is not a number",
		"l4.dst=":                           "is not a number",
		"l4.dst=9..3":                       "is empty",
		"l4.dst=3&&&1":                      "did you mean 1&&&1?",
		"ip.proto=tpc":                      "a name such as tcp",
		"eth.dst=1:2":                       "a MAC address",
		"vlan=" + strings.Repeat("0", 1000): "characters at most",
	} {
		if _, err := parseMatch(packet.NewFields(), entries(text)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: got %v, want %q", text, err, want)
		}
	}
}

func TestBadPackets(t *testing.T) {
	fs := packet.NewFields()
	if _, err := fs.Add(packet.Spec{Name: "memo", Width: 2, Scratch: true}); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{
		"ip.dst":                       "not FIELD=VALUE",
		"ttl=3":                        `unknown field "ttl"`,
		"vlan=1,vlan=1":                "given twice",
		"memo=1":                       "metadata",
		"ip.dst=10.0.0.0/8":            "not an IPv4 or IPv6 address",
		"ip.dst=10.0.0.1,ip.src=::1":   "mixes IPv4 and IPv6",
		"eth.type=arp,ip.dst=10.0.0.1": "contradicts",
	} {
		if _, err := fs.ParsePacket(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

// probes returns packets at the edges of the terms of m, in each family.
func probes(fs *packet.Fields, m packet.Match) (packets []packet.Packet) {
	for _, ethType := range []packet.Value{packet.IPv4.EthType(), packet.IPv6.EthType(), packet.Uint(0x806)} {
		base := make(packet.Packet, fs.Len())
		for _, term := range m.AllTerms() {
			base[term.Field] = term.Value.Or(term.Min)
		}
		base[packet.EthType] = ethType
		for _, term := range m.AllTerms() {
			used := packet.Ones(fs.Spec(term.Field).Width)
			if fs.Spec(term.Field).Notation == packet.Address && base.Family() != packet.IPv6 {
				used = packet.Leading(32)
			}
			for _, edge := range []packet.Value{term.Value, term.Min, term.Max} {
				for bit := range packet.MaxWidth + 1 {
					p := slices.Clone(base)
					p[term.Field] = edge.Xor(packet.Uint(1).Shl(bit)).And(used)
					packets = append(packets, p)
				}
			}
		}
	}
	return packets
}

func FuzzMatchReadsBack(f *testing.F) {
	for _, c := range conditions {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fs := packet.NewFields()
		list := entries(text)
		m, err := parseMatch(fs, list[:min(len(list), 4)]...)
		if err != nil {
			return
		}
		again, err := parseMatch(fs, fs.DescribeMatch(m)...)
		if err != nil {
			t.Fatalf("%q is written as %q: %v", text, fs.FormatMatch(m), err)
		}
		for _, p := range append(probes(fs, m), probes(fs, again)...) {
			if m.Contains(p) != again.Contains(p) {
				t.Fatalf("%q is written as %q, which differs on %s", text, fs.FormatMatch(m), fs.FormatPacket(p))
			}
		}
	})
}

func FuzzPacketReadsBack(f *testing.F) {
	for _, c := range conditions {
		f.Add(c.inside)
		f.Add(c.outside)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fs := packet.NewFields()
		p, err := fs.ParsePacket(text)
		if err != nil {
			return
		}
		if again, err := fs.ParsePacket(fs.FormatPacket(p)); err != nil || !slices.Equal(p, again) {
			t.Fatalf("%q is written as %q, which reads as %v, %v", text, fs.FormatPacket(p), again, err)
		}
	})
}
