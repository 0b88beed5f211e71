package profile

import (
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// matcher gathers the match of one entry.
type matcher struct {
	device *Device
	match  packet.Match
	// in is nil until a field limits the arrival port.
	in []network.Port
	// never is set if no packet can match.
	never bool
}

// add narrows the match by one field of the entry, and reports false if it is not understood.
func (m *matcher) add(spec fieldSpec, width int, f *p4v1.FieldMatch) bool {
	understood := spec.inPort && m.addPort(width, f) || !spec.inPort && m.addField(spec.field, width, f)
	if understood {
		m.narrow(spec.when)
	}
	return understood
}

func (m *matcher) addField(field packet.Field, width int, f *p4v1.FieldMatch) bool {
	place, fits := m.device.place(field, width)
	if !fits {
		return false
	}
	term, ok := place.term(field, f)
	if !ok {
		return false
	}
	if place.family != packet.NotIP {
		bits := packet.MaxWidth - term.Mask.Not().Len()
		if field == packet.IPDst && f.GetRange() == nil && term.Mask == packet.Leading(bits) {
			m.narrow(packet.Match{Dst: netip.PrefixFrom(term.Value.Addr(place.family), bits)})
			return true
		}
		if field == packet.IPDst || field == packet.IPSrc {
			m.match = m.match.And(packet.Exact(packet.EthType, place.family.EthType()))
		}
	}
	m.match = m.match.And(term)
	return true
}

func (m *matcher) narrow(by packet.Match) {
	if by.Dst.IsValid() {
		m.match = m.match.AndPrefix(packet.IPDst, by.Dst)
	}
	if len(by.Terms) > 0 {
		m.match = m.match.And(by.Terms...)
	}
}

func (m *matcher) addPort(width int, f *p4v1.FieldMatch) bool {
	ports := &m.device.ports
	if (width == 0) != ports.named || width < 0 || width > packet.MaxWidth {
		return false
	}
	place := placement{width: width, family: packet.NotIP}
	term, ok := place.term(0, f)
	if !ok {
		return false
	}
	in := []network.Port{}
	for _, p := range ports.declared {
		value := packet.Uint(p.number)
		if ports.named {
			value, _ = place.value([]byte(p.id)) // every string has a value
		}
		if term.Holds(value) && (m.in == nil || slices.Contains(m.in, p.port)) {
			in = append(in, p.port)
		}
	}
	m.in, m.never = in, m.never || len(in) == 0
	return true
}

// finish leaves out what the destination prefix implies, so that a plain route stays one.
func (m *matcher) finish() packet.Match {
	family, isIP := m.match.Family()
	if !isIP {
		return m.match
	}
	if !m.match.Dst.IsValid() {
		m.match.Dst = netip.PrefixFrom(packet.Value{}.Addr(family), 0)
	}
	var terms []packet.Term
	for _, t := range m.match.Terms {
		if t.Field != packet.EthType {
			terms = append(terms, t)
		} else if !t.Holds(family.EthType()) {
			m.never = true
		}
	}
	return packet.Match{Dst: m.match.Dst, Terms: terms}
}

// term returns the condition that a field of an entry puts on a field of the model.
func (p placement) term(field packet.Field, f *p4v1.FieldMatch) (packet.Term, bool) {
	all := packet.Ones(packet.MaxWidth).Shl(p.shift)
	switch f := f.GetFieldMatchType().(type) {
	case *p4v1.FieldMatch_Exact_:
		value, ok := p.value(f.Exact.GetValue())
		return packet.Masked(field, value, all), ok
	case *p4v1.FieldMatch_Optional_:
		value, ok := p.value(f.Optional.GetValue())
		return packet.Masked(field, value, all), ok
	case *p4v1.FieldMatch_Lpm:
		value, ok := p.value(f.Lpm.GetValue())
		length := int(f.Lpm.GetPrefixLen())
		if !ok || p.width == 0 || length < 0 || length > p.width {
			return packet.Term{}, false
		}
		return packet.Masked(field, value, packet.Ones(p.width).AndNot(packet.Ones(p.width-length)).Shl(p.shift)), true
	case *p4v1.FieldMatch_Ternary_:
		value, ok := p.value(f.Ternary.GetValue())
		mask, maskOK := p.value(f.Ternary.GetMask())
		return packet.Masked(field, value, mask), ok && maskOK && p.width > 0
	case *p4v1.FieldMatch_Range_:
		low, ok := p.value(f.Range.GetLow())
		high, highOK := p.value(f.Range.GetHigh())
		return packet.Between(field, low, high.Or(all.Not())), ok && highOK && p.width > 0 && low.Compare(high) <= 0
	}
	return packet.Term{}, false
}

// entryRule returns the rule of an ordinary entry without its action, or false if no packet can match it.
// If a field is not understood it is left out of the match, and misfit names it.
func (p *Program) entryRule(t *table, e *p4v1.TableEntry) (rule network.Rule, misfit string, possible bool) {
	m := matcher{device: p.device}
	rule = network.Rule{Table: t.spec.table, Priority: max(e.GetPriority(), 0)}
	// The P4Info's order, and not the entry's, so that one key gives one rule.
	for _, info := range t.info.GetMatchFields() {
		i := slices.IndexFunc(e.GetMatch(), func(f *p4v1.FieldMatch) bool { return f.GetFieldId() == info.GetId() })
		if i < 0 || coversAll(info, e.GetMatch()[i]) {
			continue
		}
		f := e.GetMatch()[i]
		if spec, known := t.spec.fields[info.GetName()]; !known || !m.add(spec, int(info.GetBitwidth()), f) {
			misfit = info.GetName()
		}
		if e.GetPriority() == 0 && f.GetLpm() != nil {
			rule.Priority = max(f.GetLpm().GetPrefixLen(), 0)
		}
	}
	m.narrow(t.spec.when)
	rule.Match, rule.In = m.finish(), m.in
	return rule, misfit, !m.never
}

// coversAll reports whether f is a full range, which bmv2 takes for the same key as no match on the field.
func coversAll(info *configv1.MatchField, f *p4v1.FieldMatch) bool {
	if f.GetRange() == nil || info.GetBitwidth() < 1 || info.GetBitwidth() > packet.MaxWidth {
		return false
	}
	low, lowOK := packet.Bytes(f.GetRange().GetLow())
	high, highOK := packet.Bytes(f.GetRange().GetHigh())
	return lowOK && highOK && low.IsZero() && high == packet.Ones(int(info.GetBitwidth()))
}
