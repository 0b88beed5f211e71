package profile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// Encoder turns rules of the model into table entries. It is the inverse of [Program.Meaning].
type Encoder interface {
	// Routing returns the table that chooses ports by destination, and whether a prefix is all that it can be told.
	Routing() (table network.Table, destinationOnly, ok bool)
	// Encode returns an entry that matches the rule's packets and does what the rule does. The program may add edits
	// of its own, and a table without priorities ranks the entry itself, so ask what the entry means before using it.
	// Where the program needs a value that the rule leaves open, such as the address of the next hop,
	// it is taken from the first action of like that sets the field.
	Encode(r network.Rule, like ...*network.Action) (*p4v1.Entity, error)
	// Source returns the table entry of which a rule is the meaning, or nil. It is for reading.
	Source(r network.Rule) *p4v1.Entity
}

var _ Encoder = (*Program)(nil)

// Routing picks the first table that matches on ip.dst and has an action with a port for a parameter.
func (p *Program) Routing() (table network.Table, destinationOnly, ok bool) {
	for _, spec := range p.device.tables {
		t := p.bound(spec.table)
		if t == nil || t.info.GetIsConstTable() || !slices.ContainsFunc(t.info.GetMatchFields(), func(f *configv1.MatchField) bool {
			field, known := spec.fields[f.GetName()]
			return known && !field.inPort && field.field == packet.IPDst
		}) {
			continue
		}
		if slices.ContainsFunc(p.choices(t), func(c choice) bool { return c.spec.port() != nil && c.spec.port().parameter != "" }) {
			return spec.table, !entry.NeedsPriority(t.info), true
		}
	}
	return 0, false, false
}

// bound returns the table of the program that a table of the model stands for, or nil.
func (p *Program) bound(model network.Table) *table {
	for _, t := range p.tables {
		if t.spec != nil && t.spec.table == model {
			return t
		}
	}
	return nil
}

func (p *Program) Source(r network.Rule) *p4v1.Entity {
	if label, ok := r.Label.(entryLabel); ok {
		return entry.Table(label.entry)
	}
	return nil
}

// Encode leaves the action out if the rule has none, which gives the key of the entry.
func (p *Program) Encode(r network.Rule, like ...*network.Action) (*p4v1.Entity, error) {
	t := p.bound(r.Table)
	if t == nil {
		return nil, fmt.Errorf("the program has no table for the rules of %s", p.device.topology.Table(r.Table).Name)
	}
	e := &p4v1.TableEntry{TableId: t.info.GetPreamble().GetId()}
	var err error
	if e.Match, err = p.encodeMatch(t, r); err == nil && entry.NeedsPriority(t.info) {
		if e.Priority = r.Priority; r.Priority < 1 {
			err = errors.New("needs a priority of at least 1")
		}
	}
	if err == nil && r.Action != nil {
		e.Action, err = p.encodeAction(t, r.Action, like)
	}
	if err != nil {
		return nil, fmt.Errorf("the table %s %w", shortName(t.info.GetPreamble()), err)
	}
	return entry.Table(e), nil
}

func (p *Program) encodeMatch(t *table, r network.Rule) ([]*p4v1.FieldMatch, error) {
	wanted, possible := conditions(r.Match)
	if !possible {
		return nil, errors.New("cannot hold a rule that no packet matches")
	}
	given, _ := conditions(t.spec.when)
	family, _ := r.Match.Family()
	var match []*p4v1.FieldMatch
	for _, info := range t.info.GetMatchFields() {
		spec, known := t.spec.fields[info.GetName()]
		term, constrained := wanted[spec.field]
		place, fits := p.device.place(spec.field, int(info.GetBitwidth()))
		if spec.inPort {
			place, fits, constrained = placement{width: int(info.GetBitwidth())}, !p.device.ports.named, len(r.In) == 1
			if constrained {
				term, constrained = p.device.ports.term(r.In[0])
			}
		} else if place.family != packet.NotIP && place.family != family {
			fits = false
		}
		if !known || !fits || !constrained || place.width == 0 {
			if info.GetMatchType() == configv1.MatchField_EXACT {
				return nil, fmt.Errorf("needs one value of %s", info.GetName())
			}
			continue
		}
		f, ok := place.fieldMatch(info, term)
		if !ok && term != given[spec.field] {
			return nil, fmt.Errorf("cannot match %s in that way", info.GetName())
		}
		if f != nil {
			match = append(match, f)
		}
	}
	// Whatever was left out or added shows in what the entry means.
	meant, misfit, possible := p.entryRule(t, &p4v1.TableEntry{Match: match})
	got, _ := conditions(meant.Match)
	asked, applies := conditions(r.Match.And(t.spec.when.AllTerms()...))
	if misfit != "" || !possible || !applies || !slices.Equal(meant.In, r.In) || !p.sameConditions(got, asked) {
		what := p.device.topology.Fields.FormatMatch(r.Match)
		if len(r.In) > 0 {
			what += " by its port of arrival"
		}
		return nil, fmt.Errorf("cannot match just %s", what)
	}
	return match, nil
}

