package packet

import (
	"fmt"
	"math/big"
	"net"
	"net/netip"
	"strings"
)

var wellKnown = map[Notation]map[string]uint64{
	Protocol: {
		"icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51,
		"icmpv6": 58, "ospf": 89, "pim": 103, "vrrp": 112, "sctp": 132,
	},
	EtherType: {"ipv4": 0x0800, "arp": 0x0806, "ipv6": 0x86dd, "lldp": 0x88cc},
}

// maxLiteral bounds the text of a value: 128 binary digits, with room for separators.
const maxLiteral = 200

// ParseValue reads one value of f: a number (decimal, 0x or 0b), or what its [Notation] allows.
// The family is that of an address, and [NotIP] for anything else.
func (fs *Fields) ParseValue(f Field, text string) (Value, Family, error) {
	spec := fs.specs[f]
	text = strings.TrimSpace(text)
	if len(text) > maxLiteral {
		return Value{}, NotIP, fmt.Errorf("%s: a value may have %d characters at most", spec.Name, maxLiteral)
	}
	if spec.Notation == Address {
		a, err := netip.ParseAddr(text)
		if err != nil || a.Zone() != "" {
			return Value{}, NotIP, fmt.Errorf("%s: %q is not an IPv4 or IPv6 address", spec.Name, text)
		}
		return Addr(a), FamilyOf(a), nil
	}
	raw, ok := literalBytes(spec.Notation, text)
	if !ok {
		return Value{}, NotIP, fmt.Errorf("%s: %q is not %s", spec.Name, text, expected(spec.Notation))
	}
	v, fits := Bytes(raw)
	if !fits || v.Len() > spec.Width {
		return Value{}, NotIP, fmt.Errorf("%s: %s does not fit in %d bits", spec.Name, text, spec.Width)
	}
	return v, NotIP, nil
}

func literalBytes(notation Notation, text string) ([]byte, bool) {
	text = strings.ToLower(text)
	if n, ok := wellKnown[notation][text]; ok {
		return new(big.Int).SetUint64(n).Bytes(), true
	}
	base := 10 // never octal: 010 is ten
	if strings.HasPrefix(text, "0x") || strings.HasPrefix(text, "0b") {
		base = 0
	}
	if n, ok := new(big.Int).SetString(text, base); ok {
		return n.Bytes(), n.Sign() >= 0
	}
	if mac, err := net.ParseMAC(text); err == nil && len(mac) == 6 {
		return mac, true
	}
	if a, err := netip.ParseAddr(text); err == nil && notation == Number && a.Zone() == "" {
		return a.AsSlice(), true
	}
	return nil, false
}

func expected(notation Notation) string {
	switch notation {
	case MAC:
		return "a MAC address such as 08:00:00:00:01:11"
	case Protocol:
		return "a protocol number or a name such as tcp, udp or icmp"
	case EtherType:
		return "a number such as 0x0800 or a name such as ipv4, ipv6 or arp"
	default:
		return "a number"
	}
}

// ParseCondition returns m narrowed by a condition on f: VALUE, VALUE/LENGTH, VALUE&&&MASK, LOW..HIGH,
// LOW-HIGH or *. A condition on an address also fixes the family.
func (fs *Fields) ParseCondition(m Match, f Field, text string) (Match, error) {
	text = strings.TrimSpace(text)
	if text == "*" || strings.EqualFold(text, "any") {
		return m, nil
	}
	term, family, err := fs.parseTerm(f, text)
	if err != nil {
		return m, err
	}
	name := fs.specs[f].Name
	// Inner addresses are read by an inner eth.type, which this condition does not speak of.
	if family == NotIP || (f != IPDst && f != IPSrc) {
		if have, ok := m.Family(); ok && f == EthType && !term.Holds(have.EthType()) {
			return m, fmt.Errorf("%s: %s contradicts the family of the addresses in this match", name, text)
		}
		return m.And(term), nil
	}
	for _, t := range m.AllTerms() {
		if t.Field == EthType && !t.Holds(family.EthType()) {
			return m, fmt.Errorf("%s: %s is of another family than the rest of this match", name, text)
		}
	}
	if bits, ok := prefixLength(term); ok {
		return m.AndPrefix(f, netip.PrefixFrom(term.Value.Addr(family), bits)), nil
	}
	return m.And(Exact(EthType, family.EthType()), term), nil
}

func prefixLength(t Term) (int, bool) {
	bits := MaxWidth - t.Mask.Not().Len()
	return bits, t.Mask == Leading(bits) && t.Min.IsZero() && t.Max == allOnes
}

