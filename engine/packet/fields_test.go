package packet_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/packet"
)

func TestAddRefusesBadFields(t *testing.T) {
	for want, spec := range map[string]packet.Spec{
		"already declared differently": {Name: "vlan", Width: 13},
		`"" cannot name`:               {Width: 1},
		`"a b" cannot name`:            {Name: "a b", Width: 1},
		`"in_port" cannot name`:        {Name: "in_port", Width: 9},
		"is 0 bits wide":               {Name: "a"},
		"is 129 bits wide":             {Name: "a", Width: 129},
		"must be 128 bits wide":        {Name: "a", Width: 32, Notation: packet.Address},
	} {
		fs := packet.NewFields()
		if _, err := fs.Add(spec); err == nil || !strings.Contains(err.Error(), want) || fs.Len() != packet.NewFields().Len() {
			t.Errorf("%+v: got %v and %d fields, want %q", spec, err, fs.Len(), want)
		}
	}
}

func TestFieldsAreLimited(t *testing.T) {
	fs := packet.NewFields()
	for i := fs.Len(); i <= packet.MaxFields; i++ {
		if _, err := fs.Add(packet.Spec{Name: fmt.Sprint("f", i), Width: 1}); (err != nil) != (i == packet.MaxFields) {
			t.Fatalf("field %d: %v", i, err)
		}
	}
	if f, err := fs.Add(fs.Spec(packet.VLAN)); f != packet.VLAN || err != nil {
		t.Errorf("declaring vlan again gave %d, %v", f, err)
	}
}

func TestLookupIgnoresCaseUnlessInDoubt(t *testing.T) {
	fs := packet.NewFields()
	upper, err := fs.Add(packet.Spec{Name: "VLAN", Width: 4})
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]packet.Field{"IP.Dst": packet.IPDst, "vlan": packet.VLAN, "VLAN": upper} {
		if got, ok := fs.Lookup(name); !ok || got != want {
			t.Errorf("%s: got %d, %v, want %d", name, got, ok, want)
		}
	}
	for _, name := range []string{"Vlan", "ttl"} {
		if got, ok := fs.Lookup(name); ok {
			t.Errorf("%s: got %d", name, got)
		}
	}
}

func TestMakeStack(t *testing.T) {
	fs := packet.NewFields()
	for range 2 {
		if err := fs.MakeStack(packet.MPLS); err != nil {
			t.Fatal(err)
		}
	}
	var got []string
	for _, f := range fs.Stack(packet.MPLS) {
		got = append(got, fmt.Sprint(fs.Spec(f).Name, "/", fs.Spec(f).Width))
	}
	if fmt.Sprint(got) != "[mpls/20 mpls.2/20 mpls.3/20 mpls.4/20]" || fs.Stack(packet.VLAN) != nil {
		t.Errorf("got %v, and %v for vlan", got, fs.Stack(packet.VLAN))
	}
}

func TestAndLeavesItsReceiverAlone(t *testing.T) {
	base := packet.Match{Terms: make([]packet.Term, 0, 4)}
	first := base.And(packet.Exact(packet.VLAN, packet.Uint(1)))
	base.And(packet.Exact(packet.VLAN, packet.Uint(2)))
	if got := packet.NewFields().FormatMatch(first); got != "vlan=1" {
		t.Errorf("got %s", got)
	}
}
