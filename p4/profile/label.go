package profile

import (
	"fmt"
	"math/big"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/p4/schema/configv1"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// entryLabel names a rule in the program's own words. Few are ever shown, so the text is made on demand.
type entryLabel struct {
	program *Program
	table   *table
	entry   *p4v1.TableEntry
}

func (l entryLabel) String() string {
	words := []string{shortName(l.table.info.GetPreamble())}
	if l.entry.GetIsDefaultAction() {
		words = append(words, "default")
	}
	for _, info := range l.table.info.GetMatchFields() {
		for _, f := range l.entry.GetMatch() {
			if f.GetFieldId() == info.GetId() {
				words = append(words, info.GetName()+"="+describeMatch(info, f))
			}
		}
	}
	if l.entry.GetPriority() != 0 {
		words = append(words, fmt.Sprint("priority ", l.entry.GetPriority()))
	}
	switch a := l.entry.GetAction().GetType().(type) {
	case *p4v1.TableAction_Action:
		words = append(words, "=>", l.program.describeAction(a.Action))
	case *p4v1.TableAction_ActionProfileMemberId:
		words = append(words, fmt.Sprint("=> member ", a.ActionProfileMemberId))
	case *p4v1.TableAction_ActionProfileGroupId:
		words = append(words, fmt.Sprint("=> group ", a.ActionProfileGroupId))
	case *p4v1.TableAction_ActionProfileActionSet:
		words = append(words, "=> one of")
		for _, one := range a.ActionProfileActionSet.GetActionProfileActions() {
			words = append(words, l.program.describeAction(one.GetAction()))
		}
	}
	return textfile.Printable(strings.Join(words, " "))
}

func describeMatch(info *configv1.MatchField, f *p4v1.FieldMatch) string {
	show := func(value []byte) string { return describeValue(info.GetName(), int(info.GetBitwidth()), value) }
	switch f := f.GetFieldMatchType().(type) {
	case *p4v1.FieldMatch_Exact_:
		return show(f.Exact.GetValue())
	case *p4v1.FieldMatch_Optional_:
		return show(f.Optional.GetValue())
	case *p4v1.FieldMatch_Lpm:
		return fmt.Sprintf("%s/%d", show(f.Lpm.GetValue()), f.Lpm.GetPrefixLen())
	case *p4v1.FieldMatch_Ternary_:
		return show(f.Ternary.GetValue()) + "&&&" + show(f.Ternary.GetMask())
	case *p4v1.FieldMatch_Range_:
		return show(f.Range.GetLow()) + ".." + show(f.Range.GetHigh())
	}
	return "?"
}

func (p *Program) describeAction(a *p4v1.Action) string {
	c := call{p.actions[a.GetActionId()], a.GetParams()}
	var arguments []string
	for _, parameter := range c.info.GetParams() {
		if value, width, ok := c.argument(parameter.GetName()); ok {
			arguments = append(arguments, parameter.GetName()+"="+describeValue(parameter.GetName(), width, value))
		}
	}
	return textfile.Printable(shortName(c.info.GetPreamble()) + "(" + strings.Join(arguments, ", ") + ")")
}

// describeValue guesses from the name and width whether a value is an address.
func describeValue(name string, width int, value []byte) string {
	if width == 0 {
		return strconv.Quote(string(value))
	}
	n := new(big.Int).SetBytes(value)
	name = strings.ToLower(name)
	switch {
	case n.BitLen() > width:
	case width == 48:
		return net.HardwareAddr(n.FillBytes(make([]byte, 6))).String()
	case (width == 32 || width == 128) && (strings.Contains(name, "addr") || strings.Contains(name, "ip")):
		address, _ := netip.AddrFromSlice(n.FillBytes(make([]byte, width/8))) // the length is one of an address
		return address.String()
	}
	return n.String()
}