// conditions returns one term for each field that m constrains.
func conditions(m packet.Match) (terms map[packet.Field]packet.Term, possible bool) {
	terms, possible = map[packet.Field]packet.Term{}, true
	for _, t := range m.AllTerms() {
		if old, again := terms[t.Field]; again {
			possible = possible && old.Value.Xor(t.Value).And(old.Mask).And(t.Mask).IsZero()
			t.Value, t.Mask = t.Value.Or(old.Value), t.Mask.Or(old.Mask)
			if old.Min.Compare(t.Min) > 0 {
				t.Min = old.Min
			}
			if old.Max.Compare(t.Max) < 0 {
				t.Max = old.Max
			}
		}
		if t != packet.Masked(t.Field, packet.Value{}, packet.Value{}) {
			terms[t.Field] = t
		}
	}
	return terms, possible
}

func (p *Program) sameConditions(a, b map[packet.Field]packet.Term) bool {
	return maps.EqualFunc(a, b, func(s, t packet.Term) bool {
		width := p.device.topology.Fields.Spec(s.Field).Width
		return simplest(s, width) == simplest(t, width)
	})
}

// simplest writes a term on a field of that width as a mask if it can.
func simplest(t packet.Term, width int) packet.Term {
	all := packet.Ones(width)
	t.Value, t.Mask, t.Max = t.Value.And(all), t.Mask.And(all), t.Max.And(all)
	if free := t.Min.Xor(t.Max); t.Mask.IsZero() && free == packet.Ones(free.Len()) && t.Min.And(free).IsZero() {
		t.Value, t.Mask, t.Min, t.Max = t.Min, all.AndNot(free), packet.Value{}, all
	}
	return t
}

// fieldMatch is the inverse of term. It returns nil for a term that every value meets.
func (p placement) fieldMatch(info *configv1.MatchField, t packet.Term) (f *p4v1.FieldMatch, ok bool) {
	all := packet.Ones(p.width)
	t.Value, t.Mask, t.Min, t.Max = t.Value.Shr(p.shift), t.Mask.Shr(p.shift), t.Min.Shr(p.shift), t.Max.Shr(p.shift)
	t = simplest(t, p.width)
	free, ranged := all.AndNot(t.Mask), !t.Min.IsZero() || t.Max != all
	isPrefix := free == packet.Ones(free.Len())
	f = &p4v1.FieldMatch{FieldId: info.GetId()}
	switch kind := info.GetMatchType(); {
	case !ranged && t.Mask.IsZero():
		return nil, true
	case kind == configv1.MatchField_RANGE && ranged && t.Mask.IsZero():
		f.FieldMatchType = &p4v1.FieldMatch_Range_{Range: &p4v1.FieldMatch_Range{Low: bytesOf(t.Min), High: bytesOf(t.Max)}}
	case ranged:
		return nil, false
	case kind == configv1.MatchField_RANGE && isPrefix:
		f.FieldMatchType = &p4v1.FieldMatch_Range_{Range: &p4v1.FieldMatch_Range{Low: bytesOf(t.Value), High: bytesOf(t.Value.Or(free))}}
	case kind == configv1.MatchField_TERNARY:
		f.FieldMatchType = &p4v1.FieldMatch_Ternary_{Ternary: &p4v1.FieldMatch_Ternary{Value: bytesOf(t.Value), Mask: bytesOf(t.Mask)}}
	case kind == configv1.MatchField_LPM && isPrefix:
		f.FieldMatchType = &p4v1.FieldMatch_Lpm{Lpm: &p4v1.FieldMatch_LPM{Value: bytesOf(t.Value), PrefixLen: int32(p.width - free.Len())}}
	case kind == configv1.MatchField_EXACT && free.IsZero():
		f.FieldMatchType = &p4v1.FieldMatch_Exact_{Exact: &p4v1.FieldMatch_Exact{Value: bytesOf(t.Value)}}
	case kind == configv1.MatchField_OPTIONAL && free.IsZero():
		f.FieldMatchType = &p4v1.FieldMatch_Optional_{Optional: &p4v1.FieldMatch_Optional{Value: bytesOf(t.Value)}}
	default:
		return nil, false
	}
	return f, true
}

func bytesOf(v packet.Value) []byte {
	return entry.Shortest(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, v.Hi), v.Lo))
}
