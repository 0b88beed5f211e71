package admission

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
)

// edit is one change to a place in a device's tables. Unless it covers or keeps, the device gets what the source
// has written there, and a patch goes.
type edit struct {
	device *Device
	key    string
	// write, unless negative, is the place in a [write] of the source's update that comes with the edit.
	write int
	// cover is an entry of the given repair, for the device to hold. Keep leaves the patch that is there.
	cover  Entry
	repair int64
	keep   bool
	// changes are what the edit does to the model.
	changes []network.Change
}

func changesOf(edits []edit) (changes []network.Change) {
	for _, e := range edits {
		changes = append(changes, e.changes...)
	}
	return changes
}

func (e edit) dst() netip.Prefix {
	if len(e.changes) == 0 {
		return netip.Prefix{}
	}
	return e.changes[0].Rule.Match.Dst
}

// merged returns one edit for each place. A later one decides what the device holds, and keeps an earlier one's write.
func merged(lists ...[]edit) (edits []edit) {
	type place struct {
		*Device
		key string
	}
	at := map[place]int{}
	for _, e := range slices.Concat(lists...) {
		if i, known := at[place{e.device, e.key}]; known && e.key != "" {
			e.write = max(e.write, edits[i].write)
			edits[i] = e
		} else {
			at[place{e.device, e.key}], edits = len(edits), append(edits, e)
		}
	}
	return edits
}

// remedy is edits that break no policy, in rounds that are safe.
type remedy struct {
	rounds [][]edit
	// found is the repair that the edits make, if any.
	found repair.Result
}

// withdrawals returns the edits that take patches away, or false if one of them cannot go now.
func (b *bench) withdrawals(patches []placed) ([]edit, bool) {
	edits := make([]edit, len(patches))
	for i, p := range patches {
		b.gate.mu.Lock()
		var u Update
		if p.device.editable() && !b.unwilling[p.device.node] {
			u = p.device.replacing(p.Ours[0], p.Own)
		}
		b.gate.mu.Unlock()
		if len(u.Changes) == 0 {
			return nil, false
		}
		edits[i] = edit{device: p.device, key: p.key, write: -1, changes: u.Changes}
	}
	return edits, true
}

// covering returns the edit that has a device hold an entry. It needs the lock.
func (d *Device) covering(e Entry, repair int64) (edit, error) {
	u := d.editor.Decode(network.Modify, e)
	if len(u.Changes) == 0 || u.Undecided != "" {
		return edit{}, cmp.Or(u.Invalid, errors.New(cmp.Or(u.Undecided, "the entry would match no packet")))
	}
	return edit{device: d, key: u.Key, write: -1, cover: e, repair: repair, changes: u.Changes}, nil
}

// search finds a repair of what changes make worse that keeps their purpose, and turns it into entries. Policies with
// the excused responses need none. With salvage, the edits repair what can be repaired even if there is an error.
func (b *bench) search(ctx context.Context, changes []network.Change, salvage bool, excused ...policy.Response) (repair.Result, []edit, error) {
	defer b.Undo()
	if err := b.Apply(settled(changes)...); err != nil {
		return repair.Result{}, nil, err
	}
	options := repair.Options{
		Solver: b.gate.options.Repairs.Solver, DestinationOnly: b.destinationOnly, Salvage: salvage,
		Tolerates: func(p *policy.Policy) bool { return slices.Contains(excused, b.responses[p.Name]) },
		Table: func(device network.Node) (network.Table, bool) {
			table, ok := b.tables[device]
			return table, ok
		},
	}
	for {
		found := repair.New(b.Verifier, options).Staged(ctx)
		edits, unable, err := b.entries(found.Changes)
		switch {
		case err != nil && !options.DestinationOnly:
			options.DestinationOnly = true
		case found.Verdict != repair.Possible:
			return found, edits, errors.New(found.Reason)
		case err != nil:
			if other, otherEdits, ok := b.searchWithout(ctx, options, unable); ok {
				return other, otherEdits, nil
			}
			return found, edits, err
		default:
			return found, edits, nil
		}
	}
}

