package policy_test

import (
	"errors"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/twin"
)

// names has devices with awkward names, each with the ports 1 and Gi0/1.5 and the tables acl and fib.
func names(tb testing.TB) (*network.Topology, map[string][]network.Node) {
	t := network.NewTopology()
	for _, name := range []string{"a", "b", "c", "core", "core.1", "edge-2", "my switch", "x:y", "in", "F", `q"\`, "é"} {
		n, err := t.AddDevice(name, "acl", "fib")
		if err != nil {
			tb.Fatal(err)
		}
		t.AddPort(n, "1")
		t.AddPort(n, "Gi0/1.5")
	}
	return t, map[string][]network.Node{"ab": {0, 1}}
}

var patternSpellings = map[string]string{
	"a . b .* c":                         "a . b .* c",
	"a.b.*c":                             "a . b .* c",
	"core.1.*core.a":                     "core.1 .* core . a",
	"edge-2 'my switch' x:y é":           `edge-2 "my switch" x:y é`,
	`"my switch":1 a:'Gi0/1.5' x:y:1`:    `"my switch:1" a:Gi0/1.5 x:y:1`,
	`'q"\\'`:                             `"q\"\\"`,
	"in (a|b) in(a:1,b:1)":               "in (a | b) in(a:1, b:1)",
	"[^ a, ab table(acl) out(ab:1) ]+":   "[^a ab table(acl) out(ab:1)]+",
	"((a b){2,3}|c{2}|(a*)?) b{1,} c{0}": "((a b){2,3} | c{2} | (a*)?) b+ c{0}",
}

func TestPatternSpellings(t *testing.T) {
	topology, groups := names(t)
	for text, want := range patternSpellings {
		if p, err := policy.ParsePattern(text, topology, groups); err != nil || p.String() != want {
			t.Errorf("%s: got %v, %v; want %s", text, p, err, want)
		}
	}
}

func TestPatternResolvesNames(t *testing.T) {
	topology, groups := names(t)
	p, err := policy.ParsePattern("[ab c:1 in(ab:1) table(b:fib)]", topology, groups)
	want := policy.Test{Nodes: []network.Node{0, 1}, In: []network.Port{5, 1, 3}, Out: []network.Port{5}, Tables: []network.Table{3}}
	if err != nil {
		t.Fatal(err)
	}
	if p.Test.Text = ""; !reflect.DeepEqual(p.Test, want) {
		t.Errorf("got %+v, want %+v", p.Test, want)
	}
}

func TestPatternsMeanWhatRegularExpressionsDo(t *testing.T) {
	topology, _ := names(t)
	for _, text := range []string{"a b | c", "a b* c?", "(a | b c)+ .", "[^a b]{1,2} a{2,}", "a | b | (c a){2}", "(a? b?)* c"} {
		p, err := policy.ParsePattern(text, topology, nil)
		if err != nil {
			t.Fatal(err)
		}
		expression := regexp.MustCompile("^(" + strings.ReplaceAll(text, " ", "") + ")$")
		for words := []string{"a", "b", "c"}; len(words[0]) < 6; words = append(words[1:], words[0]+"a", words[0]+"b", words[0]+"c") {
			var hops []twin.Hop
			for _, letter := range words[0] {
				hops = append(hops, twin.Hop{Node: network.Node(letter - 'a')})
			}
			if got := twin.Fits(p, hops); got != expression.MatchString(words[0]) {
				t.Errorf("%s matches %s: %v", text, words[0], got)
			}
		}
	}
}

func wantFault(t *testing.T, text string, err error, want string) {
	t.Helper()
	if _, ok := errors.AsType[*policy.SyntaxError](err); !ok || !strings.Contains(err.Error(), want) {
		t.Errorf("%.40s: got %v, want %s", text, err, want)
	}
}

func TestPatternFaults(t *testing.T) {
	topology, groups := names(t)
	for text, want := range map[string]string{
		"":                           "column 1: expected a name",
		"é core.11 b":                `column 3: unknown node or group "core.11"`,
		"a fw.*":                     `column 3: unknown node or group "fw"`,
		"a:9":                        `column 1: unknown port "a:9"`,
		"table(nat)":                 `column 7: unknown table "nat"`,
		"(a | )":                     "column 6: expected a name",
		"(a b":                       `column 5: expected ")" but found the end`,
		"a b)":                       "column 4: expected a step or the end",
		"[a b":                       `column 5: expected a name or "]"`,
		"[]":                         "column 2: expected a name",
		"a -> b":                     "separate steps by spaces",
		"^a":                         "leave out ^ and $",
		"* a":                        "write .*",
		"a{3,2}":                     "column 2: this repetition allows no count",
		"a{99999999999999999999}":    "expected a count",
		`a "b`:                       "column 3: this quotation mark is never closed",
		"((a{200}){200}){200}":       "limit of 256 steps",
		"((a{0}){200}){200}":         "limit of 256 steps",
		strings.Repeat("(", 5000):    "column 65: brackets nest deeper",
		strings.Repeat("a ", 10_000): "longer than the limit",
	} {
		_, err := policy.ParsePattern(text, topology, groups)
		wantFault(t, text, err, want)
	}
	_, err := policy.ParsePattern("["+strings.Repeat("big ", 2000)+"]", topology, map[string][]network.Node{"big": make([]network.Node, 10_000)})
	wantFault(t, "a big group, often", err, "the names stand for more than the limit")
	_, err = policy.ParsePattern("a:2", topology, groups)
	if fault, _ := errors.AsType[*policy.SyntaxError](err); fault.Unknown != "a:2" || !slices.Equal(fault.Known, []string{"a:1", "a:Gi0/1.5"}) {
		t.Errorf("got %+v", fault)
	}
}

// fuzzRoundTrip checks that whatever is read is written so that it reads back as the same tree.
func fuzzRoundTrip[T interface{ String() string }](
	f *testing.F, seeds map[string]string, parse func(string, *network.Topology, map[string][]network.Node) (T, error),
) {
	topology, groups := names(f)
	for text := range seeds {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		tree, err := parse(text, topology, groups)
		if fault, ok := errors.AsType[*policy.SyntaxError](err); ok {
			if fault.Column < 1 || fault.Column > len(text)+1 {
				t.Fatalf("%q: %v", text, err)
			}
			return
		}
		again, err := parse(tree.String(), topology, groups)
		if err != nil && !strings.Contains(err.Error(), "limit") || err == nil && !reflect.DeepEqual(tree, again) {
			t.Fatalf("%q is written as %q, which reads as %v, %v", text, tree, again, err)
		}
	})
}

func FuzzParsePattern(f *testing.F) { fuzzRoundTrip(f, patternSpellings, policy.ParsePattern) }
