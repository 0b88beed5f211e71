package netplumber

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// span is a run of header bits with a name.
type span struct {
	name          string
	offset, width int
}

// Hassel's layouts for Cisco and for Juniper routers, and FaVe's for Juniper ones.
var usualLayouts = map[int][][]span{
	16: {{{"tcp.flags", 0, 8}, {"l4.dst", 8, 16}, {"l4.src", 24, 16}, {"ip.proto", 40, 8}, {"ip.dst", 48, 32}, {"ip.src", 80, 32}, {"vlan", 116, 12}}},
	6:  {{{"ip.dst", 0, 32}, {"vlan", 36, 12}}, {{"vlan", 4, 12}, {"ip.dst", 16, 32}}},
}

// faveFields gives each field's place from the offset that mapping.json has for it.
var faveFields = map[string]span{
	"packet.ipv4.destination": {"ip.dst", 0, 32}, "packet.ipv4.source": {"ip.src", 0, 32},
	"packet.ipv6.destination": {"ip.dst", 0, 128}, "packet.ipv6.source": {"ip.src", 0, 128},
	"packet.ipv6.proto": {"ip.proto", 0, 8}, "packet.ether.vlan": {"vlan", 4, 12},
	"packet.upper.dport": {"l4.dst", 0, 16}, "packet.upper.sport": {"l4.src", 0, 16}, "packet.upper.tcp.flags": {"tcp.flags", 0, 8},
	"packet.ether.destination": {"eth.dst", 0, 48}, "packet.ether.source": {"eth.src", 0, 48},
}

// part is a span with its field. An address is shifted to the top of the field.
type part struct {
	span
	field packet.Field
	shift int
}

// layout gives header bits their fields.
type layout struct {
	parts  []part
	family packet.Family
}

// anyHeader reports whether some match, rewrite or source is such.
func (in *input) anyHeader(such func(bits) bool) bool {
	given := func(b bits) bool { return b != "" && such(b) }
	inTable := func(t *table) bool {
		return slices.ContainsFunc(t.rules, func(r rule) bool { return given(r.match) || given(r.rewrite) })
	}
	inSource := func(s *terminal) bool {
		return slices.ContainsFunc(s.headers, func(h headerSet) bool { return given(h.include) || slices.ContainsFunc(h.exclude, given) })
	}
	return slices.ContainsFunc(in.tables, inTable) || slices.ContainsFunc(in.sources, inSource)
}

func (s span) of(b bits) string { return string(b[s.offset : s.offset+s.width]) }

// vlanPadding returns the four bits that make a VLAN two bytes long.
func vlanPadding(vlan span) span { return span{offset: vlan.offset - 4, width: 4} }

// fits reports whether destinations are prefixes, and VLANs are VLANs, when headers are read by spans.
func (in *input) fits(spans []span) bool {
	return !in.anyHeader(func(b bits) bool {
		return slices.ContainsFunc(spans, func(s span) bool {
			return (s.name == "vlan" && strings.Contains(vlanPadding(s).of(b), "1")) ||
				(s.name == "ip.dst" && strings.Contains(strings.TrimRight(s.of(b), "x"), "x"))
		})
	})
}

func (in *input) namedSpans() ([]span, error) {
	if in.mapping == nil {
		usual := usualLayouts[in.length]
		if i := slices.IndexFunc(usual, in.fits); i >= 0 {
			return usual[i], nil
		}
		in.notes = append(in.notes, "The layout of the header is not known, so its bits are in fields named header.OFFSET. A mapping.json would name them.")
		return nil, nil
	}
	entries, err := in.mapping.Entries()
	if err != nil {
		return nil, err
	}
	var spans []span
	for _, entry := range entries {
		s, known := faveFields[strings.ToLower(entry.Name)]
		if !known {
			continue
		}
		offset, err := entry.Value.Uint(8 * maxLength)
		if err != nil {
			return nil, err
		}
		s.offset += int(offset)
		overlaps := func(other span) bool { return other.offset < s.offset+s.width && s.offset < other.offset+other.width }
		if s.offset+s.width > 8*in.length || slices.ContainsFunc(spans, overlaps) {
			return nil, entry.Value.Errorf("%s overlaps another field, or ends after the header's %d bits", entry.Name, 8*in.length)
		}
		// A header with addresses of both families keeps the second as plain bits.
		clashes := func(other span) bool {
			return other.name == s.name || (isAddress(s) && isAddress(other) && other.width != s.width)
		}
		if !slices.ContainsFunc(spans, clashes) {
			spans = append(spans, s)
		}
	}
	return spans, nil
}

