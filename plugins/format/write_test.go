package format_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
	"github.com/interlock-net/interlock/plugins/format"
)

var syntaxes = []format.Syntax{format.YAML, format.JSON}

func written(t testing.TB, doc *format.Document, syntax format.Syntax) string {
	t.Helper()
	var out bytes.Buffer
	if err := format.Write(&out, doc, syntax); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func parse(t testing.TB, text string) *format.Document {
	t.Helper()
	doc, err := format.Parse("net.yaml", []byte(text), format.Options{})
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	return doc
}

func randomDocument(t *testing.T, seed uint64) (*format.Document, *randnet.Generator) {
	t.Helper()
	g := randnet.New(seed, randnet.Mix(seed, randnet.All&^randnet.Former))
	changes := g.Changes(g.Rules, 6)
	return &format.Document{Network: g.Network, Updates: format.UpdateList{changes[:1], nil, changes[1:]}}, g
}

// behaviour lists, by names alone, every path of a packet from every port once the updates are applied.
func behaviour(t *testing.T, doc *format.Document, fields *packet.Fields, packets []packet.Packet) (lines []string) {
	t.Helper()
	state := twin.New(doc.Network)
	for i := range doc.Updates.Len() {
		changes := doc.Updates.Append(nil, i)
		for j, c := range changes { // the twin knows a rule only by the spelling of its match
			if k := slices.IndexFunc(state.Rules(), func(r network.Rule) bool { return alike(doc, r, c.Rule) }); k >= 0 {
				changes[j].Rule.Match, changes[j].Rule.In = state.Rules()[k].Match, state.Rules()[k].In
			}
			var err error
			if state, err = state.Apply(changes[j]); err != nil {
				t.Fatal(err)
			}
		}
	}
	for i, p := range packets {
		own := make(packet.Packet, doc.Fields.Len())
		for f, name := range fields.Names() {
			same, _ := doc.Fields.Lookup(name)
			own[same] = p.Get(packet.Field(f))
		}
		for port := network.Port(1); int(port) < doc.Ports(); port++ {
			paths, complete := state.Paths(doc.Port(port).Node, port, own)
			for _, path := range paths {
				line := fmt.Sprint(i, path.End)
				for _, hop := range path.Hops {
					line += fmt.Sprint(" ", doc.Node(hop.Node).Name, ":", doc.Port(hop.In).Name, ">", doc.Port(hop.Out).Name)
					for _, name := range fields.Names() {
						if f, _ := doc.Fields.Lookup(name); hop.Header.Get(f) != own[f] {
							line += fmt.Sprint(name, hop.Header.Get(f))
						}
					}
				}
				if complete {
					lines = append(lines, line)
				}
			}
		}
	}
	slices.Sort(lines)
	return lines
}

func alike(doc *format.Document, a, b network.Rule) bool {
	return a.Table == b.Table && a.Priority == b.Priority && a.Tag == b.Tag &&
		slices.Equal(slices.Sorted(slices.Values(a.In)), slices.Sorted(slices.Values(b.In))) &&
		doc.Fields.FormatMatch(a.Match) == doc.Fields.FormatMatch(b.Match)
}

func TestWrittenNetworksForwardAlike(t *testing.T) {
	schema := loadSchema(t)
	for seed := range uint64(80) {
		doc, g := randomDocument(t, seed)
		text := written(t, doc, syntaxes[seed%2])
		if err := validate(t, schema, text); err != nil {
			t.Fatalf("seed %d: %v\n%s", seed, err, text)
		}
		var packets []packet.Packet
		for i := 0; i < len(g.Packets); i += 1 + len(g.Packets)/8 {
			packets = append(packets, g.Packets[i])
		}
		if !slices.Equal(behaviour(t, doc, g.Fields, packets), behaviour(t, parse(t, text), g.Fields, packets)) {
			t.Fatalf("seed %d: this network\n%s\nforwards differently once written as\n%s", seed, randnet.DescribeNetwork(doc.Network), text)
		}
	}
}

func TestOddNamesSurviveWriting(t *testing.T) {
	names := []string{"null", "No", "010", "1.10", "1e3", "a: b", "a", "a:1", "#x", "- x", `"\`, "é\u2028\ufeff😀", "*", "&a", "[", "<<", "~", "12:30", "A"}
	doc := &format.Document{Network: network.Network{Topology: network.NewTopology()}}
	for _, name := range names {
		device, err := doc.AddDevice(name, name)
		if err != nil {
			t.Fatal(err)
		}
		port := doc.AddPort(device, name)
		doc.Link(port, doc.AddPort(0, "to "+name))
		doc.Rules = append(doc.Rules, network.Rule{Table: doc.Node(device).Tables[0], In: []network.Port{port}, Action: network.Forward(port), Label: network.Name(name)})
	}
	for _, syntax := range syntaxes {
		back := parse(t, written(t, doc, syntax))
		for i, name := range names {
			r := back.Rules[i]
			port := back.Port(r.Action.Port)
			if back.Node(port.Node).Name != name || port.Name != name || back.Table(r.Table).Name != name || r.Label.String() != name ||
				len(r.In) != 1 || back.Port(port.Peers[0]).Name != "to "+name {
				t.Errorf("%q came back as %s, on %s", name, back.DescribeRule(r), back.PortName(r.Action.Port))
			}
		}
	}
}

func TestMatchWithoutFamilyKeepsItsMeaning(t *testing.T) {
	doc := parse(t, "version: 1\ndevices: {s1: {rules: [{drop: true}]}}")
	ten := packet.Addr(netip.MustParseAddr("10.0.0.0"))
	doc.Rules[0].Match = packet.Match{}.And(packet.Masked(packet.IPDst, ten, packet.Leading(8)))
	back := parse(t, written(t, doc, format.YAML)).Rules[0]
	if arp := (packet.Packet{packet.Uint(0x806), ten}); !back.Match.Contains(arp) || back.Match.Contains(arp[:1]) || back.Priority != 0 {
		t.Errorf("it came back as %s", doc.DescribeRule(back))
	}
}

func TestFailedSaveKeepsTheOldFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "net.json")
	doc := parse(t, "version: 1\ndevices: {s1: {rules: [{drop: true}]}}")
	if err := format.Save(path, doc); err != nil {
		t.Fatal(err)
	}
	want := written(t, doc, format.JSON)
	doc.Rules[0].Former = []*network.Action{{Verb: network.Absent}}
	if err := format.Save(path, doc); err == nil || !strings.Contains(err.Error(), "is being changed") {
		t.Errorf("saving a rule in flight: %v", err)
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("the file now holds %q (%v)", got, err)
	}
	if left, _ := os.ReadDir(filepath.Dir(path)); len(left) != 1 {
		t.Errorf("the folder holds %v", left)
	}
}
