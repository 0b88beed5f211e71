package suggest

import (
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/randnet"
	"github.com/interlock-net/interlock/internal/twin"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

func suggested(t *testing.T, n network.Network) *File {
	v := verify.New(n.Topology)
	if err := v.Load(n.Rules); err != nil {
		t.Fatal(err)
	}
	result, err := Policies(v, nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, note := range result.Notes {
		if !strings.HasPrefix(note, "no-") {
			t.Errorf("a candidate was wrong: %s", note)
		}
	}
	return NewFile(n.Topology, result.Suggestions)
}

func readBack(t *testing.T, topology *network.Topology, write func(io.Writer) error) []policy.Policy {
	var text bytes.Buffer
	if err := write(&text); err != nil {
		t.Fatal(err)
	}
	policies, err := policyfile.Parse("suggested", text.Bytes(), topology)
	if err != nil {
		t.Fatalf("%v\n%s", err, &text)
	}
	return policies
}

func TestSuggestionsHoldAndMissNothing(t *testing.T) {
	for seed := range uint64(150) {
		g := randnet.New(seed, randnet.Mix(seed, randnet.All&^randnet.Former))
		file, state := suggested(t, g.Network), twin.New(g.Network)
		policies := readBack(t, g.Topology, []func(io.Writer) error{file.WriteYAML, file.WriteJSON}[seed%2])
		for _, f := range twin.Audit(state, policies, g.Packets) {
			if f.Status != twin.Unsure {
				t.Fatalf("seed %d: %s\n%s", seed, f.Describe(g.Topology, g.Packets), randnet.DescribeNetwork(g.Network))
			}
		}
		a, b := g.Hosts[0], g.Hosts[1]
		holds := func(kind policy.Kind) bool {
			p := policy.Policy{Kind: kind, From: []network.Node{a}, To: []network.Node{b}}
			return len(p.Packets(g.Topology, a, p.To)) > 0 && len(twin.Audit(state, []policy.Policy{p}, g.Packets)) == 0
		}
		for _, kind := range []policy.Kind{policy.Reach, policy.Isolate} {
			stated := slices.ContainsFunc(policies, func(p policy.Policy) bool {
				return p.Kind == kind && slices.Contains(p.From, a) && slices.Contains(p.To, b)
			})
			if holds(kind) && !stated {
				t.Fatalf("seed %d: kind %d holds between the first hosts, and is not suggested\n%s", seed, kind, randnet.DescribeNetwork(g.Network))
			}
		}
	}
}

func TestAllPairsIsOnePolicy(t *testing.T) {
	tree, err := fattree.New(4, fattree.Options{ECMP: true})
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	if err := suggested(t, tree.Network).WriteYAML(&text); err != nil || !strings.HasSuffix(text.String(), "}\n  - {name: reach-1, among: hosts}\n") {
		t.Errorf("%v\n%s", err, &text)
	}
}

func TestAwkwardNamesReadBack(t *testing.T) {
	topology := network.NewTopology()
	for _, name := range []string{"null", "a, b", "010", "*", `"é"\`, "group-1", "hosts", "x: y", "\u00a0#"} {
		if _, err := topology.AddHost(name); err != nil {
			t.Fatal(err)
		}
	}
	policies := readBack(t, topology, suggested(t, network.Network{Topology: topology}).WriteYAML)
	if last := policies[len(policies)-1]; last.Kind != policy.Isolate || len(last.From) != topology.Nodes() {
		t.Errorf("got %+v", last)
	}
}

func TestWidestGaps(t *testing.T) {
	var taken []netip.Prefix
	for text := range strings.FieldsSeq("128.0.0.0/1 ::/0 0.0.0.0/3 0.0.0.0/8 96.0.0.0/4 200.0.0.1/32") {
		taken = append(taken, netip.MustParsePrefix(text))
	}
	if got := fmt.Sprint(widestGaps(everywhere, taken)); got != "[32.0.0.0/3 64.0.0.0/3 112.0.0.0/4]" {
		t.Errorf("got %s", got)
	}
}
