package twin_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/fattree"
	"github.com/interlock-net/interlock/internal/twin"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// The twin has no judge of its own, so these answers follow from the shape of the tree.
func TestAnswersAcrossATree(t *testing.T) {
	tree := must(fattree.New(4, fattree.Options{ECMP: true}))
	from, to, core := tree.Hosts[:1], tree.Hosts[15:], tree.Core
	packets := []packet.Packet{{packet.IPv4.EthType(), packet.Addr(tree.Address(to[0])), packet.Addr(tree.Address(from[0]))}}
	policies := []policy.Policy{
		{Name: "loops", Kind: policy.LoopFree},
		{Name: "holes", Kind: policy.BlackHoleFree},
		{Name: "reach", From: from, To: to, Disjoint: 2, Constraints: policy.Constraints{MaxHops: 5, Via: [][]network.Node{core}}},
		{Name: "apart", Kind: policy.Isolate, From: from, To: tree.Edge[2:3]},
		{Name: "shares", Kind: policy.Balance, From: from, Shares: []policy.Share{{Node: core[0], Fraction: 0.25}}},
		{Name: "exists", Kind: policy.Exists, From: from, To: to, Constraints: policy.Constraints{Via: [][]network.Node{core[:1]}}},
	}
	at := func(device network.Node, action *network.Action, former ...*network.Action) []network.Change {
		return []network.Change{{Rule: network.Rule{Table: tree.Node(device).Tables[0], Priority: 99, Action: action, Former: former}}}
	}
	toPod := func(pod int) network.Port { return tree.Numbered(core[0], pod+1) }
	drop := &network.Action{}
	for _, c := range []struct {
		changes []network.Change
		want    string
	}{
		{nil, ""},
		{at(core[0], drop), "no-such-path, unreachable"},
		{at(core[0], network.Forward(toPod(3)), drop), "transient unreachable"},
		{at(core[0], &network.Action{Verb: network.Miss}), "black-hole, no-such-path, unreachable"},
		{at(core[0], &network.Action{Verb: network.All, Branches: []*network.Action{drop, network.Forward(toPod(3))}}), ""},
		{at(core[0], network.Forward(toPod(1))), "loop, too-long, undecided unbalanced, unreachable"},
		{at(tree.Edge[0], network.Forward(tree.Numbered(tree.Edge[0], 3))), "too-few-paths, unbalanced"},
		{slices.Concat(at(core[0], network.Copy(toPod(1), toPod(3))), at(tree.Aggregation[2], network.Forward(tree.Numbered(tree.Aggregation[2], 1))), at(tree.Edge[2], drop)), "leak"},
		{[]network.Change{{Op: network.DeviceDown, Device: core[1]}}, "black-hole, unreachable"},
		{at(core[1], &network.Action{Verb: network.Unknown}),
			"undecided black-hole, undecided bypass, undecided leak, undecided loop, undecided too-long, undecided unbalanced, undecided unreachable"},
	} {
		before := twin.New(tree.Network)
		after := must(before.Apply(c.changes...))
		var found []string
		for _, f := range twin.Judge(before, after, policies, packets) {
			text := strings.TrimPrefix(fmt.Sprint(f.Status, " ", f.Aspect), "violated ")
			if f.Transient {
				text = "transient " + text
			}
			found = append(found, text)
		}
		slices.Sort(found)
		if got := strings.Join(slices.Compact(found), ", "); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
		if again := twin.Judge(after, after, policies, packets); len(again) > 0 {
			t.Errorf("with no change after %q: %v", c.want, again)
		}
	}
}

func TestExpressions(t *testing.T) {
	topology := network.NewTopology()
	var hops []twin.Hop
	for _, name := range []string{"a", "b", "c"} {
		hops = append(hops, twin.Hop{Node: must(topology.AddDevice(name))})
	}
	for text, want := range map[string]bool{
		"a b c": true, "a b": false, ".* b .*": true, "a [^b]* c": false, "a (c | b)+": true, ".{2}": false, "(a?){5} .{1,2}": true,
	} {
		if twin.Fits(must(policy.ParsePattern(text, topology, nil)), hops) != want {
			t.Errorf("%s: want %v", text, want)
		}
	}
	for text, want := range map[string]bool{
		"X at(b)": true, "X X X X at(c)": true, "F G at(c)": true, "G F at(b)": false, "!at(c) U at(b)": true, "at(a) U at(c)": false,
		"at(b) R !at(c)": true, "at(c) R !at(c)": false, "G (at(a) -> X at(b))": true, "at(b) | at(a) & false": false,
	} {
		if twin.Satisfies(must(policy.ParseFormula(text, topology, nil)), hops) != want {
			t.Errorf("%s: want %v", text, want)
		}
	}
}
