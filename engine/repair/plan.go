package repair

import (
	"context"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
	"github.com/interlock-net/interlock/engine/repair/internal/solve"
	"github.com/interlock-net/interlock/engine/repair/internal/space"
)

// plan is the repair of one class.
type plan struct {
	*task
	solve.Outcome
	orders []extract.Order
	// narrowed, unless empty, holds the source addresses to which the repair is limited.
	narrowed []packet.Match
	polished bool
	// unsure is set if a coarser repair may exist and was not found.
	unsure bool
}

// outcome is the plans for some classes or, in Result, why one of them has none.
type outcome struct {
	Result
	plans []*plan
}

func found(plans ...*plan) outcome { return outcome{Result{Verdict: Possible}, plans} }

func undecided(reason string) outcome { return outcome{Result: Result{Reason: reason}} }

// add joins the outcome of more classes. A proof that one has no repair outranks doubt about another.
func (o *outcome) add(more outcome) {
	if o.plans = append(o.plans, more.plans...); more.Verdict == Impossible || more.Verdict == Undecided && o.Verdict == Possible {
		o.Result = more.Result
	}
}

func (o *outcome) cost() int {
	cost := 0
	for _, p := range o.plans {
		cost += len(p.Flips(p.On))
	}
	return cost
}

// plan repairs a class in the coarsest way that works: as a whole, in parts that policies tell apart, by port of
// arrival, and last with copies.
func (s *session) plan(sc scope) outcome {
	if s.ctx.Err() != nil {
		return undecided(outOfTime)
	}
	t := s.task(sc, byDevice)
	if len(t.broken) == 0 {
		return found(&plan{task: t, Outcome: solve.Outcome{On: t.Start.On, Proven: true}})
	}
	var narrow []packet.Match
	for _, a := range t.broken {
		narrow = union(narrow, a.narrow)
	}
	if len(narrow) > 0 {
		return s.wholeOrParts(t, narrow)
	}
	p := s.solve(t)
	if p.On != nil && s.spare(p) {
		return found(p)
	}
	if p.On == nil {
		if o, hopeless := s.hopeless(t); hopeless {
			return o
		}
	}
	o := s.finer(p)
	for _, q := range o.plans {
		q.unsure = q.unsure || p.On == nil && !p.Proven && len(q.orders) > 0
	}
	if p.On == nil {
		return o
	}
	// The cheapest repair lets barred hosts through, and one that does not may still beat the finer one.
	t.keep(model.Isolate, nil, t.barred)
	t.SortGoals()
	if p = s.solve(t); p.On != nil {
		if s.polish(p, 0); o.Verdict != Possible || len(p.Flips(p.On)) <= o.cost() {
			return found(p)
		}
	}
	for _, q := range o.plans {
		q.unsure = q.unsure || !p.Proven
	}
	return o
}

// wholeOrParts repairs only the packets in question, unless all the class is at fault and one repair serves for less.
func (s *session) wholeOrParts(t *task, narrow []packet.Match) outcome {
	parts := s.planParts(t.scope, narrow)
	if parts.Verdict != Possible || !t.onlyDelivery || !slices.ContainsFunc(t.broken, func(a ask) bool { return len(a.narrow) == 0 }) {
		return parts
	}
	p := s.solve(t)
	if p.On == nil || len(p.Flips(p.On)) > parts.cost() || !s.spare(p) {
		return parts
	}
	// No host may be handed addresses that are not its own.
	if slices.ContainsFunc(narrow, func(m packet.Match) bool { return t.scope.straddles(packet.Match{Dst: m.Dst}) }) &&
		slices.ContainsFunc(p.Flips(p.On), func(e model.Edge) bool { return p.On[e] && t.Arrives(t.Links[e].To, nil) }) {
		return parts
	}
	return found(p)
}

func (s *session) planParts(sc scope, by []packet.Match) outcome {
	scopes, err := s.split(sc, by)
	if err != nil {
		return undecided(err.Error())
	}
	whole := found()
	for _, part := range scopes {
		if whole.add(s.plan(part)); whole.Verdict == Impossible && !s.salvaging {
			break
		}
	}
	return whole
}

