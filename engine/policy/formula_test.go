package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/policy"
)

var formulaSpellings = map[string]string{
	"F (at(a) | at(core.1))":                        "F (at(a) | at(core.1))",
	"at(a)|at(b)&at(c)->at(a)->false":               "(at(a) | (at(b) & at(c))) -> at(a) -> false",
	"(at(a) -> at(b)) -> true":                      "(at(a) -> at(b)) -> true",
	"!at(a) U at(b) R X at(c) && true || false":     "((!at(a) U (at(b) R X at(c))) & true) | false",
	"GF at(F) & XX(at( 'my switch' ,ab))":           `G F at(F) & X X at("my switch", ab)`,
	"G(l4.dst == 80-90->IP.DST != 10.0.0.0/8)":      "G (l4.dst=80-90 -> !ip.dst=10.0.0.0/8)",
	"tcp.flags=0x2&&&0x12&ip.src=2001:db8::/32":     "tcp.flags=0x2&&&0x12 & ip.src=2001:db8::/32",
	"in_port=1 | out_port!=a:1 | table(edge-2:acl)": "in(1) | !out(a:1) | table(edge-2:acl)",
}

func TestFormulaSpellings(t *testing.T) {
	topology, groups := names(t)
	for text, want := range formulaSpellings {
		if f, err := policy.ParseFormula(text, topology, groups); err != nil || f.String() != want {
			t.Errorf("%s: got %v, %v; want %s", text, f, err, want)
		}
	}
}

func TestConjuncts(t *testing.T) {
	topology, groups := names(t)
	f, err := policy.ParseFormula("at(a) & (F at(b) & G (at(a) & at(c)))", topology, groups)
	if err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(f.Conjuncts()); got != "[at(a) F at(b) G (at(a) & at(c))]" {
		t.Errorf("got %s", got)
	}
}

func TestFormulaFaults(t *testing.T) {
	topology, groups := names(t)
	manyFields := "true"
	for vlan := range policy.MaxFieldTests + 1 {
		manyFields += fmt.Sprintf(" | vlan=%d", vlan)
	}
	for text, want := range map[string]string{
		"":                               "column 1: expected a test but found the end",
		"F b":                            "column 3: expected a test but found \"b\": write at(b)",
		"F at(fw)":                       `column 6: unknown node or group "fw"`,
		"at(my switch)":                  `unknown node or group "my"`,
		"at(a b)":                        "quote a name",
		"at(a) at(b)":                    "column 7: expected an operator",
		"at(a) U":                        "column 8: expected a test",
		"G ip.dts=10.0.0.1":              `column 3: unknown field "ip.dts"`,
		"ip.dst=10.0.0.1/8":              "column 8: ip.dst: 10.0.0.1/8 has host bits set",
		"vlan= ":                         "expected a value",
		"in(7)":                          `unknown port "7"`,
		manyFields:                       "limit of 15 different tests",
		strings.Repeat("!", 9000):        "limit of 256 operators",
		strings.Repeat("true -> ", 2000): "limit of 256 operators",
		strings.Repeat("(", 9000):        "brackets nest deeper",
	} {
		_, err := policy.ParseFormula(text, topology, groups)
		wantFault(t, text, err, want)
	}
}

func FuzzParseFormula(f *testing.F) { fuzzRoundTrip(f, formulaSpellings, policy.ParseFormula) }
