package admission

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
)

// Idea is a change that a source thinks of making.
type Idea struct {
	Device string
	// Translate, which is called as [Proposal.Translate] is, returns the update. If it is nil, the change is Route.
	Translate func() Update
	Route     Route
}

// Route sends a prefix to any one of some ports, by their names, or drops it if there are none.
type Route struct {
	Prefix netip.Prefix
	Ports  []string
	Delete bool
}

// Advice is what would come of some ideas.
type Advice struct {
	Verdict  verify.Verdict
	Findings []Finding
	// Repair is set if the verdict is [verify.Violated]. Its changes are in Steps, and its edges in Edges.
	Repair *repair.Result
	Edges  []Edge
	// Steps make the changes and their repair.
	Steps []Step
}

// Edge is a [repair.Edge] with its names spelt out.
type Edge struct {
	Added bool
	// To is the node that Port leads to, if any.
	From, Port, To string
	In, Packets    []string
}

// Step is an update for a source to send. Those of one round, which counts from 1, may go in any order.
type Step struct {
	Device string
	Round  int
	// Idea is the place of the idea that the step carries out as it is, or negative.
	Idea int
	Rule string
	// Route is nil unless it tells what the step does.
	Route *Route
	Wire  []byte
}

// IdeaError says that an idea is malformed, or that its device would fail it.
type IdeaError struct {
	Index int
	Err   error
}

func (e *IdeaError) Error() string { return fmt.Sprintf("change %d: %v", e.Index, e.Err) }

func (e *IdeaError) Unwrap() error { return e.Err }

// Check judges ideas together, as if they and all that has been approved had drained, and searches for a repair
// whatever the policies' responses are. It changes nothing.
func (g *Gate) Check(ctx context.Context, ideas []Idea) (Advice, error) {
	b, err := g.enter(ctx)
	if err != nil {
		return Advice{}, err
	}
	defer b.leave()
	b.loose = true
	written, updates, undecided, err := g.consider(ideas)
	if err == nil {
		err = b.sync()
	}
	if err != nil {
		return Advice{}, err
	}
	if err := b.Apply(settled(changesOf(written))...); err != nil {
		return Advice{}, err
	}
	report := b.Check()
	report.Undecided = append(undecided, report.Undecided...)
	advice := Advice{Verdict: report.Verdict()}
	for _, f := range slices.Concat(report.Violations, report.Undecided) {
		if f.Policy == "" {
			advice.Findings = append(advice.Findings, Finding{Finding: f, Summary: "undecided: " + f.Reason})
		} else {
			advice.Findings = append(advice.Findings, describe(b.Verifier, f))
		}
	}
	b.Undo()
	if advice.Verdict != verify.Violated {
		return advice, nil
	}

	searching, cancel := context.WithTimeout(ctx, g.options.Repairs.Deadline)
	defer cancel()
	found, edits, err := b.search(searching, changesOf(written), false)
	var rounds [][]edit
	if err == nil && len(undecided) > 0 {
		err = errors.New("the result cannot be verified: " + undecided[0].Reason)
	}
	if err == nil {
		rounds, err = b.arrange(ctx, merged(written, edits))
	}
	if advice.Repair = &found; err == nil {
		advice.Edges, advice.Steps = b.edges(found.Edges), g.steps(rounds, updates)
	} else if found.Verdict != repair.Impossible {
		found = repair.Result{Reason: err.Error()}
	}
	return advice, ctx.Err()
}

// consider translates ideas. Each gives an edit and an update, and a finding if its meaning is not known.
func (g *Gate) consider(ideas []Idea) (edits []edit, updates []Update, undecided []verify.Finding, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	seen := map[[2]string]bool{}
	for i, idea := range ideas {
		if idea.Translate == nil {
			g.yield() // encoding a route searches the device's table
		}
		node, found := g.topology.FindNode(idea.Device)
		d := g.devices[node]
		if !found || d == nil || d.editor == nil {
			return nil, nil, nil, &IdeaError{i, fmt.Errorf("no device named %q is guarded", idea.Device)}
		}
		u := d.meaning(idea)
		if place := [2]string{d.name, u.Key}; u.Key != "" && seen[place] {
			u.Invalid = errors.New("an earlier change is about the same entry")
		} else if seen[place] = true; u.Invalid == nil && len(u.Changes) > 0 && d.unknown() == "" {
			u.Invalid = d.foresee(&u)
		}
		if u.Invalid != nil {
			return nil, nil, nil, &IdeaError{i, u.Invalid}
		}
		if why := cmp.Or(d.unknown(), u.Undecided); why != "" {
			undecided = append(undecided, verify.Finding{Kind: verify.Unknown, Reason: why})
		}
		edits, updates = append(edits, edit{device: d, key: u.Key, write: i, changes: u.Changes}), append(updates, u)
	}
	return edits, updates, undecided, nil
}