func (fs *Fields) parseTerm(f Field, text string) (Term, Family, error) {
	spec := fs.specs[f]
	v, family, err := fs.ParseValue(f, text)
	if err == nil {
		return Masked(f, v, significant(spec, family)), family, nil
	}
	if value, length, ok := strings.Cut(text, "/"); ok {
		return fs.parsePrefix(f, value, strings.TrimSpace(length))
	}
	for _, sep := range []string{"&&&", "..", "-"} {
		left, right, ok := strings.Cut(text, sep)
		if !ok || left == "" {
			continue
		}
		a, family, err := fs.ParseValue(f, left)
		if err != nil {
			return Term{}, NotIP, err
		}
		b, other, err := fs.ParseValue(f, right)
		switch {
		case err != nil:
			return Term{}, NotIP, err
		case family != other:
			return Term{}, NotIP, fmt.Errorf("%s: %s mixes IPv4 and IPv6", spec.Name, text)
		case sep == "&&&" && a.And(b) != a:
			return Term{}, NotIP, fmt.Errorf("%s: %s has bits set outside its mask: did you mean %s&&&%s?",
				spec.Name, text, fs.FormatValue(f, a.And(b), family), strings.TrimSpace(right))
		case sep == "&&&":
			return Masked(f, a, b), family, nil
		case a.Compare(b) > 0:
			return Term{}, NotIP, fmt.Errorf("%s: the range %s is empty: put the lower bound first", spec.Name, text)
		}
		return Between(f, a, b.Or(Ones(spec.Width).AndNot(significant(spec, family)))), family, nil
	}
	return Term{}, NotIP, err
}

func (fs *Fields) parsePrefix(f Field, value, length string) (Term, Family, error) {
	spec := fs.specs[f]
	v, family, err := fs.ParseValue(f, value)
	if err != nil {
		return Term{}, NotIP, err
	}
	limit := spec.Width
	if family == IPv4 {
		limit = 32
	}
	var bits int
	if _, err := fmt.Sscanf(length, "%d", &bits); err != nil || fmt.Sprint(bits) != length || bits < 0 || bits > limit {
		return Term{}, NotIP, fmt.Errorf("%s: the prefix length %q is not a number from 0 to %d", spec.Name, length, limit)
	}
	mask := Leading(bits).Shr(MaxWidth - spec.Width)
	if v.And(mask) != v {
		return Term{}, NotIP, fmt.Errorf("%s: %s/%d has host bits set: did you mean %s/%d?",
			spec.Name, strings.TrimSpace(value), bits, fs.FormatValue(f, v.And(mask), family), bits)
	}
	return Masked(f, v, mask), family, nil
}

// significant returns the bits of a field that a value of this family uses.
func significant(spec Spec, family Family) Value {
	if spec.Notation == Address && family != IPv6 {
		return Leading(32)
	}
	return Ones(spec.Width)
}

// ParsePacket reads "ip.dst=10.0.2.2,l4.dst=443". Other fields are zero, and the packet is IPv4
// unless an address or eth.type says otherwise.
func (fs *Fields) ParsePacket(text string) (Packet, error) {
	p := make(Packet, fs.Len())
	given := map[Field]bool{}
	addresses := NotIP
	for part := range strings.SplitSeq(text, ",") {
		if strings.TrimSpace(part) == "" {
			continue
		}
		name, value, ok := strings.Cut(part, "=")
		if !ok {
			return nil, fmt.Errorf("%q is not FIELD=VALUE", part)
		}
		f, ok := fs.Lookup(strings.TrimSpace(name))
		if !ok {
			return nil, fmt.Errorf("unknown field %q: the fields are %s", name, strings.Join(fs.Names(), ", "))
		}
		if given[f] || fs.specs[f].Scratch {
			return nil, fmt.Errorf("%s is given twice, or is metadata that no packet carries", fs.specs[f].Name)
		}
		v, family, err := fs.ParseValue(f, value)
		if err != nil {
			return nil, err
		}
		if f == IPDst || f == IPSrc {
			if addresses != NotIP && addresses != family {
				return nil, fmt.Errorf("%q mixes IPv4 and IPv6", text)
			}
			addresses = family
		}
		p[f], given[f] = v, true
	}
	if !given[EthType] {
		p[EthType] = addresses.EthType()
	} else if addresses != NotIP && p.Family() != addresses {
		return nil, fmt.Errorf("eth.type contradicts the addresses in %q", text)
	}
	return p, nil
}