// searchWithout looks for a whole repair of what is staged that leaves alone the devices that could not hold their part.
func (b *bench) searchWithout(ctx context.Context, options repair.Options, unable []network.Node) (repair.Result, []edit, bool) {
	options.Salvage = false
	options.Table = func(device network.Node) (network.Table, bool) {
		table, ok := b.tables[device]
		return table, ok && !slices.Contains(unable, device)
	}
	for range mendAttempts {
		found := repair.New(b.Verifier, options).Staged(ctx)
		if found.Verdict != repair.Possible {
			break
		}
		edits, more, err := b.entries(found.Changes)
		if err == nil {
			found.Minimal = false // those devices might have held another part
			return found, edits, true
		}
		unable = append(unable, more...)
	}
	return repair.Result{}, nil, false
}

// entries turns the changes of a repair into edits. It leaves out those that it cannot, and returns their devices
// and the first reason.
func (b *bench) entries(changes []network.Change) (edits []edit, unable []network.Node, failure error) {
	number := time.Now().UnixNano()
	for _, c := range changes {
		e, err := b.entry(c.Rule, number)
		if err == nil {
			edits = append(edits, e)
		} else if device := b.Topology().Table(c.Rule.Table).Device; !slices.Contains(unable, device) {
			unable = append(unable, device)
			failure = cmp.Or(failure, fmt.Errorf("%s cannot hold the repair: %w", b.Topology().Node(device).Name, err))
		}
	}
	return merged(edits), unable, failure
}

func (b *bench) entry(r network.Rule, repair int64) (edit, error) {
	g := b.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	d := g.devices[g.topology.Table(r.Table).Device]
	if d == nil {
		return edit{}, errors.New("it is not guarded")
	}
	if r.Action = d.rerouted(&r); !r.Match.Dst.IsValid() || !b.destinationOnly {
		r.Priority = max(r.Priority, 1) // no table with priorities takes less
	}
	e, err := d.encode(r)
	if err != nil {
		return edit{}, err
	}
	return d.covering(e, repair)
}

// arrange checks that edits break no policy, other than those with the excused responses, and orders them.
// Those of a write stay together.
func (b *bench) arrange(ctx context.Context, edits []edit, excused ...policy.Response) ([][]edit, error) {
	var changes []network.Change
	var owners, together []int
	for i, e := range edits {
		for _, c := range settled(e.changes) {
			unit := i
			if e.write >= 0 && !b.loose {
				unit = -1
			}
			changes, owners, together = append(changes, c), append(owners, i), append(together, unit)
		}
	}
	if harm := b.harm(changes, excused...); harm != "" {
		return nil, errors.New("the result would not be safe: " + harm)
	}
	// The search may have used up its time, and the order is found quickly or not at all.
	ctx, cancel := context.WithTimeout(ctx, b.gate.options.Repairs.Deadline)
	defer cancel()
	plan, err := order.Changes(ctx, b.Verifier, changes, order.Options{Granularity: order.ByRule, Together: together, TolerateNewFaults: true})
	if err != nil {
		return nil, err
	}
	if plan.Outcome != order.Planned {
		return nil, errors.New("the repair has no safe order: " + plan.Reason)
	}
	// What changes nothing in the model goes in the last round.
	rounds := make([][]edit, max(len(plan.Rounds), 1))
	place, writeAt := slices.Repeat([]int{len(rounds) - 1}, len(edits)), map[*Device]int{}
	for n, round := range plan.Rounds {
		for _, position := range round.Positions {
			i := owners[position]
			if place[i] = n; edits[i].write >= 0 {
				writeAt[edits[i].device] = n
			}
		}
	}
	for i, e := range edits {
		if n, placed := writeAt[e.device]; placed && e.write >= 0 && !b.loose {
			place[i] = n
		}
		rounds[place[i]] = append(rounds[place[i]], e)
	}
	return rounds, nil
}

// attributes returns what a log record says of the remedy.
func (b *bench) attributes(r remedy) []any {
	const maxListed = 16
	var entries []string
	edits := slices.DeleteFunc(slices.Concat(r.rounds...), func(e edit) bool { return e.write >= 0 && e.cover == nil })
	for _, e := range edits[:min(len(edits), maxListed)] {
		c, verb := e.changes[0], ""
		if c.Op == network.Delete {
			verb = "delete "
		}
		if c.Rule.Action != nil {
			entries = append(entries, e.device.name+": "+verb+b.Topology().DescribeRule(c.Rule))
		}
	}
	attributes := []any{"changes", len(edits), "entries", entries}
	if len(r.found.Edges) > 0 {
		attributes = append(attributes, "cost", r.found.Cost(), "minimal", r.found.Minimal)
	}
	return attributes
}
