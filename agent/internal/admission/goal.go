package admission

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/internal/align"
	"github.com/interlock-net/interlock/internal/textfile"
)

// Move takes one place in a device's tables from one entry to another. It is a stored format.
type Move struct {
	From Entry `json:"from,omitempty"`
	To   Entry `json:"to,omitempty"`
	// Depth is more than zero for what the device lets other entries refer to only while it exists,
	// and is more than theirs.
	Depth int `json:"depth,omitempty"`
}

// Goal is what a plan is to do to one device.
type Goal struct {
	Device *Device
	// Moves is called while nothing else is done to the device. Each is of another place.
	Moves func(context.Context) ([]Move, error)
}

// The errors of a plan that cannot begin, beside those of its goals.
var (
	// ErrBadGoal is in the error for what no device could be given.
	ErrBadGoal = errors.New("the change cannot be made")
	// ErrContended is in the error for an entry that something else has a claim to.
	ErrContended = errors.New("the entry is not free")
)

// ErrCovered refuses a plan that would change an entry which a repair has replaced.
var ErrCovered = fmt.Errorf("%w: a repair covers it", ErrContended)

func badGoal(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrBadGoal, fmt.Sprintf(format, args...))
}

// Reserve keeps plans away from a device whose entries all belong to the named source. Call it before [Gate.Start].
func (d *Device) Reserve(source string) { d.reservedFor = source }

// Goals returns the goals that give devices the rules of n, which is matched with the running network by name.
// Without names, it takes every device of n.
func (g *Gate) Goals(n network.Network, names []string) ([]Goal, error) {
	rules, all := map[network.Node][]network.Rule{}, map[string]network.Node{}
	for _, r := range n.Rules {
		rules[n.Table(r.Table).Device] = append(rules[n.Table(r.Table).Device], r)
	}
	for node := range network.Node(n.Nodes()) {
		if !n.Node(node).Host {
			all[n.Node(node).Name] = node
		}
	}
	listed := slices.Sorted(maps.Keys(all))
	if len(names) == 0 {
		names = listed
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	onto, err := align.NewOnto(g.topology, n.Topology)
	if err != nil {
		return nil, badGoal("%v", err)
	}
	var goals []Goal
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		theirs, inFile := all[name]
		ours, running := g.topology.FindNode(name)
		switch {
		case !inFile:
			return nil, badGoal("%v", textfile.Pos{File: "the network file"}.Unknown("device", name, listed))
		case !running || g.topology.Node(ours).Host:
			return nil, badGoal("the running network has no device %s", name)
		}
		w := &wish{onto: onto, topology: n.Topology, node: theirs, rules: rules[theirs]}
		if d := g.devices[ours]; d != nil {
			goals = append(goals, Goal{d, func(context.Context) ([]Move, error) { return d.movesFor(w) }})
		} else if err := g.checkUnchanged(ours, w); err != nil {
			return nil, badGoal("%s: %v", name, err)
		}
	}
	return goals, nil
}

// wish is the rules that a network file gives one device, in the file's own terms.
type wish struct {
	onto     *align.Onto
	topology *network.Topology
	node     network.Node
	rules    []network.Rule
}

// matchTables returns the tables of the running device that the wish speaks of. It needs the lock.
func (w *wish) matchTables(t *network.Topology, node network.Node, editor Editor) ([]network.Table, error) {
	theirs := w.topology.Node(w.node).Tables
	var ours []network.Table
	for i, table := range theirs {
		name := w.topology.Table(table).Name
		at := slices.IndexFunc(t.Node(node).Tables, func(own network.Table) bool { return t.Table(own).Name == name })
		if at < 0 && i > 0 {
			return nil, fmt.Errorf("it has no table %s", name)
		}
		same := t.Node(node).Tables[max(at, 0)]
		if editor != nil && len(theirs) == 1 && name == network.DefaultTable {
			if routing, _, ok := editor.Routing(); ok {
				same = routing
			}
		}
		w.onto.SetTable(table, same)
		ours = append(ours, same)
	}
	return ours, nil
}

// checkUnchanged fails unless a device that is not guarded has the wish's rules already.
func (g *Gate) checkUnchanged(node network.Node, w *wish) error {
	if _, err := w.matchTables(g.topology, node, nil); err != nil {
		return err
	}
	has := map[ruleID]*network.Action{}
	for r := range g.verifier.Rules() {
		if g.topology.Table(r.Table).Device == node {
			has[idOf(&r)] = r.Action
		}
	}
	same := len(has) == len(w.rules)
	for _, theirs := range w.rules {
		r, err := w.onto.Rule(theirs)
		same = same && err == nil && has[idOf(&r)] != nil && sameAction(has[idOf(&r)], r.Action)
	}
	if !same {
		return errors.New("it is not guarded, so its rules must stay as they are")
	}
	return nil
}

