package format

import (
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/matchyaml"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

const (
	inPort = "in_port"
	// maxExpanded limits the rules that lists in matches add to those written out.
	maxExpanded = 1 << 20
)

var (
	identityKeys = []string{"name", "match", "priority", "tag"}
	ruleKeys     = slices.Concat(identityKeys, actionKeys)
)

// ruleKey is what identifies a rule.
type ruleKey struct {
	table    network.Table
	priority int32
	tag      uint32
	dst      netip.Prefix
	rest     string
}

func keyOf(t *network.Topology, rule network.Rule) ruleKey {
	key := ruleKey{table: rule.Table, priority: rule.Priority, tag: rule.Tag, dst: rule.Match.Dst}
	if len(rule.Match.Terms) == 0 && len(rule.In) == 0 {
		return key
	}
	rest := matchyaml.Key(t.Fields, rule.Match)
	rule.Match.Terms = nil
	if len(rule.In) > 0 || rest != matchyaml.Key(t.Fields, rule.Match) {
		key.rest = fmt.Sprint(slices.Sorted(slices.Values(rule.In)), rest)
	}
	return key
}

type installedRule struct {
	line   int
	action *network.Action
}

func defaultPriority(rule network.Rule) int32 { return int32(max(rule.Match.Dst.Bits(), 0)) }

func (r *reader) rules(root *yamlfile.Node) error {
	devices, err := root.Get("devices").Entries()
	for _, e := range devices {
		device, _ := r.FindNode(strings.TrimSpace(e.Name))
		tables := e.Value.Get("tables").OneOrMore()
		if len(tables) == 0 {
			tables = []*yamlfile.Node{e.Value}
		}
		for i, table := range tables {
			if err := r.table(r.Node(device).Tables[i], table.Get("rules")); err != nil {
				return err
			}
		}
	}
	return err
}

func (r *reader) table(table network.Table, list *yamlfile.Node) error {
	items, err := list.Items()
	for _, item := range items {
		rules, err := r.rule(table, item, true)
		if err != nil {
			return err
		}
		for _, rule := range rules {
			key := keyOf(r.Topology, rule)
			switch first, taken := r.installed[key]; {
			case !taken:
				r.installed[key] = installedRule{item.Line, rule.Action}
				r.Rules = append(r.Rules, rule)
			case !reflect.DeepEqual(first.action, rule.Action):
				return item.Errorf("duplicate rule: the one on line %d has the same match and priority, and another action", first.line).
					WithFix("remove one, give them different priorities, or list both ports in one \"out\"")
			}
		}
	}
	return err
}

// rule returns one rule for each combination of the lists in its match.
func (r *reader) rule(table network.Table, n *yamlfile.Node, needsAction bool) ([]network.Rule, error) {
	if err := n.Object(ruleKeys...); err != nil {
		return nil, err
	}
	rule, err := r.common(table, n)
	if err != nil {
		return nil, err
	}
	if needsAction {
		if rule.Action, err = r.action(r.Table(table).Device, n, 0); err != nil {
			return nil, err
		}
	}
	entries, _ := n.Get("match").Entries() // ParseAny reports the fault
	for _, e := range entries {
		r.declareInner(e.Name)
	}
	matches, err := matchyaml.ParseAny(r.Fields, n.Get("match"), inPort)
	if err != nil {
		return nil, err
	}
	if r.expanded += len(matches) - 1; r.expanded > maxExpanded {
		return nil, n.Errorf("lists in matches stand for too many rules: the limit is %d", maxExpanded)
	}
	rules := make([]network.Rule, len(matches))
	for i, m := range matches {
		if rule.Match = m; n.Get("priority") == nil {
			rule.Priority = defaultPriority(rule)
		}
		rules[i] = rule
	}
	return rules, nil
}

// common reads what all the rules of one entry share, but for the action.
func (r *reader) common(table network.Table, n *yamlfile.Node) (network.Rule, error) {
	rule := network.Rule{Table: table}
	if priority := n.Get("priority"); priority != nil {
		value, err := priority.Int(math.MinInt32, math.MaxInt32)
		if err != nil {
			return rule, err
		}
		rule.Priority = int32(value)
	}
	if err := n.Get("tag").Decode(&rule.Tag); err != nil {
		return rule, err
	}
	if label := n.Get("name"); label != nil {
		text, err := name(label)
		if err != nil {
			return rule, err
		}
		rule.Label = network.Name(text)
	}
	arrival := n.Get("match").Get(inPort)
	if arrival == nil {
		return rule, nil
	}
	if text, _ := arrival.Text(); text == "*" {
		if _, named := r.FindPort(r.Table(table).Device, text); !named {
			return rule, nil
		}
	}
	in, err := r.ports(r.Table(table).Device, arrival)
	slices.Sort(in)
	rule.In = slices.Compact(in)
	return rule, err
}

func (r *reader) ports(device network.Node, n *yamlfile.Node) ([]network.Port, error) {
	items := n.OneOrMore()
	if len(items) == 0 {
		return nil, n.Errorf("no port is given").WithFix("name a port, or a list of them")
	}
	ports := make([]network.Port, len(items))
	for i, item := range items {
		var err error
		if ports[i], err = r.port(device, item); err != nil {
			return nil, err
		}
	}
	return ports, nil
}

func (r *reader) findTable(device network.Node, n *yamlfile.Node) (network.Table, error) {
	text, err := name(n)
	if err != nil {
		return 0, err
	}
	if table, ok := r.FindTable(device, text); ok {
		return table, nil
	}
	var names []string
	var alike []network.Table
	for _, table := range r.Node(device).Tables {
		if names = append(names, r.Table(table).Name); strings.EqualFold(r.Table(table).Name, text) {
			alike = append(alike, table)
		}
	}
	if len(alike) != 1 {
		return 0, n.Unknown("table", text, names)
	}
	return alike[0], nil
}
