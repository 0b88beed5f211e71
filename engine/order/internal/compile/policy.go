package compile

import (
	"context"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/internal/measure"
	"github.com/interlock-net/interlock/engine/internal/monitor"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order/internal/hazard"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// compiler makes the hazards of one view of an update.
type compiler struct {
	*Update
	topology *network.Topology
	state    *mixture
	scratch  *hazard.Scratch
	hazards  []hazard.Hazard
	probes   []*hazard.Probe
	// size guesses the places of the next trip.
	size int
}

// Hazards returns all that must not happen during the update, labelled by position among the verifier's policies.
// Some hazards stage changes in the verifier as they are used.
func (u *Update) Hazards(ctx context.Context, scratch *hazard.Scratch) ([]hazard.Hazard, error) {
	u.OnClasses(true)
	if err := u.Mix(); err != nil {
		return nil, err
	}
	u.OnClasses(false)
	c := &compiler{
		Update: u, topology: u.Verifier.Topology(), scratch: scratch, size: len(u.Units) + len(u.Units)/4,
		state: &mixture{State: u.Verifier.After(), settled: true},
	}
	err := c.policies(ctx)
	if err == nil && c.state.inFlux {
		// Other changes are under way. As in the verifier, nothing may get worse before or after they have drained.
		c.state = &mixture{State: u.Verifier.After()}
		err = c.policies(ctx)
	}
	for _, p := range c.probes {
		if err == nil && c.counts(p) {
			c.hazards = append(c.hazards, p)
		}
	}
	return c.hazards, err
}

func (c *compiler) policies(ctx context.Context) error {
	policies := c.Verifier.Policies()
	for i := range policies {
		pc := policyCompiler{compiler: c, Policy: &policies[i], label: i}
		if err := pc.compile(ctx); err != nil {
			return fmt.Errorf("policy %s: %w", pc.Name, err)
		}
	}
	return nil
}

// policyCompiler makes the hazards of one policy.
type policyCompiler struct {
	*compiler
	*policy.Policy
	label    int
	aspects  []monitor.Aspect
	monitors []*monitor.Monitor
	// distance belongs to the current target, and is nil until it is needed.
	distance []int
	// trips are those on which the verifier must be asked about the policy.
	trips []*trip
}

func (c *policyCompiler) compile(ctx context.Context) error {
	switch c.Kind {
	case policy.Custom:
		c.askVerifier()
		return nil
	case policy.LoopFree, policy.BlackHoleFree:
		return c.everywhere(ctx)
	case policy.Reach, policy.Constrain, policy.Exists:
		c.aspects = monitor.Aspects(c.Policy)
	default:
	}
	var target []network.Node
	var apart []packet.Match
	for _, a := range c.aspects {
		m := monitor.New(c.topology, a, func(n network.Node) int {
			if c.distance == nil {
				c.distance = measure.Distances(c.topology, c.state.PortUp, target)
			}
			return c.distance[n]
		})
		c.monitors = append(c.monitors, m)
		for _, test := range m.Tests() {
			// After a rewrite of some fields, a test depends on each of its other terms.
			for _, term := range test.AllTerms() {
				apart = append(apart, packet.Match{Terms: []packet.Term{term}})
			}
		}
	}
	for _, target = range c.Targets() {
		c.distance = nil
		if err := c.toward(ctx, target, apart); err != nil {
			return err
		}
	}
	if len(c.trips) > 0 {
		c.askVerifier()
	}
	return nil
}

func (c *policyCompiler) follow(g *flow.Graph, target []network.Node, starts ...*flow.Vertex) *trip {
	t := newTrip(g, starts, target, min(c.size, c.topology.Nodes()))
	c.size = len(t.places)
	return t
}

func (c *policyCompiler) everywhere(ctx context.Context) error {
	classes, err := c.classes([]packet.Match{c.Match}, nil)
	for _, class := range classes {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		g := flow.NewGraph(c.state, class.Packet)
		switch t := c.follow(g, nil, everyStart(g)...); {
		case !t.changes:
		case c.Kind == policy.LoopFree:
			c.add(t.loops(c.Match))
		default:
			c.add(t.holes())
		}
	}
	return err
}

// everyStart returns the vertices at which a packet starts at a device that is up, on any port.
func everyStart(g *flow.Graph) []*flow.Vertex {
	var starts []*flow.Vertex
	state := g.State()
	for n := range network.Node(state.Topology().Nodes()) {
		info := state.Topology().Node(n)
		if info.Host || !state.NodeUp(n) {
			continue
		}
		if starts = append(starts, g.Start(n, network.NoPort)); state.SeesArrival(n) {
			for _, in := range info.Ports {
				starts = append(starts, g.Start(n, in))
			}
		}
	}
	return starts
}

func (c *policyCompiler) toward(ctx context.Context, target []network.Node, apart []packet.Match) error {
	sources := slices.DeleteFunc(slices.Clone(c.From), func(n network.Node) bool { return slices.Contains(target, n) })
	batches, err := c.batches(ctx, sources, target, apart)
	for _, b := range batches {
		g := flow.NewGraph(c.state, b.packet)
		for _, source := range b.sources {
			if err := ctx.Err(); err != nil {
				return err
			}
			if t := c.follow(g, target, g.Start(source, network.NoPort)); t.changes {
				if err := c.trip(t); err != nil {
					return err
				}
			}
		}
	}
	return err
}

func (c *policyCompiler) trip(t *trip) error {
	if c.Kind == policy.Exists || c.Delivers != nil {
		c.trips = append(c.trips, t)
	}
	switch c.Kind {
	case policy.Isolate:
		c.add(t.everyPath(&mustNotArrive, false))
	case policy.Balance:
		c.measure(t, c.balanced)
	case policy.Reach:
		if c.Disjoint > 1 {
			c.measure(t, c.redundant)
		}
		return c.constraints(t, c.add(t.delivery()) && !t.copies)
	case policy.Constrain:
		return c.constraints(t, false)
	default:
	}
	return nil
}

// constraints adds the hazards of a trip's paths. If delivered, another hazard asks that every path arrives.
func (c *policyCompiler) constraints(t *trip, delivered bool) error {
	switch {
	case delivered:
	case c.LTL != nil && c.add(t.everyPath(&mustNotLoop, true)):
	default:
		c.add(t.everyPath(&mustBeKnown, false))
	}
	for i, a := range c.aspects {
		if a.Scope == monitor.Stray && delivered {
			continue
		}
		g, err := t.constrained(c.monitors[i], a.Scope, delivered)
		if err != nil {
			return err
		}
		if g != nil {
			c.add(g)
		}
	}
	return nil
}

// add adds the hazards of a graph, except where its faults are excused, and reports whether any start counts.
func (c *policyCompiler) add(g *hazard.Graph) bool {
	if slices.ContainsFunc(c.Excused, func(w hazard.Window) bool { return !g.Excuse(w) }) {
		return false
	}
	g.Policy = c.label
	c.hazards = g.Hazards(c.hazards, c.scratch)
	return true
}
