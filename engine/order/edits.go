package order

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/compile"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
)

// identity is what makes two rules versions of one.
type identity struct {
	table    network.Table
	priority int32
	tag      uint32
	dst      netip.Prefix
	rest     string
}

func identify(r *network.Rule) identity {
	id := identity{table: r.Table, priority: r.Priority, tag: r.Tag, dst: r.Match.Dst.Masked()}
	if len(r.Match.Terms) > 0 || len(r.In) > 0 {
		terms := slices.SortedFunc(slices.Values(r.Match.Terms), func(a, b packet.Term) int {
			return cmp.Or(cmp.Compare(a.Field, b.Field), a.Mask.Compare(b.Mask), a.Value.Compare(b.Value), a.Min.Compare(b.Min), a.Max.Compare(b.Max))
		})
		id.rest = fmt.Sprint(slices.Compact(terms), slices.Compact(slices.Sorted(slices.Values(r.In))))
	}
	return id
}

// difference returns the edits that turn some rules into others.
func difference(from, to []network.Rule) ([]compile.Edit, error) {
	old := make(map[identity]*network.Rule, len(from))
	for i := range from {
		old[identify(&from[i])] = &from[i]
	}
	var edits []compile.Edit
	kept := make(map[identity]bool, len(to))
	for i := range to {
		id := identify(&to[i])
		if kept[id] {
			return nil, errors.New("the new network has a rule twice")
		}
		kept[id] = true
		if was := old[id]; was == nil || !reflect.DeepEqual(was.Action, to[i].Action) || len(was.Former)+len(to[i].Former) > 0 {
			edits = append(edits, compile.Edit{Old: was, New: &to[i], Position: len(edits)})
		}
	}
	for i := range from {
		if !kept[identify(&from[i])] {
			edits = append(edits, compile.Edit{Old: &from[i], Position: len(edits)})
		}
	}
	return edits, nil
}

// netEdits returns what valid changes come to, rule by rule, for the verifier's last commit.
func netEdits(v *verify.Verifier, changes []network.Change) []compile.Edit {
	var edits []compile.Edit
	known := make(map[identity]int, len(changes))
	for position, c := range changes {
		id := identify(&c.Rule)
		i, seen := known[id]
		if !seen {
			i, edits = len(edits), append(edits, compile.Edit{})
			if known[id] = i; c.Op != network.Insert {
				edits[i].Old = committed(v, &c.Rule, id)
			}
		}
		if edits[i].New, edits[i].Position = &c.Rule, position; c.Op == network.Delete {
			edits[i].New = nil
		}
	}
	return slices.DeleteFunc(edits, func(e compile.Edit) bool { return e.Old == nil && e.New == nil })
}

func committed(v *verify.Verifier, like *network.Rule, id identity) *network.Rule {
	for r := range v.Before().Overlapping(like.Table, like.Match) {
		if r.Priority == id.priority && r.Tag == id.tag && identify(&r) == id {
			return &r
		}
	}
	return nil
}

func deviceOf(t *network.Topology, e compile.Edit) network.Node {
	return t.Table(e.Rule().Table).Device
}

// group puts together the edits of one device that have the same number, in the order of the devices.
func group(t *network.Topology, edits []compile.Edit, number func(compile.Edit) int) []compile.Unit {
	compare := func(a, b compile.Edit) int {
		return cmp.Or(cmp.Compare(deviceOf(t, a), deviceOf(t, b)), cmp.Compare(number(a), number(b)))
	}
	edits = slices.Clone(edits)
	slices.SortFunc(edits, func(a, b compile.Edit) int { return cmp.Or(compare(a, b), cmp.Compare(a.Position, b.Position)) })
	units := make([]compile.Unit, 0, len(edits))
	for len(edits) > 0 {
		n := 1
		for n < len(edits) && compare(edits[0], edits[n]) == 0 {
			n++
		}
		units, edits = append(units, edits[:n:n]), edits[n:]
	}
	return units
}

// changesOf returns one change for each edit.
func changesOf(edits []compile.Edit, change func(compile.Edit) network.Change) []network.Change {
	changes := make([]network.Change, len(edits))
	for i, e := range edits {
		changes[i] = change(e)
	}
	return changes
}
