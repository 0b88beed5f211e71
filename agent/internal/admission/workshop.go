package admission

import (
	"context"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
)

// Repairs are the settings for repairs.
type Repairs struct {
	// Solver may be nil.
	Solver repair.Solver
	// Deadline bounds the search for one repair.
	Deadline time.Duration
}

// maxBacklog is how far the workshop's model may fall behind before making a new one is cheaper.
const maxBacklog = 1 << 16

// workshop is where repairs are worked out: on a second model, in which every approved change has drained,
// so that writes go on meanwhile. One repair at a time has its turn, from the search to the last step.
// Take that turn before any device's.
type workshop struct {
	turn chan struct{}
	// due asks for upkeep, and urgent for upkeep without a pause.
	due, urgent signal
	// verifier belongs to the turn.
	verifier *verify.Verifier

	// The gate's lock guards the rest. While current is set, backlog is what verifier lacks.
	current bool
	backlog []network.Change
	// watching is set while any change to a rule may call for upkeep.
	watching bool
	// recovered holds the elements that have come up, until upkeep has looked at what that broke.
	recovered map[Element]bool
}

// note takes changes that have been committed. It needs the lock.
func (w *workshop) note(changes []network.Change) {
	if w.current = w.current && len(w.backlog)+len(changes) <= maxBacklog; w.current {
		w.backlog = append(w.backlog, changes...)
	} else {
		w.backlog = nil
	}
	if len(changes) > 0 && changes[0].Op > network.Delete {
		w.urgent.raise()
		w.due.raise()
	} else if w.watching {
		w.due.raise()
	}
}

// renew has the workshop begin again from the gate's model. It needs the lock.
func (w *workshop) renew() {
	w.current, w.backlog = false, nil
	w.urgent.raise()
	w.due.raise()
}

// bench is one turn at the workshop.
type bench struct {
	gate *Gate
	*verify.Verifier
	responses map[string]policy.Response
	// tables holds the table to edit of each device that may be edited.
	tables          map[network.Node]network.Table
	destinationOnly bool
	// audit is what is wrong as of the last sync, once that has been asked.
	audit *verify.Report
	// loose is set if the updates of the source need not go in one batch.
	loose bool
	// unwilling holds the devices that have failed a step of this turn.
	unwilling map[network.Node]bool
}

// enter waits for the workshop's turn. Call sync before using the bench, and leave afterwards.
func (g *Gate) enter(ctx context.Context) (*bench, error) {
	select {
	case g.workshop.turn <- struct{}{}:
		return &bench{gate: g, unwilling: map[network.Node]bool{}}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (b *bench) leave() { <-b.gate.workshop.turn }

// sync brings the bench up to date with the gate.
func (b *bench) sync() (err error) {
	g, w := b.gate, &b.gate.workshop
	g.mu.Lock()
	g.catchUp()
	b.survey()
	backlog, current := w.backlog, w.current && w.verifier != nil && sameSize(w.verifier.Topology(), g.topology)
	var image snapshot
	if w.backlog, w.current = nil, true; !current {
		image = g.snapshot(slices.Collect(g.verifier.Rules()))
	}
	g.mu.Unlock()

	if current {
		err = w.verifier.Apply(settled(backlog)...)
		w.verifier.Commit()
	} else {
		image.rules = slices.DeleteFunc(image.rules, func(r network.Rule) bool { return r.Action.Verb == network.Absent })
		for i := range image.rules {
			image.rules[i].Former = nil
		}
		w.verifier, err = image.verifier()
	}
	if err != nil {
		w.verifier = nil
	}
	b.Verifier, b.audit = w.verifier, nil
	return err
}

// survey needs the lock.
func (b *bench) survey() {
	g := b.gate
	b.responses, b.tables, b.destinationOnly = map[string]policy.Response{}, map[network.Node]network.Table{}, false
	for name := range g.policies {
		b.responses[name] = g.response(verify.Finding{Policy: name})
	}
	for node, d := range g.devices {
		if !d.editable() || b.unwilling[node] {
			continue
		}
		if table, destinationOnly, ok := d.editor.Routing(); ok {
			b.tables[node], b.destinationOnly = table, b.destinationOnly || destinationOnly
		}
	}
}

func sameSize(a, b *network.Topology) bool {
	return a.Ports() == b.Ports() && a.Tables() == b.Tables() && a.Fields.Len() == b.Fields.Len()
}

// settled returns changes with the same outcome that leave no former action, and that fit whatever rules there are.
func settled(changes []network.Change) []network.Change {
	plain := make([]network.Change, 0, len(changes))
	for _, c := range changes {
		if c.Op > network.Delete {
			plain = append(plain, c)
			continue
		}
		gone := c.Op == network.Delete || c.Rule.Action.Verb == network.Absent
		if c.Op, c.Rule.Former = network.Put, nil; gone {
			c.Rule.Action = absent
			plain = append(plain, c)
			c.Op = network.Delete
		}
		plain = append(plain, c)
	}
	return plain
}

// judge returns what changes would make worse.
func (b *bench) judge(changes []network.Change) (verify.Report, error) {
	defer b.Undo()
	if err := b.Apply(settled(changes)...); err != nil {
		return verify.Report{}, err
	}
	return b.Check(), nil
}

// harm says on one line what changes would make worse, other than for policies with one of the responses. It is empty if nothing.
func (b *bench) harm(changes []network.Change, excused ...policy.Response) string {
	report, err := b.judge(changes)
	if err != nil {
		return err.Error()
	}
	for _, f := range slices.Concat(report.Violations, report.Undecided) {
		if !slices.Contains(excused, b.responses[f.Policy]) {
			return b.Summary(f)
		}
	}
	return ""
}

// suppose calls f while the changes are committed, and then takes them back. Nothing may be staged before or after f.
func (b *bench) suppose(changes []network.Change, f func()) error {
	back := b.inverse(changes)
	if err := b.Apply(settled(changes)...); err != nil {
		return err
	}
	b.Commit()
	f()
	defer b.Commit()
	return b.Apply(settled(back)...)
}

// inverse returns the changes that restore what some changes are about.
func (b *bench) inverse(changes []network.Change) []network.Change {
	back := make([]network.Change, len(changes))
	for i, c := range changes {
		switch c.Op {
		case network.PortUp:
			c.Op = network.PortDown
		case network.PortDown:
			c.Op = network.PortUp
		case network.DeviceUp:
			c.Op = network.DeviceDown
		case network.DeviceDown:
			c.Op = network.DeviceUp
		default:
			c.Op = network.Delete
			id := idOf(&c.Rule)
			for r := range b.Before().Overlapping(c.Rule.Table, c.Rule.Match) {
				if idOf(&r) == id {
					c.Op, c.Rule = network.Put, r
					break
				}
			}
		}
		back[i] = c
	}
	return back
}
