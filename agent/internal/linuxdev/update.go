package linuxdev

import (
	"context"
	"errors"
	"net/netip"

	"github.com/interlock-net/interlock/agent/internal/admission"
	"github.com/interlock-net/interlock/dataplane"
	"github.com/interlock-net/interlock/dataplane/linuxfib"
	"github.com/interlock-net/interlock/engine/network"
)

// Condition is what must be true of a prefix at the moment when its update is installed.
// It is the last byte of the update's wire form.
type Condition byte

// The conditions.
const (
	Always Condition = iota
	IfAbsent
	IfPresent
	ifLost
)

var errSuperseded = errors.New("the route has been changed meanwhile")

// Put returns the update that makes r our route for its prefix. Like all that return updates,
// it may be called only in [admission.Proposal.Translate].
func (d *Device) Put(r linuxfib.Route) admission.Update { return d.PutIf(r, Always) }

// PutIf is Put with a condition.
func (d *Device) PutIf(r linuxfib.Route, c Condition) admission.Update {
	m := d.options.Model
	u, err := m.Put(r)
	if err != nil {
		return admission.Update{Invalid: err}
	}
	u.Wire = append(u.Wire, byte(c))
	return admission.Update{Update: u, Key: keyOf(r.Prefix), Undecided: m.Hidden(r.Prefix), ReadBack: !m.Certain(r)}
}

// Delete returns the update that removes our route for a prefix. It fails with [ErrMissing] if there is none.
func (d *Device) Delete(prefix netip.Prefix) admission.Update {
	u, err := d.options.Model.Delete(prefix)
	if err != nil {
		return admission.Update{Invalid: err}
	}
	u.Wire = append(u.Wire, byte(IfPresent))
	return admission.Update{Update: u, Key: keyOf(prefix), Undecided: d.options.Model.Hidden(prefix)}
}

// Change returns the update for a change of a rule that matches a destination alone.
func (d *Device) Change(c network.Change) admission.Update {
	if c.Op == network.Delete {
		c.Rule.Action = nil
	}
	r, err := d.options.Model.Route(c.Rule)
	switch {
	case err != nil:
		return admission.Update{Invalid: err}
	case c.Op == network.Delete:
		return d.Delete(r.Prefix)
	}
	return d.Put(r)
}

func keyOf(p netip.Prefix) string {
	key, _ := p.AppendBinary(make([]byte, 0, 17)) // it cannot fail
	return string(key)
}

// Install sends the kernel the updates whose conditions hold, and remembers those that it takes.
func (d *Device) Install(ctx context.Context, batch dataplane.Batch) (failures []error, err error) {
	type asked struct {
		linuxfib.Route
		index   int
		deleted bool
	}
	fail := func(index int, err error) {
		if failures == nil {
			failures = make([]error, len(batch))
		}
		failures[index] = err
	}
	sent, routes := make(dataplane.Batch, 0, len(batch)), make([]asked, 0, len(batch))
	d.mu.Lock()
	for i, u := range batch {
		if len(u.Wire) == 0 { // an invalid update, which the mode "observe" lets through
			fail(i, errors.New("the update cannot be made into a route"))
			continue
		}
		last := len(u.Wire) - 1
		r, deleted, err := linuxfib.Asked(u.Wire[:last])
		if err == nil {
			err = d.meets(r.Prefix, Condition(u.Wire[last]))
		}
		if err != nil {
			fail(i, err)
			continue
		}
		sent, routes = append(sent, dataplane.Update{Wire: u.Wire[:last]}), append(routes, asked{r, i, deleted})
	}
	d.mu.Unlock()

	refusals, err := d.fib.Install(ctx, sent)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for i, r := range routes {
		if refusals != nil && refusals[i] != nil {
			fail(r.index, refusals[i])
			continue
		}
		if delete(d.lost, r.Prefix); r.deleted {
			delete(d.intent, r.Prefix)
		} else {
			d.intent[r.Prefix] = r.NextHops
		}
	}
	return failures, nil
}

func (d *Device) meets(prefix netip.Prefix, c Condition) error {
	if c == Always {
		return nil
	}
	switch _, present := d.intent[prefix]; {
	case c == IfAbsent && present:
		return ErrExists
	case c == IfPresent && !present:
		return ErrMissing
	case c == ifLost && !d.lost[prefix]:
		return errSuperseded
	}
	return nil
}
