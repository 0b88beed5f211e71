package netplumber

import (
	"cmp"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// maxLength limits a header, in bytes.
const maxLength = 512

// bits holds '0', '1' or 'x' for each bit of a header, and is empty if it is not given.
type bits string

type rule struct {
	pos textfile.Pos
	// position is the place in the file, which the members of a multipath group share. The later rule wins.
	position, member     int
	in, out              []number
	match, mask, rewrite bits
	// strange is an action that is not understood.
	strange string
}

type table struct {
	pos   textfile.Pos
	id    number
	stem  string
	ports []number
	rules []rule

	device *device
	table  network.Table
	// arrivals holds the ports at which links end.
	arrivals []number
}

func (in *input) readTable(file string, root *yamlfile.Node) error {
	if root.Get("lazy_eval_bytes") != nil {
		return root.Errorf("this is one of Hassel's transfer functions, and not a NetPlumber table").
			WithFix("give the folder that Hassel generates for NetPlumber")
	}
	t := &table{pos: root.Pos, stem: file[:len(file)-len(".json")]}
	for _, suffix := range []string{".rules", ".tf"} {
		if n := len(t.stem) - len(suffix); n >= 0 && strings.EqualFold(t.stem[n:], suffix) {
			t.stem = t.stem[:n]
		}
	}
	var idErr, portsErr error
	t.id, idErr = requireNumber(root, "id")
	t.ports, portsErr = readNumbers(root, "ports")
	list, err := root.Require("rules")
	if err = cmp.Or(idErr, portsErr, err); err != nil {
		return err
	}
	for _, other := range in.tables {
		if other.id == t.id {
			return root.Get("id").Errorf("%s has the id %d too", other.pos.File, t.id).WithFix("give each table its own")
		}
	}
	items, err := list.Items()
	if err != nil {
		return err
	}
	for position, item := range items {
		members := []*yamlfile.Node{item}
		if lowerText(item.Get("action")) == "multipath" {
			members = item.Get("rules").OneOrMore()
		}
		if len(members) == 0 {
			return item.Errorf("this multipath group has no rules")
		}
		for i, member := range members {
			r, err := in.readRule(member, t)
			if err != nil {
				return err
			}
			r.position, r.member = position, i
			t.rules = append(t.rules, r)
		}
	}
	in.tables = append(in.tables, t)
	return nil
}

func (in *input) readRule(item *yamlfile.Node, t *table) (rule, error) {
	r := rule{pos: item.Pos}
	action, err := item.Require("action")
	if err != nil {
		return r, err
	}
	var errs [5]error
	r.in, errs[0] = readNumbers(item, "in_ports")
	r.out, errs[1] = readNumbers(item, "out_ports")
	r.match, errs[2] = in.readBits(item.Get("match"))
	r.mask, errs[3] = in.readBits(item.Get("mask"))
	r.rewrite, errs[4] = in.readBits(item.Get("rewrite"))
	if len(r.in) == 0 {
		r.in = t.ports
	}
	switch name := lowerText(action); {
	case cmp.Or(errs[:]...) != nil:
		return r, cmp.Or(errs[:]...)
	case name != "fwd" && name != "rw":
		r.strange, r.mask, r.rewrite = cmp.Or(name, "?"), "", ""
	case r.match == "":
		return r, item.Errorf(`"match" is missing`)
	case name == "rw" && (r.mask == "" || r.rewrite == ""):
		return r, item.Errorf(`a "rw" rule needs both "mask" and "rewrite"`)
	case r.mask == "" || r.rewrite == "":
		// NetPlumber rewrites exactly when it has both, whatever the action says.
		r.mask, r.rewrite = "", ""
	case strings.Contains(string(r.mask), "x"):
		return r, item.Get("mask").Errorf("a mask has only 0 and 1")
	}
	return r, nil
}

func (in *input) readBits(n *yamlfile.Node) (bits, error) {
	if n.Kind() == yamlfile.Null {
		return "", nil
	}
	text, err := n.Text()
	if err != nil {
		return "", err
	}
	plain := make([]byte, 0, len(text))
	for _, c := range []byte(text) {
		switch {
		case c == '0' || c == '1' || c == 'x' || c == 'X':
			plain = append(plain, c|0x20)
		case (c != ',' && c != ' ') || len(plain)%8 != 0:
			return "", n.Errorf("%q is not a header", text).WithFix("write bytes of eight 0, 1 or x, with commas between")
		}
	}
	in.length = cmp.Or(in.length, len(plain)/8)
	switch {
	case len(plain) == 0 || len(plain)%8 != 0 || len(plain) > 8*maxLength:
		return "", n.Errorf("this header has %d bits: it must have 1 to %d whole bytes", len(plain), maxLength)
	case len(plain) != 8*in.length:
		return "", n.Errorf("this header has %d bytes, and the ones before it have %d", len(plain)/8, in.length)
	}
	return bits(plain), nil
}

// rewrittenBit returns the bit by which masks mark what is rewritten: '0' for NetPlumber and '1' for FaVe.
// A rewrite has its ones only among such bits, so the rules themselves usually tell.
func (in *input) rewrittenBit() (byte, error) {
	var evidence [2]*rule
	for _, t := range in.tables {
		for i := range t.rules {
			r := &t.rules[i]
			for bit, c := range []byte(r.rewrite) {
				if c == '1' && evidence[r.mask[bit]-'0'] == nil {
					evidence[r.mask[bit]-'0'] = r
				}
			}
		}
	}
	switch {
	case evidence[0] != nil && evidence[1] != nil:
		return 0, evidence[1].pos.Errorf("this rule's rewrite has a 1 where its mask has 1, and the one at %s where its mask has 0", evidence[0].pos).
			WithFix("mark rewritten bits in one way, and write 0 for the others in the rewrite")
	case evidence[1] != nil, evidence[0] == nil && (in.mapping != nil || in.config != nil):
		return '1', nil
	}
	return '0', nil
}
