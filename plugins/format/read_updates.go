package format

import (
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

var (
	opKeys = []string{
		network.Insert: "insert", network.Modify: "modify", network.Put: "put", network.Delete: "delete",
		network.PortDown: "port-down", network.PortUp: "port-up", network.DeviceDown: "device-down", network.DeviceUp: "device-up",
	}
	changeKeys = slices.Concat(opKeys, []string{"device", "table"})
)

func (r *reader) updates(root *yamlfile.Node) error {
	items, err := root.Get("updates").Items()
	if len(items) == 0 {
		return err
	}
	updates := make(UpdateList, len(items))
	for i, item := range items {
		if item.Kind() == yamlfile.Null {
			return item.Errorf("the update is empty").WithFix("remove it, or write [] for one that does nothing")
		}
		for _, n := range item.OneOrMore() {
			changes, err := r.change(n)
			if err != nil {
				return err
			}
			updates[i] = append(updates[i], changes...)
		}
	}
	r.Updates = updates
	return nil
}

func (r *reader) change(n *yamlfile.Node) ([]network.Change, error) {
	if err := n.Object(changeKeys...); err != nil {
		return nil, err
	}
	given := func(key string) bool { return n.Get(key) != nil }
	i := slices.IndexFunc(opKeys, given)
	if i < 0 || slices.ContainsFunc(opKeys[i+1:], given) {
		return nil, n.Errorf("a change has exactly one of %s", strings.Join(opKeys, ", ")).WithFix("put several changes in a list to make them one update")
	}
	change, value := network.Change{Op: network.Op(i)}, n.Get(opKeys[i])
	var err error
	switch {
	case change.Op <= network.Delete:
		return r.ruleChanges(change.Op, n, value)
	case given("device") || given("table"):
		return nil, n.Errorf(`%q takes no "device" or "table"`, opKeys[i])
	case change.Op == network.PortDown || change.Op == network.PortUp:
		change.Port, err = r.existingPort(value)
	default:
		change.Device, err = r.node(value)
	}
	return []network.Change{change}, err
}

func (r *reader) existingPort(n *yamlfile.Node) (network.Port, error) {
	node, text, err := r.endpoint(n)
	if err != nil {
		return 0, err
	}
	info := r.Node(node)
	if text == "" && info.Host && len(info.Ports) == 1 {
		return info.Ports[0], nil
	}
	if port, ok := r.findPort(node, text); ok {
		return port, nil
	}
	var names []string
	for _, port := range info.Ports {
		names = append(names, info.Name+":"+r.Port(port).Name)
	}
	return 0, n.Unknown("port", info.Name+":"+text, names)
}

func (r *reader) changedTable(n *yamlfile.Node) (network.Table, error) {
	key, err := n.Require("device")
	if err != nil {
		return 0, err
	}
	device, err := r.node(key)
	switch {
	case err != nil:
		return 0, err
	case r.Node(device).Host:
		return 0, key.Errorf("%s is a host, and has no rules", r.Node(device).Name)
	case n.Get("table") != nil:
		return r.findTable(device, n.Get("table"))
	}
	return r.Node(device).Tables[0], nil
}

func (r *reader) ruleChanges(op network.Op, n, value *yamlfile.Node) ([]network.Change, error) {
	table, err := r.changedTable(n)
	if err != nil {
		return nil, err
	}
	if value.Kind() == yamlfile.Null {
		return nil, n.Errorf("%q has no value", opKeys[op]).WithFix("give the rule")
	}
	rules, err := r.rule(table, value, op != network.Delete)
	changes := make([]network.Change, len(rules))
	for i, rule := range rules {
		key := keyOf(r.Topology, rule)
		first, exists := r.installed[key]
		switch {
		case exists && op == network.Insert:
			return nil, n.Errorf("the rule is already there, from line %d", first.line).WithFix(`use "modify" or "put" to replace it`)
		case !exists && (op == network.Modify || op == network.Delete):
			return nil, n.Errorf("there is no such rule to %s at this point", opKeys[op]).WithFix("repeat its match and priority exactly")
		case op == network.Delete:
			delete(r.installed, key)
		default:
			r.installed[key] = installedRule{n.Line, rule.Action}
		}
		changes[i] = network.Change{Op: op, Rule: rule}
	}
	return changes, err
}
