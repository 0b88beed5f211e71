package iproute

import (
	"cmp"
	"maps"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/plugins/format/internal/routed"
)

const (
	// rulesTable holds the policy rules. A routing table without a route returns the packet to it.
	rulesTable = "ip-rule"
	maxRules   = 1000
)

// passed counts the rules that a packet has been through.
var passed = packet.Spec{Name: "rule.passed", Width: 16, Scratch: true}

func standardRules(family packet.Family) []ruleJSON {
	rules := []ruleJSON{{Src: "all", Table: localTable}, {Src: "all", Table: mainTable, Priority: 32766}}
	if family == packet.IPv4 {
		rules = append(rules, ruleJSON{Src: "all", Table: defaultTable, Priority: 32767})
	}
	return rules
}

var namesIPv6 = regexp.MustCompile(`(?i)(rules?|ip|v|inet)[-_.]?6|6[-_.]rule`)

// family goes by the addresses in the rules, then the table that only IPv4 has, then the file's name.
func (l ruleList) family() (packet.Family, bool) {
	for _, rule := range l.rules {
		for _, text := range []word{rule.Src, rule.Dst} {
			if a, err := netip.ParseAddr(string(text)); err == nil {
				return packet.FamilyOf(a), true
			}
		}
	}
	last := l.rules[len(l.rules)-1]
	if tableName(last.Table) == defaultTable {
		return packet.IPv4, true
	}
	return packet.IPv6, last.Priority == 32766 || namesIPv6.MatchString(filepath.Base(l.file))
}

func (r *router) sortRules(lists []ruleList) error {
	for _, list := range lists {
		at := list.rules[0].pos
		family, clear := list.family()
		switch {
		case len(list.rules) > maxRules:
			return at.Errorf("too many policy rules: the limit is %d", maxRules)
		case !clear || r.rules[family] != nil:
			return at.Errorf("it is not clear whether these are the IPv4 or the IPv6 rules of %s", r.Name).
				WithFix("give the whole output of `ip -json rule` and of `ip -json -6 rule`, once each")
		}
		slices.SortStableFunc(list.rules, func(a, b ruleJSON) int { return cmp.Compare(a.Priority, b.Priority) })
		r.rules[family] = list.rules
	}
	return nil
}

// needsRules reports whether one table of the local and the main routes would be wrong.
func (r *router) needsRules() bool {
	for family, rules := range r.rules {
		same := func(a, b ruleJSON) bool {
			a.pos, a.Protocol, a.Table = b.pos, false, word(tableName(a.Table))
			return a == b
		}
		if rules != nil && !slices.EqualFunc(rules, standardRules(packet.Family(family)), same) {
			return true
		}
	}
	wide := func(rt route) bool {
		return rt.Prefix.Addr().Is6() && !rt.Prefix.IsSingleIP() && !rt.Prefix.Addr().IsMulticast()
	}
	return len(r.vrfs) > 0 || len(r.tables[defaultTable]) > 0 || slices.ContainsFunc(r.tables[localTable], wide)
}

func suppressed(table string, length int) string {
	if length < 0 {
		return table
	}
	return table + "-longer-than-" + strconv.Itoa(length)
}

func (r *router) addTable(b *routed.Builder, name string, suppress int) {
	before := b.Tables()
	table := b.TableOf(&r.Router, suppressed(name, suppress))
	if b.Tables() == before {
		return
	}
	onward := &network.Action{Verb: network.Goto, Table: b.TableOf(&r.Router, rulesTable)}
	b.AddRoutes(&r.Router, table, plain(chosen(r.tables[name]), onward, suppress))
	b.Rules = append(b.Rules, network.Rule{Table: table, Priority: -1, Action: onward})
}

// ruleWriter turns the policy rules of one family into rules of the model.
type ruleWriter struct {
	*router
	b      *routed.Builder
	family packet.Family
	list   []ruleJSON
	table  network.Table
	passed packet.Field
}