func isAddress(s span) bool { return s.name == "ip.dst" || s.name == "ip.src" }

func newLayout(in *input, fields *packet.Fields) (*layout, error) {
	spans, err := in.namedSpans()
	if err != nil {
		return nil, err
	}
	l := &layout{family: packet.NotIP}
	covered := make([]bool, 8*in.length)
	cover := func(s span) {
		for i := range s.width {
			covered[s.offset+i] = true
		}
	}
	for _, s := range spans {
		p := part{span: s}
		p.field, _ = fields.Lookup(s.name)
		if isAddress(s) {
			if p.shift, l.family = packet.MaxWidth-s.width, packet.IPv6; s.width == 32 {
				l.family = packet.IPv4
			}
		}
		if s.name == "vlan" && !in.anyHeader(func(b bits) bool { return strings.Contains(vlanPadding(s).of(b), "1") }) {
			cover(vlanPadding(s))
		}
		cover(s)
		l.parts = append(l.parts, p)
	}
	for offset := 0; offset < len(covered); offset++ {
		if covered[offset] {
			continue
		}
		s := span{name: fmt.Sprintf("header.%d", offset), offset: offset}
		for offset+s.width < len(covered) && !covered[offset+s.width] && s.width < 64 {
			s.width++
		}
		field, err := fields.Add(packet.Spec{Name: s.name, Width: s.width})
		if err != nil {
			return nil, err
		}
		cover(s)
		l.parts = append(l.parts, part{span: s, field: field})
	}
	slices.SortFunc(l.parts, func(a, b part) int { return cmp.Compare(a.field, b.field) })
	return l, nil
}

// where returns the value with a 1 wherever the part has c.
func (p part) where(b bits, c byte) packet.Value {
	var v packet.Value
	for _, have := range []byte(p.of(b)) {
		if v = v.Shl(1); have == c {
			v.Lo |= 1
		}
	}
	return v.Shl(p.shift)
}

func (l *layout) match(b bits) packet.Match {
	var m packet.Match
	if l.family != packet.NotIP {
		m.Dst = netip.PrefixFrom(packet.Value{}.Addr(l.family), 0)
	}
	if b == "" {
		return m
	}
	for _, p := range l.parts {
		fixed := strings.TrimRight(p.of(b), "x")
		if fixed == "" {
			continue
		}
		value := p.where(b, '1')
		if p.field == packet.IPDst && !strings.Contains(fixed, "x") {
			m.Dst = netip.PrefixFrom(value.Addr(l.family), len(fixed))
		} else {
			m.Terms = append(m.Terms, packet.Masked(p.field, value, value.Or(p.where(b, '0'))))
		}
	}
	return m
}

// edits reports false if the rule makes a bit a wildcard, which no real packet can be.
func (l *layout) edits(r *rule, rewritten byte) ([]network.Edit, bool) {
	if r.mask == "" {
		return nil, true
	}
	var edits []network.Edit
	for _, p := range l.parts {
		mask := p.where(r.mask, rewritten)
		if !mask.And(p.where(r.rewrite, 'x')).IsZero() {
			return nil, false
		}
		if !mask.IsZero() {
			edits = append(edits, network.Edit{Kind: network.Set, Field: p.field, Value: p.where(r.rewrite, '1').And(mask), Mask: mask})
		}
	}
	return edits, true
}