// foresee returns the error with which the device, as its source knows it, would fail an update.
func (d *Device) foresee(u *Update) error {
	op, _, _ := d.editor.Asked(u)
	if own, covers := d.Beneath(u.Key); covers && misfit(op, own) != nil || !covers && !d.ledger.expects(&u.Changes[0]) {
		return foregone(op)
	}
	return nil
}

// own returns what the source has written in the place that an update is about.
func (d *Device) own(u *Update) Entry {
	if own, covers := d.Beneath(u.Key); covers {
		return own
	}
	return d.held(u)
}

func (d *Device) meaning(idea Idea) Update {
	if idea.Translate != nil {
		return idea.Translate()
	}
	table, _, ok := d.editor.Routing()
	if !ok {
		return Update{Undecided: d.name + " has no table that is known to hold routes"}
	}
	r, action := idea.Route, &network.Action{Verb: network.Drop}
	var ports []network.Port
	for _, name := range r.Ports {
		port, found := d.gate.topology.FindPort(d.node, name)
		if !found {
			return Update{Invalid: fmt.Errorf("%s has no port %q", d.name, name)}
		}
		ports = append(ports, port)
		action = network.Forward(ports...)
	}
	e, err := d.encode(network.Rule{Table: table, Priority: int32(max(r.Prefix.Bits(), 1)), Match: packet.Match{Dst: r.Prefix}, Action: action})
	if err != nil {
		return Update{Invalid: err}
	}
	place := d.editor.Decode(network.Delete, e)
	if r.Delete {
		return place
	}
	return d.replacing(d.own(&place), e)
}

func (b *bench) edges(edges []repair.Edge) []Edge {
	t, named := b.Topology(), make([]Edge, len(edges))
	for i, e := range edges {
		n := Edge{Added: e.Added, From: t.Node(e.From).Name}
		if e.Port != network.NoPort {
			n.Port = t.Port(e.Port).Name
			if peers := t.Port(e.Port).Peers; len(peers) == 1 {
				n.To = t.Node(t.Port(peers[0]).Node).Name
			}
		}
		for _, in := range e.In {
			n.In = append(n.In, t.Port(in).Name)
		}
		for _, m := range e.Packets {
			n.Packets = append(n.Packets, t.Fields.FormatMatch(m))
		}
		named[i] = n
	}
	return named
}

// steps returns the updates of some rounds as their source must send them, which knows nothing of the overlay.
func (g *Gate) steps(rounds [][]edit, asked []Update) (steps []Step) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for n, round := range rounds {
		for _, e := range round {
			g.breathe(len(steps))
			d, step := e.device, Step{Device: e.device.name, Round: n + 1, Idea: -1}
			var u Update
			if e.cover == nil {
				u, step.Idea = asked[e.write], e.write
			} else {
				u = d.replacing(d.own(new(d.editor.Decode(network.Delete, e.cover))), e.cover)
			}
			if step.Wire = u.Wire; len(u.Changes) > 0 {
				op, _, _ := d.editor.Asked(&u)
				step.Rule, step.Route = g.topology.DescribeRule(u.Changes[0].Rule), g.route(u.Changes[0].Rule, op == network.Delete)
			}
			steps = append(steps, step)
		}
	}
	return steps
}

// route returns nil for a rule that matches or does more than a route can.
func (g *Gate) route(r network.Rule, deleted bool) *Route {
	if !r.Match.Dst.IsValid() || len(r.Match.Terms)+len(r.In) > 0 || int(r.Priority) != r.Match.Dst.Bits() {
		return nil
	}
	route := &Route{Prefix: r.Match.Dst, Delete: deleted}
	if deleted || r.Action.Verb == network.Drop {
		return route
	}
	branches := []*network.Action{r.Action}
	if r.Action.Verb == network.Any {
		branches = r.Action.Branches
	}
	for _, a := range branches {
		if a.Verb != network.Output || a.Weight != branches[0].Weight {
			return nil
		}
		route.Ports = append(route.Ports, g.topology.Port(a.Port).Name)
	}
	return route
}