func (s *session) finer(p *plan) outcome {
	var by []packet.Match
	for _, a := range p.asks {
		by = union(by, a.narrow)
	}
	if len(by) == 0 && !s.options.DestinationOnly {
		by = slices.DeleteFunc(s.sourceMatches(p.task, func(model.Vertex) bool { return true }), func(m packet.Match) bool {
			return listed(p.scope.apart, m)
		})
	}
	if len(by) > 0 {
		return s.planParts(p.scope, by)
	}
	if s.options.DestinationOnly {
		return s.conflict(p)
	}
	if p = s.solve(s.task(p.scope, byPort)); p.On != nil {
		return found(p)
	}
	if p.multicast() {
		if copied := s.solve(s.task(p.scope, byCopies)); copied.On != nil {
			copied.unsure = !p.Proven
			return found(copied)
		}
	}
	return s.conflict(p)
}

// impatience shortens the search when a write is waiting.
const impatience = 7

func (s *session) solveOptions() solve.Options {
	o := s.methods
	o.Cache = &s.cache
	if s.staged {
		o.Rivals += impatience
	}
	if solver := s.options.Solver; solver != nil {
		o.Solver = func(ctx context.Context, program []byte) (map[string]float64, bool, error) {
			solution, err := solver.Solve(ctx, program)
			return solution.Values, solution.Proven, err
		}
	}
	return o
}

func (s *session) solve(t *task) *plan {
	o := s.solveOptions()
	o.Hasty = true
	return t.plan(solve.Solve(s.ctx, t.Problem, o))
}

func (t *task) plan(solved solve.Outcome) *plan {
	p := &plan{task: t, Outcome: solved}
	if p.On != nil {
		weights, _ := model.NewJudge(t.Problem).Weigh(model.Config{On: p.On, Locked: t.Start.Locked}, true)
		p.orders = t.graph.Orders(p.On, weights)
	}
	return p
}

// polish spends what time is left on a cheaper repair, or on the proof that there is none.
func (s *session) polish(p *plan, rivals int) {
	o := s.solveOptions()
	o.Rivals += rivals
	better := p.plan(solve.Solve(s.ctx, p.Problem, o))
	if better.On != nil && len(p.Flips(better.On)) <= len(p.Flips(p.On)) && s.spare(better) {
		better.unsure = p.unsure
		*p = *better
	}
	p.polished = true
}

// doubt returns why a plan, as one of so many, is not known to be the cheapest.
func (p *plan) doubt(plans int) string {
	switch cost := len(p.Flips(p.On)); {
	case p.scope.loose || plans > 1 && p.entangled():
		return oneByOne
	case cost == 0 || p.Proven && !p.unsure,
		cost == 1 && !slices.ContainsFunc(p.Goals, func(g model.Goal) bool { return g.Kind == model.Balance }):
		return ""
	case p.Trouble != nil:
		return p.Trouble.Error()
	case p.Inexact:
		return "the network or a policy has parts that the search for a cheaper repair does not model"
	}
	return "the search for a cheaper repair ended before it was complete"
}

// entangled reports whether a plan may act on the packets of other classes.
func (p *plan) entangled() bool { return len(p.graph.Rewritten) > 0 || p.scope.loose }

// touches reports whether two plans give orders about the same packets.
func (p *plan) touches(other *plan) bool {
	for _, mine := range p.orders {
		for _, theirs := range other.orders {
			if slices.ContainsFunc(mine.Matches, func(m packet.Match) bool { return space.AnyOverlap(theirs.Matches, m) }) {
				return true
			}
		}
	}
	return false
}

// mirrors reports whether two plans make one repair in one graph, for packets of different families.
// Then the network treats the two classes alike, and they count as one.
func (p *plan) mirrors(other *plan) bool {
	return p.scope.Packet.Family() != other.scope.Packet.Family() && slices.Equal(p.On, other.On) &&
		slices.Equal(p.Start.On, other.Start.On) && slices.Equal(p.Places, other.Places) &&
		slices.EqualFunc(p.Links, other.Links, func(a, b model.Link) bool { return a.Site == b.Site && a.To == b.To && a.Port == b.Port })
}

func (p *plan) edges() []Edge {
	var edges []Edge
	for _, e := range p.Flips(p.On) {
		from, in, packets := p.graph.Locate(e)
		edges = append(edges, Edge{Added: p.On[e], From: from, Port: network.Port(p.Links[e].Port), In: in, Packets: p.narrow(packets)})
	}
	return edges
}
