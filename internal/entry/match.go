package entry

import (
	"fmt"
	"math/big"
	"net/netip"
	"slices"

	"google.golang.org/grpc/codes"

	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// TableKey checks the part of a table entry that identifies it, and returns that part alone in canonical form:
// fields in the P4Info's order, values in their shortest form, and a whole range left out.
func (p *Program) TableKey(e *p4v1.TableEntry) (*p4v1.TableEntry, error) {
	table := p.tables[e.GetTableId()]
	if table == nil {
		return nil, invalid("no table has the id %d", e.GetTableId())
	}
	key := &p4v1.TableEntry{TableId: e.GetTableId(), Priority: e.GetPriority(), IsDefaultAction: e.GetIsDefaultAction()}
	if e.GetIsDefaultAction() {
		if len(e.GetMatch()) > 0 || e.GetPriority() != 0 {
			return nil, invalid("the default entry of %q takes neither a match nor a priority", name(table))
		}
		return key, nil
	}
	var err error
	if key.Match, err = canonicalMatch(e.GetMatch(), table); err != nil {
		return nil, err
	}
	if err := checkPriority(e.GetPriority(), table); err != nil {
		return nil, err
	}
	return key, nil
}

// NeedsPriority reports whether the entries of a table are ranked by priority.
func NeedsPriority(table *configv1.Table) bool {
	return slices.ContainsFunc(table.GetMatchFields(), func(f *configv1.MatchField) bool {
		kind := f.GetMatchType()
		return kind == configv1.MatchField_TERNARY || kind == configv1.MatchField_RANGE || kind == configv1.MatchField_OPTIONAL
	})
}

func checkPriority(priority int32, table *configv1.Table) error {
	switch needed := NeedsPriority(table); {
	case needed && priority == 0:
		return invalid("an entry of %q needs a priority", name(table))
	case needed && priority < 0:
		return &Error{Code: codes.Unknown, Message: "a priority cannot be negative"}
	case !needed && priority > 0:
		return invalid("an entry of %q takes no priority", name(table))
	case !needed && priority < 0:
		return ambiguous("an entry of %q takes no priority", name(table))
	}
	return nil
}

func canonicalMatch(match []*p4v1.FieldMatch, table *configv1.Table) ([]*p4v1.FieldMatch, error) {
	canonical := make([]*p4v1.FieldMatch, 0, min(len(match), len(table.GetMatchFields())))
	found := 0
	for _, field := range table.GetMatchFields() {
		i := slices.IndexFunc(match, func(m *p4v1.FieldMatch) bool { return m.GetFieldId() == field.GetId() })
		if i < 0 {
			if field.GetMatchType() == configv1.MatchField_EXACT {
				return nil, invalid("the exact field %q is missing", field.GetName())
			}
			continue
		}
		found++
		m, err := canonicalField(match[i], field)
		if err != nil {
			return nil, err
		}
		if m.GetFieldMatchType() != nil {
			canonical = append(canonical, m)
		}
	}
	if found != len(match) {
		return nil, invalid("the match repeats a field or has one that %q lacks", name(table))
	}
	return canonical, nil
}

// canonicalField leaves the kind of match unset if it allows every value.
func canonicalField(m *p4v1.FieldMatch, field *configv1.MatchField) (*p4v1.FieldMatch, error) {
	out := &p4v1.FieldMatch{FieldId: field.GetId()}
	var err error
	number := func(value []byte) []byte {
		if err == nil {
			value, err = canonicalValue(value, field)
		}
		return value
	}
	require := func(ok bool, complaint string) {
		if err == nil && !ok {
			err = invalid("field %q: %s", field.GetName(), complaint)
		}
	}
	width := int(field.GetBitwidth())
	switch kind := field.GetMatchType(); {
	case kind == configv1.MatchField_EXACT && m.GetExact() != nil:
		out.FieldMatchType = &p4v1.FieldMatch_Exact_{Exact: &p4v1.FieldMatch_Exact{Value: number(m.GetExact().GetValue())}}
	case kind == configv1.MatchField_OPTIONAL && m.GetOptional() != nil:
		out.FieldMatchType = &p4v1.FieldMatch_Optional_{Optional: &p4v1.FieldMatch_Optional{Value: number(m.GetOptional().GetValue())}}
	case kind == configv1.MatchField_LPM && m.GetLpm() != nil:
		value, length := number(m.GetLpm().GetValue()), m.GetLpm().GetPrefixLen()
		require(length != 0, "to match any value leave the field out, instead of giving the prefix length 0")
		require(length > 0 && int(length) <= width, "the prefix length does not fit the field")
		if err == nil && !endsInZeros(value, width-int(length)) {
			require(false, untidyPrefix(value, int(length), width))
		}
		out.FieldMatchType = &p4v1.FieldMatch_Lpm{Lpm: &p4v1.FieldMatch_LPM{Value: value, PrefixLen: length}}
	case kind == configv1.MatchField_TERNARY && m.GetTernary() != nil:
		value, mask := number(m.GetTernary().GetValue()), number(m.GetTernary().GetMask())
		require(onesCount(mask) > 0, "to match any value leave the field out, instead of giving the mask 0")
		require(within(value, mask), "the value has bits set outside the mask")
		out.FieldMatchType = &p4v1.FieldMatch_Ternary_{Ternary: &p4v1.FieldMatch_Ternary{Value: value, Mask: mask}}
	case kind == configv1.MatchField_RANGE && m.GetRange() != nil:
		low, high := number(m.GetRange().GetLow()), number(m.GetRange().GetHigh())
		require(compare(low, high) <= 0, "the range starts above its end")
		if onesCount(low) > 0 || onesCount(high) != width {
			out.FieldMatchType = &p4v1.FieldMatch_Range_{Range: &p4v1.FieldMatch_Range{Low: low, High: high}}
		}
	case field.GetOtherMatchType() != "" && m.GetOther() != nil:
		out.FieldMatchType = m.GetFieldMatchType()
	default:
		require(false, "the kind of match is not the one that the table declares")
	}
	return out, err
}

// untidyPrefix shows numbers as addresses if they have an address's width.
func untidyPrefix(value []byte, length, width int) string {
	show := func(n *big.Int) string {
		if width == 32 || width == 128 {
			address, _ := netip.AddrFromSlice(n.FillBytes(make([]byte, width/8)))
			return fmt.Sprintf("%v/%d", address, length)
		}
		return fmt.Sprintf("%#x/%d", n, length)
	}
	given, rest := new(big.Int).SetBytes(value), uint(width-length)
	tidy := new(big.Int).Rsh(given, rest)
	return fmt.Sprintf("%s has bits set beyond the prefix: did you mean %s?", show(given), show(tidy.Lsh(tidy, rest)))
}
