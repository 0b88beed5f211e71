package matchyaml

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/packet"
)

// Entries returns the keys and values of a mapping that [Parse] reads back as the same packets.
func Entries(fields *packet.Fields, m packet.Match) []packet.Entry {
	if len(m.Terms) == 0 && m.Dst.IsValid() {
		return fields.DescribeMatch(m)
	}
	if readable := joined(fields.DescribeMatch(m)); readsBack(fields, readable, m) {
		return readable
	}
	var exact []packet.Entry
	for _, t := range canonical(fields, m) {
		spec := fields.Spec(t.Field)
		hex := func(v packet.Value) string {
			return "0x" + fmt.Sprintf("%016x%016x", v.Hi, v.Lo)[(packet.MaxWidth-spec.Width)/4:]
		}
		text := hex(t.Value) + "&&&" + hex(t.Mask)
		if t.Mask.IsZero() {
			text = hex(t.Min) + ".." + hex(t.Max)
		}
		exact = append(exact, packet.Entry{Field: spec.Name, Text: text})
	}
	return joined(exact)
}

func joined(entries []packet.Entry) []packet.Entry {
	var out []packet.Entry
	for _, e := range entries {
		if i := slices.IndexFunc(out, func(o packet.Entry) bool { return o.Field == e.Field }); i < 0 {
			out = append(out, e)
		} else if out[i].Text != e.Text {
			out[i].Text += conjunction + e.Text
		}
	}
	return out
}

func readsBack(fields *packet.Fields, entries []packet.Entry, want packet.Match) bool {
	var got packet.Match
	for _, e := range entries {
		f, _ := fields.Lookup(e.Field)
		var err error
		if got, err = parseConditions(fields, got, f, e.Text); err != nil {
			return false
		}
	}
	return slices.Equal(canonical(fields, got), canonical(fields, want))
}

// Key is equal for matches that have the same conditions, in whatever order and spelling.
func Key(fields *packet.Fields, m packet.Match) string {
	var key []byte
	for _, t := range canonical(fields, m) {
		key = binary.AppendUvarint(key, uint64(t.Field))
		for _, v := range [...]packet.Value{t.Value, t.Mask, t.Min, t.Max} {
			key = binary.AppendUvarint(binary.AppendUvarint(key, v.Hi), v.Lo)
		}
	}
	return string(key)
}

// canonical returns sorted terms within their fields' widths, each either a mask or a range.
// A match that is plainly empty gives two terms that contradict each other.
func canonical(fields *packet.Fields, m packet.Match) []packet.Term {
	var terms []packet.Term
	for _, t := range m.AllTerms() {
		all := packet.Ones(fields.Spec(t.Field).Width)
		if t.Max.Compare(all) > 0 {
			t.Max = all
		}
		if !t.Value.AndNot(t.Mask.And(all)).IsZero() || t.Min.Compare(t.Max) > 0 {
			return []packet.Term{packet.Masked(packet.VLAN, packet.Uint(0), packet.Uint(1)), packet.Masked(packet.VLAN, packet.Uint(1), packet.Uint(1))}
		}
		if mask := t.Mask.And(all); !mask.IsZero() {
			terms = append(terms, packet.Masked(t.Field, t.Value, mask))
		}
		switch {
		case t.Min == t.Max:
			terms = append(terms, packet.Masked(t.Field, t.Min, all))
		case !t.Min.IsZero() || t.Max != all:
			terms = append(terms, packet.Between(t.Field, t.Min, t.Max))
		}
	}
	slices.SortFunc(terms, func(a, b packet.Term) int {
		return cmp.Or(cmp.Compare(a.Field, b.Field), a.Mask.Compare(b.Mask), a.Value.Compare(b.Value), a.Min.Compare(b.Min), a.Max.Compare(b.Max))
	})
	return slices.Compact(terms)
}
