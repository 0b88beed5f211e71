package packet

import (
	"fmt"
	"net"
	"strconv"
	"strings"
)

// FormatValue writes v as [Fields.ParseValue] reads it. The family matters only for an address.
func (fs *Fields) FormatValue(f Field, v Value, family Family) string {
	notation := fs.specs[f].Notation
	for name, n := range wellKnown[notation] {
		if Uint(n) == v {
			return name
		}
	}
	switch {
	case notation == Address && !v.AndNot(Leading(32)).IsZero() && family != IPv4:
		return v.Addr(IPv6).String()
	case notation == Address:
		return v.Addr(family).String()
	case notation == MAC && v.Len() <= 48:
		b := v.Addr(IPv6).As16()
		return net.HardwareAddr(b[10:]).String()
	case notation == EtherType:
		return fmt.Sprintf("0x%04x", v.Lo)
	case v.Hi != 0:
		return fmt.Sprintf("0x%x%016x", v.Hi, v.Lo)
	}
	return strconv.FormatUint(v.Lo, 10)
}

// Entry is a field's name with a value or a condition, as people write it.
type Entry struct{ Field, Text string }

// DescribePacket lists the destination of an IP packet, and every other field that is not zero.
func (fs *Fields) DescribePacket(p Packet) []Entry {
	var entries []Entry
	family := p.Family()
	for i, spec := range fs.specs {
		f, v := Field(i), p.Get(Field(i))
		shown := !v.IsZero()
		switch f {
		case EthType:
			shown = family == NotIP
		case IPDst:
			shown = shown || family != NotIP
		default:
		}
		if shown && !spec.Scratch {
			entries = append(entries, Entry{spec.Name, fs.FormatValue(f, v, family)})
		}
	}
	return entries
}

// DescribeMatch lists conditions that [Fields.ParseCondition] reads back to the same set.
// A field with both a mask and a range is listed twice.
func (fs *Fields) DescribeMatch(m Match) []Entry {
	var entries []Entry
	family, isIP := m.Family()
	impliedFamily := isIP && (m.Constrains(IPDst) || m.Constrains(IPSrc))
	for _, t := range m.AllTerms() {
		spec := fs.specs[t.Field]
		used := Ones(spec.Width)
		if spec.Notation == Address && family != IPv6 && (isIP || t.Mask.AndNot(Leading(32)).IsZero()) {
			used = Leading(32)
		}
		if t.Field == EthType && impliedFamily && t.Holds(family.EthType()) {
			continue
		}
		show := func(v Value) string { return fs.FormatValue(t.Field, v.And(used), family) }
		mask := t.Mask.And(used)
		ranged := !t.Min.IsZero() || t.Max.Compare(used) < 0
		bits, isPrefix := prefixLength(Masked(t.Field, t.Value, mask))
		switch {
		case mask == used:
			entries = append(entries, Entry{spec.Name, show(t.Value)})
		case spec.Notation == Address && isPrefix && (bits > 0 || !ranged):
			entries = append(entries, Entry{spec.Name, fmt.Sprintf("%s/%d", show(t.Value), bits)})
		case !mask.IsZero():
			entries = append(entries, Entry{spec.Name, show(t.Value) + "&&&" + show(mask)})
		}
		if ranged {
			hi := t.Max
			if hi.Compare(Ones(spec.Width)) > 0 {
				hi = used
			}
			entries = append(entries, Entry{spec.Name, show(t.Min) + ".." + show(hi)})
		}
	}
	return entries
}

// FormatPacket writes p as [Fields.ParsePacket] reads it.
func (fs *Fields) FormatPacket(p Packet) string { return join(fs.DescribePacket(p)) }

// FormatMatch writes m on one line.
func (fs *Fields) FormatMatch(m Match) string {
	if text := join(fs.DescribeMatch(m)); text != "" {
		return text
	}
	return "any packet"
}

func join(entries []Entry) string {
	parts := make([]string, len(entries))
	for i, e := range entries {
		parts[i] = e.Field + "=" + e.Text
	}
	return strings.Join(parts, ",")
}
