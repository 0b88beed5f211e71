package format

import (
	"math"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

var (
	verbKeys = []string{"out", "copy", "drop", "goto", "any", "all", "miss", "unknown"}
	// editKeys are in the order in which they act.
	editKeys   = []string{"pop", "push", "move", "set"}
	actionKeys = slices.Concat(verbKeys, editKeys, []string{"edits", "skip-arrival"})
	choiceKeys = slices.Concat(actionKeys, []string{"weight", "watch"})
)

// verb returns the one key of n that says where the packet goes.
func verb(n *yamlfile.Node) (string, error) {
	found := ""
	for _, key := range verbKeys {
		given := n.Get(key) != nil
		if key == "drop" || key == "miss" {
			var err error
			if given, err = n.Get(key).Bool(); err != nil {
				return "", err
			}
		}
		if given && found != "" {
			return "", n.Errorf("%q and %q cannot go together", found, key).WithFix("keep one of them")
		}
		if given {
			found = key
		}
	}
	if found == "" {
		return "", n.Errorf("nothing says where the packet goes").WithFix("add one of %s", strings.Join(verbKeys, ", "))
	}
	return found, nil
}

func (r *reader) action(device network.Node, n *yamlfile.Node, depth int) (*network.Action, error) {
	key, err := verb(n)
	if err != nil {
		return nil, err
	}
	a, value := &network.Action{}, n.Get(key)
	switch key {
	case "out", "copy":
		a, err = r.output(device, n, key)
	case "goto":
		a.Verb = network.Goto
		a.Table, err = r.findTable(device, value)
	case "any":
		a, err = r.branches(device, network.Any, value, depth)
	case "all":
		a, err = r.branches(device, network.All, value, depth)
	case "miss":
		a.Verb = network.Miss
	case "unknown":
		a.Verb = network.Unknown
		a.Reason, err = name(value)
	}
	switch {
	case err != nil:
		return nil, err
	case len(a.Branches) > 0 && depth >= network.MaxActionDepth:
		return nil, tooDeep(n)
	case n.Get("skip-arrival") != nil && key != "out" && key != "copy":
		return nil, n.Errorf(`"skip-arrival" goes only with "out" or "copy"`)
	}
	if a.Edits, err = r.edits(n); err != nil {
		return nil, err
	}
	if depth == 0 && a.Verb == network.Output && len(a.Edits) == 0 && !a.SkipArrival {
		if r.forwards[a.Port] == nil {
			r.forwards[a.Port] = a
		}
		a = r.forwards[a.Port]
	}
	return a, nil
}

func tooDeep(n *yamlfile.Node) error {
	return n.Errorf("branches nest too deeply: the limit is %d levels", network.MaxActionDepth)
}

func (r *reader) output(device network.Node, n *yamlfile.Node, key string) (*network.Action, error) {
	skip, err := n.Get("skip-arrival").Bool()
	if err != nil {
		return nil, err
	}
	var a *network.Action
	if value := n.Get(key); key == "out" && value.Kind() == yamlfile.Mapping {
		if a, err = r.weighted(device, value); err != nil {
			return nil, err
		}
	} else {
		ports, err := r.ports(device, value)
		if err != nil {
			return nil, err
		}
		if a = network.Forward(ports...); key == "copy" {
			a = network.Copy(ports...)
		}
	}
	a.SkipArrival = skip && a.Verb == network.Output
	for _, b := range a.Branches {
		b.SkipArrival = skip
	}
	return a, nil
}

func (r *reader) weighted(device network.Node, n *yamlfile.Node) (*network.Action, error) {
	entries, err := n.Entries()
	if len(entries) == 0 {
		return nil, n.Errorf("no port is given").WithFix("give each port its weight, as in {2: 3, 4: 1}")
	}
	a := &network.Action{Verb: network.Any}
	for _, e := range entries {
		port, err := r.port(device, e.Key)
		if err != nil {
			return nil, err
		}
		branch := network.Forward(port)
		if branch.Weight, err = weight(e.Value); err != nil {
			return nil, err
		}
		a.Branches = append(a.Branches, branch)
	}
	return a, err
}

func weight(n *yamlfile.Node) (uint32, error) {
	w, err := n.Int(1, math.MaxUint32)
	return uint32(w), err
}

func (r *reader) branches(device network.Node, kind network.Verb, list *yamlfile.Node, depth int) (*network.Action, error) {
	if list.Kind() == yamlfile.Null {
		return nil, list.Errorf("the list of branches is missing").WithFix("write it as [{out: 1}, {out: 2}]")
	}
	keys := actionKeys
	if kind == network.Any {
		keys = choiceKeys
	}
	items, err := list.Items()
	a := &network.Action{Verb: kind}
	for _, item := range items {
		if err := item.Object(keys...); err != nil {
			return nil, err
		}
		branch, err := r.action(device, item, depth+1)
		if err == nil && item.Get("weight") != nil {
			branch.Weight, err = weight(item.Get("weight"))
		}
		if err == nil && item.Get("watch") != nil {
			branch.Watch, err = r.port(device, item.Get("watch"))
		}
		if err != nil {
			return nil, err
		}
		a.Branches = append(a.Branches, branch)
	}
	return a, err
}

func (r *reader) edits(n *yamlfile.Node) ([]network.Edit, error) {
	edits, err := r.stage(nil, n)
	if err != nil {
		return nil, err
	}
	stages, err := n.Get("edits").Items()
	if len(stages) > 0 && len(edits) > 0 {
		return nil, n.Errorf(`the order of "edits" and the edits beside it is not clear`).WithFix(`put them all in "edits"`)
	}
	for _, stage := range stages {
		if err := stage.Object(editKeys...); err != nil {
			return nil, err
		}
		if edits, err = r.stage(edits, stage); err != nil {
			return nil, err
		}
	}
	return edits, err
}

// stage appends the pops, pushes, move and sets of one mapping.
func (r *reader) stage(edits []network.Edit, n *yamlfile.Node) ([]network.Edit, error) {
	for i, kind := range []network.EditKind{network.Pop, network.Push} {
		for _, item := range n.Get(editKeys[i]).OneOrMore() {
			f, err := r.stack(item)
			if err != nil {
				return nil, err
			}
			edits = append(edits, network.Edit{Kind: kind, Field: f})
		}
	}
	if n.Get("move") != nil {
		edit, err := r.move(n.Get("move"))
		if err != nil {
			return nil, err
		}
		edits = append(edits, edit)
	}
	entries, err := n.Get("set").Entries()
	seen := map[packet.Field]*yamlfile.Node{}
	for _, e := range entries {
		f, err := r.field(e.Key)
		if err != nil {
			return nil, err
		}
		if seen[f] != nil {
			return nil, yamlfile.Duplicate(e.Key, seen[f])
		}
		seen[f] = e.Key
		set, err := r.set(f, e.Value)
		if err != nil {
			return nil, err
		}
		edits = append(edits, set...)
	}
	return edits, err
}

func (r *reader) move(n *yamlfile.Node) (edit network.Edit, err error) {
	if err := n.Object("from", "to"); err != nil {
		return edit, err
	}
	edit.Kind = network.Move
	for i, f := range []*packet.Field{&edit.From, &edit.Field} {
		value, err := n.Require([]string{"from", "to"}[i])
		if err != nil {
			return edit, err
		}
		if *f, err = r.field(value); err != nil {
			return edit, err
		}
	}
	if from, to := r.Fields.Spec(edit.From), r.Fields.Spec(edit.Field); from.Width != to.Width {
		return edit, n.Errorf("%s has %d bits and %s has %d: a move needs equal widths", from.Name, from.Width, to.Name, to.Width)
	}
	return edit, nil
}

func hasFamily(f packet.Field) bool { return f == packet.IPDst || f == packet.IPSrc }

// set reads a value, or a prefix or masked value that changes only some bits.
func (r *reader) set(f packet.Field, n *yamlfile.Node) ([]network.Edit, error) {
	text, err := n.Text()
	if err != nil {
		return nil, err
	}
	if !strings.ContainsAny(text, "/&") {
		v, family, err := r.Fields.ParseValue(f, text)
		if hasFamily(f) {
			return network.SetAddress(f, v.Addr(family)), n.Wrap(err)
		}
		return []network.Edit{network.SetField(f, v)}, n.Wrap(err)
	}
	m, err := r.Fields.ParseCondition(packet.Match{}, f, text)
	if err != nil {
		return nil, n.Wrap(err)
	}
	terms := m.AllTerms()
	bits := terms[len(terms)-1]
	return []network.Edit{{Kind: network.Set, Field: f, Value: bits.Value, Mask: bits.Mask}}, nil
}