// addRules needs every port to exist.
func (r *router) addRules(b *routed.Builder) error {
	if !r.needsRules() || r.Missing != "" {
		return nil
	}
	field, err := b.Fields.Add(passed)
	if err != nil {
		return err
	}
	for family, list := range r.rules {
		w := ruleWriter{r, b, packet.Family(family), list, b.TableOf(&r.Router, rulesTable), field}
		if list == nil {
			w.list = slices.Insert(standardRules(w.family), 1, ruleJSON{Priority: 1000, L3mdev: true})
		}
		for i := range w.list {
			if err := w.add(i, list == nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// resume continues in a table, and after that with rule i.
func (w *ruleWriter) resume(table network.Table, i int) *network.Action {
	return &network.Action{Verb: network.Goto, Table: table, Edits: []network.Edit{network.SetField(w.passed, packet.Uint(uint64(i)))}}
}

func (w *ruleWriter) add(i int, assumed bool) error {
	j := &w.list[i]
	every := network.Rule{Table: w.table, Priority: int32(2 * (len(w.list) - i)), Match: packet.Match{
		Dst: routed.Everything(w.family), Terms: []packet.Term{packet.Between(w.passed, packet.Value{}, packet.Uint(uint64(i)))},
	}}
	selected, doubt, err := w.selectors(j, every)
	if err != nil {
		return err
	}
	// A forwarded packet has no output interface yet.
	never := j.OIF != "" || bool(j.IIFDetached)
	if bool(j.Nop || j.Unresolved) || (never && !bool(j.Not)) {
		return nil
	}
	emit := func(rule network.Rule, a *network.Action) {
		rule.Action = a
		w.b.Rules = append(w.b.Rules, rule)
	}
	skip := func(rule network.Rule) {
		rule.Priority++
		emit(rule, w.resume(w.table, i+1))
	}
	switch {
	case bool(j.Not) && (doubt != "" || j.IIF == "lo" || bool(j.L3mdev)):
		emit(every, routed.Unknown("policy rule %d depends on %s", j.Priority, cmp.Or(doubt, "where the packet is from")))
	case doubt != "":
		emit(selected, routed.Unknown("policy rule %d depends on %s", j.Priority, doubt))
	case bool(j.L3mdev):
		for _, table := range slices.Sorted(maps.Keys(w.vrfs)) {
			member := selected
			member.In = nil
			for _, iface := range w.vrfs[table] {
				member.In = append(member.In, w.b.Ports(routed.End{Router: &w.Router, Interface: iface})...)
			}
			emit(member, w.lookup(i, table, -1, false))
		}
		if selected.Priority++; assumed || len(w.vrfs) == 0 {
			w.doubtOtherTables(w.b, selected, w.family)
		}
	case bool(j.Not):
		if !never {
			skip(selected)
		}
		emit(every, w.action(i))
	default:
		// Only packets that start at the router come from lo.
		if every.In = w.b.AllPorts(&w.Router); j.IIF == "lo" && len(every.In) > 0 {
			skip(every)
		}
		emit(selected, w.action(i))
	}
	return nil
}

func (w *ruleWriter) action(i int) *network.Action {
	j := &w.list[i]
	if j.Goto != "" {
		for target := i + 1; target < len(w.list); target++ {
			if word(strconv.FormatUint(uint64(w.list[target].Priority), 10)) == j.Goto {
				return w.resume(w.table, target)
			}
		}
		return w.resume(w.table, i+1)
	}
	switch action := cmp.Or(routeTypes[j.Action.lower()], j.Action.lower()); {
	case action == "blackhole" || action == "unreachable" || action == "prohibit":
		return routed.Discard.Action
	case j.Action != "" || j.Table == "":
		return routed.Unknown("the action of policy rule %d is not understood", j.Priority)
	case j.Suppress != nil:
		return w.lookup(i, tableName(j.Table), *j.Suppress, w.allTables)
	}
	return w.lookup(i, tableName(j.Table), -1, w.allTables)
}

func (w *ruleWriter) lookup(i int, table string, suppress int, mayBeEmpty bool) *network.Action {
	switch {
	case len(w.tables[table]) > 0:
		return w.resume(w.b.TableOf(&w.Router, suppressed(table, suppress)), i+1)
	case mayBeEmpty || table == localTable || table == mainTable || table == defaultTable:
		return w.resume(w.table, i+1)
	}
	return routed.Unknown("the routes of table %s are not given: use `ip -json -Numeric route show table all`", table)
}

// selectors narrows a rule to the packets that j selects. If doubt is set, j may select only some of them.
func (w *ruleWriter) selectors(j *ruleJSON, rule network.Rule) (_ network.Rule, doubt string, err error) {
	for _, address := range []struct {
		field        packet.Field
		text, length word
	}{{packet.IPDst, j.Dst, j.DstLen}, {packet.IPSrc, j.Src, j.SrcLen}} {
		if address.text == "" || address.text.lower() == "all" {
			continue
		}
		a, bad := netip.ParseAddr(string(address.text))
		p, badLength := netip.ParsePrefix(a.String() + "/" + cmp.Or(string(address.length), strconv.Itoa(a.BitLen())))
		if bad != nil || badLength != nil || packet.FamilyOf(a) != w.family {
			return rule, "", j.pos.Errorf("%s/%s is not a prefix of these rules' family", address.text, address.length)
		}
		if address.field == packet.IPDst {
			rule.Match.Dst = p.Masked()
		} else {
			rule.Match = rule.Match.AndPrefix(packet.IPSrc, p.Masked())
		}
	}
	span := func(one, start, end word) string {
		return cmp.Or(string(one), strings.Trim(string(start+".."+end), "."))
	}
	for field, text := range []string{
		packet.IPProto: strings.NewReplacer("ipv6-icmp", "icmpv6", "ipproto-", "").Replace(j.IPProto.lower()),
		packet.L4Dst:   span(j.Dport, j.DportStart, j.DportEnd),
		packet.L4Src:   span(j.Sport, j.SportStart, j.SportEnd),
	} {
		if text == "" {
			continue
		}
		if rule.Match, err = w.b.Fields.ParseCondition(rule.Match, packet.Field(field), text); err != nil {
			doubt = "the value " + text
		}
	}
	if j.IIF != "" && j.IIF != "lo" && !j.IIFDetached {
		rule.In = w.b.Ports(routed.End{Router: &w.Router, Interface: string(j.IIF)})
	}
	switch {
	case bool(j.Fwmark):
		doubt = "a firewall mark"
	case j.TOS != "":
		doubt = "tos, whose meaning depends on the kernel's version"
	case j.strange != "":
		doubt = j.strange
	case w.vrfDevices[string(j.IIF)]:
		rule.In, doubt = nil, "the VRF "+string(j.IIF)
	}
	return rule, doubt, nil
}
