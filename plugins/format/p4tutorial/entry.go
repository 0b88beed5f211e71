package p4tutorial

import (
	"cmp"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/internal/yamlfile"
)

// entry is one of a switch's table entries. Its table and action are in lower case, without their control's name.
type entry struct {
	*yamlfile.Node
	table, action string
	isDefault     bool
	match         []yamlfile.Entry
}

func shortName(n *yamlfile.Node) string {
	name := strings.ToLower(scalar(n))
	return name[strings.LastIndexByte(name, '.')+1:]
}

func readEntries(runtime *yamlfile.Node) ([]entry, error) {
	err := runtime.Object("target", "p4info", "bmv2_json", "table_entries", "multicast_group_entries", "clone_session_entries")
	if err != nil {
		return nil, err
	}
	items, err := runtime.Get("table_entries").Items()
	if err != nil {
		return nil, err
	}
	var entries []entry
	for _, item := range items {
		if err := item.Object("table", "match", "default_action", "action_name", "action_params", "priority"); err != nil {
			return nil, err
		}
		table, tableErr := item.Require("table")
		action, actionErr := item.Require("action_name")
		isDefault, defaultErr := item.Get("default_action").Bool()
		match, matchErr := item.Get("match").Entries()
		if err := cmp.Or(tableErr, actionErr, defaultErr, matchErr); err != nil {
			return nil, err
		}
		if isDefault && len(match) > 0 {
			return nil, item.Errorf("a default action cannot have a match").WithFix("remove one of them")
		}
		entries = append(entries, entry{item, shortName(table), shortName(action), isDefault, match})
	}
	return entries, nil
}

// key returns the value of the key whose name ends like this, without regard to case and '_'.
func (e entry) key(suffix string) *yamlfile.Node {
	for _, key := range e.match {
		if strings.HasSuffix(strings.ReplaceAll(strings.ToLower(key.Name), "_", ""), suffix) {
			return key.Value
		}
	}
	return nil
}

// hasKeys reports whether the entry matches on nothing but these.
func (e entry) hasKeys(suffixes ...string) bool {
	return e.isDefault || (len(e.match) == len(suffixes) && !slices.ContainsFunc(suffixes, func(s string) bool { return e.key(s) == nil }))
}

// exact reads an exact key, which may stand alone or in a list.
func (e entry) exact(suffix string, highest uint64) (uint64, error) {
	values := e.key(suffix).OneOrMore()
	if len(values) != 1 {
		return 0, e.Errorf("an exact match has one value")
	}
	return values[0].Uint(highest)
}

func (e entry) parameter(name string) (*yamlfile.Node, error) {
	parameters, err := e.Require("action_params")
	if err != nil {
		return nil, err
	}
	return parameters.Require(name)
}

func (e entry) number(name string, highest uint64) (uint64, error) {
	value, err := e.parameter(name)
	if err != nil {
		return 0, err
	}
	return value.Uint(highest)
}