// asked is an entry that a source has written, with what it does.
type asked struct {
	entry  Entry
	action *network.Action
}

// movesFor compares a wish with what the device's source has written. An entry that forwards as wished stays as it is.
func (d *Device) movesFor(w *wish) (moves []Move, err error) {
	g := d.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if d.editor == nil {
		return nil, badGoal("%s cannot be given rules", d.name)
	}
	tables, err := w.matchTables(g.topology, d.node, d.editor)
	if err != nil {
		return nil, badGoal("%s: %v", d.name, err)
	}
	written, wished := d.written(tables), map[string]bool{}
	neighbours := map[network.Port][]*network.Action{}
	for n, theirs := range w.rules {
		g.breathe(n)
		key, move, err := d.moveFor(w, theirs, written, neighbours)
		if err == nil && wished[key] {
			err = errors.New("another rule needs the same entry")
		}
		if err != nil {
			return nil, badGoal("%s: the rule %s: %v", d.name, w.topology.DescribeRule(theirs), err)
		}
		if wished[key] = true; move.To != nil {
			moves = append(moves, move)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(written)) {
		if !wished[key] {
			moves = append(moves, Move{From: written[key].entry})
		}
	}
	return moves, nil
}

// breathe lets go of the lock now and then in a long loop, so that other devices are not stalled.
func (g *Gate) breathe(n int) {
	if n%256 == 255 {
		g.yield()
	}
}

func (g *Gate) yield() {
	g.mu.Unlock()
	g.mu.Lock()
}

// written returns, by key, the entries of some tables that the source has written and could delete.
func (d *Device) written(tables []network.Table) map[string]asked {
	var rules []network.Rule
	for _, r := range d.ledger.records {
		if r.present() && slices.Contains(tables, r.rule.Table) {
			rules = append(rules, r.rule)
		}
	}
	written := map[string]asked{}
	note := func(key string, e Entry) {
		if changes := d.replacing(nil, e).Changes; len(changes) > 0 && slices.Contains(tables, changes[0].Rule.Table) {
			written[key] = asked{e, changes[0].Rule.Action}
		}
	}
	for n, r := range rules {
		d.gate.breathe(n)
		e := d.editor.Held(r)
		if u := d.replacing(e, nil); len(u.Changes) > 0 && u.Changes[0].Op == network.Delete {
			if own, covered := d.Beneath(u.Key); covered {
				e = own
			}
			note(u.Key, e)
		}
	}
	return written
}

// moveFor returns the zero move if the rule is there already. Neighbours caches whose addresses suit each port.
func (d *Device) moveFor(w *wish, theirs network.Rule, written map[string]asked, neighbours map[network.Port][]*network.Action) (string, Move, error) {
	r, err := w.onto.Rule(theirs)
	if err != nil {
		return "", Move{}, err
	}
	if routing, byLength, _ := d.editor.Routing(); byLength && r.Table == routing && int(r.Priority) != max(r.Match.Dst.Bits(), 0) {
		return "", Move{}, errors.New("the table ranks by the length of the prefix, and takes no other priority")
	}
	encode := func(like ...*network.Action) (Entry, Update, error) {
		e, err := d.editor.Encode(r, like)
		if err != nil {
			return nil, Update{}, err
		}
		u := d.replacing(nil, e)
		if u.Invalid == nil && len(u.Changes) == 0 {
			u.Invalid = errors.New("its entry would match no packet")
		}
		return e, u, u.Invalid
	}
	like, cached := neighbours[r.Action.Port]
	if !cached {
		like = d.sendingLike(&r)
		// A small change can afford to look for the nearest entry each time.
		if len(w.rules)*len(d.ledger.records) > shortcutBudget {
			neighbours[r.Action.Port] = like
		}
	}
	e, u, err := encode(like...)
	if err != nil {
		return "", Move{}, err
	}
	was, there := written[u.Key]
	if there {
		if _, kept, err := encode(append([]*network.Action{was.action}, was.action.Branches...)...); err == nil && sameAction(kept.Changes[0].Rule.Action, was.action) {
			return u.Key, Move{}, nil
		}
	}
	return u.Key, Move{From: was.entry, To: e}, nil
}
