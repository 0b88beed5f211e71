package repair

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair/internal/extract"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
	"github.com/interlock-net/interlock/engine/repair/internal/solve"
)

// freedom is how finely a repair may steer a class.
type freedom uint8

const (
	byDevice freedom = iota
	byPort
	byCopies
)

// task is the repair of one class as a problem on its graph.
type task struct {
	*model.Problem
	scope scope
	graph *extract.Graph
	asks  []ask
	// broken lists the asks that the class misses.
	broken []ask
	// failing marks the places from which it does.
	failing []bool
	// onlyDelivery is set if all that is missed is that packets arrive, and for lack of that, loop or get lost.
	onlyDelivery bool
	// barred holds the hosts that no policy is about and whose packets are dropped on purpose.
	barred []model.Vertex
}

func (s *session) task(sc scope, f freedom) *task {
	t := &task{scope: sc, asks: s.asks(&sc), onlyDelivery: true}
	spec := extract.Spec{
		After: s.verifier.After(), Class: sc.Class, Matches: sc.ruled, Table: s.options.Table, Welcome: s.welcome(t.asks),
		Plain: s.options.DestinationOnly, PerPort: f >= byPort, Copying: f == byCopies,
	}
	if len(sc.ruled) == 0 {
		spec.Table = func(network.Node) (network.Table, bool) { return 0, false }
	}
	if s.staged {
		spec.Before = s.verifier.Before()
	}
	t.graph = extract.New(spec)
	t.Problem = &model.Problem{Graph: t.graph.Graph, Start: t.graph.Start, Inexact: t.graph.Inexact}
	t.failing = make([]bool, len(t.Places))
	now := model.NewJudge(t.Problem)
	for _, a := range t.asks {
		broken := false
		for _, goal := range s.goals(a, t.graph) {
			failing := now.Failing(t.Start, &goal)
			if excused := s.excused(t.graph, goal, failing); len(excused) > 0 {
				goal.Sources, failing = except(goal.Sources, excused), except(failing, excused)
			}
			if s.salvaging {
				stranded := solve.Stranded(s.ctx, t.Problem, goal, failing)
				goal.Sources, failing = except(goal.Sources, stranded), except(failing, stranded)
			}
			for _, v := range failing {
				t.failing[v], broken = true, true
			}
			t.onlyDelivery = t.onlyDelivery && (len(failing) == 0 || goal.Kind == model.Deliver || goal.Kind >= model.Acyclic)
			if len(goal.Sources) > 0 {
				t.Goals = append(t.Goals, goal)
				t.feedPool(now, goal, failing)
			}
		}
		if broken || s.vetoed(t, a) {
			t.broken = append(t.broken, a)
		}
	}
	if len(t.broken) > 0 {
		s.protect(t, now, spec.Welcome)
		if f != byDevice || s.options.DestinationOnly {
			t.keep(model.Isolate, nil, t.barred)
		}
		s.forbid(t)
	}
	t.SortGoals()
	return t
}

// negligible is the most traffic that the shares of a pool of hosts may leave unaccounted for.
const negligible = 0.05

// feedPool adds what follows from shares that give all the traffic to hosts: that every branch gets to one of them.
// That is far easier to repair towards than the shares themselves.
func (t *task) feedPool(now *model.Judge, balance model.Goal, failing []model.Vertex) {
	delivery, rest := model.Goal{Kind: model.Deliver, Policy: balance.Policy, Sources: balance.Sources}, 1.0
	for _, share := range balance.Shares {
		if share.Fraction > balance.Tolerance && t.Places[share.Node].Role == model.Sender {
			delivery.Target, rest = append(delivery.Target, share.Node), rest-share.Fraction+balance.Tolerance
		}
	}
	if rest > negligible || slices.ContainsFunc(t.Sites, func(s model.Site) bool { return s.Copies }) {
		return
	}
	slices.Sort(delivery.Target)
	straying := now.Failing(t.Start, &delivery)
	delivery.Sources = except(delivery.Sources, slices.DeleteFunc(straying, func(v model.Vertex) bool { return slices.Contains(failing, v) }))
	t.Goals = append(t.Goals, delivery)
}

// excused returns the failing sources that a repair need not serve: all if the policy is tolerated, and otherwise
// those that failed before the staged changes.
func (s *session) excused(g *extract.Graph, goal model.Goal, failing []model.Vertex) []model.Vertex {
	if len(failing) == 0 || s.tolerates(goal.Policy) {
		return failing
	}
	if g.Previous == nil {
		return nil
	}
	goal.Sources = failing
	return model.NewJudge(&model.Problem{Graph: g.Previous.Graph}).Failing(g.Previous.Start, &goal)
}

// except returns all but some of the vertices, which come in the same order.
func except(all, some []model.Vertex) []model.Vertex {
	rest := make([]model.Vertex, 0, len(all)-len(some))
	for _, v := range all {
		if len(some) > 0 && some[0] == v {
			some = some[1:]
		} else {
			rest = append(rest, v)
		}
	}
	return rest
}

func (t *task) keep(kind model.Kind, target model.Nodes, sources []model.Vertex) {
	if len(sources) > 0 {
		t.Goals = append(t.Goals, model.Goal{Kind: kind, Policy: model.Bystanders, Target: target, Sources: sources})
	}
}

// protect keeps the fate of the packets that are not at fault: what is delivered stays so, and no new loop is made.
func (s *session) protect(t *task, now *model.Judge, welcome model.Nodes) {
	meeting := func(kind model.Kind, target model.Nodes, sources []model.Vertex) []model.Vertex {
		return except(sources, now.Failing(t.Start, &model.Goal{Kind: kind, Target: target, Sources: sources}))
	}
	others := s.bystanders(t, welcome)
	if slices.ContainsFunc(t.Goals, func(g model.Goal) bool { return g.Kind == model.Acyclic }) {
		others = meeting(model.Acyclic, nil, others)
	}
	t.keep(model.Acyclic, nil, meeting(model.Acyclic, nil, t.graph.Origins))
	// Packets with a destination of their own may be moved between the hosts that are meant to get them.
	if !t.scope.cover.IsValid() {
		welcome = nil
	}
	hosts := slices.DeleteFunc(slices.Clone(welcome), func(n int32) bool { return t.Places[n].Role != model.Sender })
	for _, host := range t.graph.Receivers {
		delivered := meeting(model.Deliver, model.Nodes{host}, others)
		others = except(others, delivered)
		target := append(slices.Clone(hosts), host)
		slices.Sort(target)
		senders, _ := slices.BinarySearch(delivered, model.Vertex(t.Nodes))
		t.keep(model.Deliver, slices.Compact(target), delivered[:senders])
		t.keep(model.Deliver, model.Nodes{host}, delivered[senders:])
	}
	t.keep(model.Deliver, nil, meeting(model.Deliver, nil, others))
	for _, kind := range []model.Kind{model.Isolate, model.Acyclic, model.Whole} {
		others = meeting(kind, nil, others)
	}
	t.barred = slices.DeleteFunc(others, func(v model.Vertex) bool {
		site := t.SiteOf(v)
		return t.Places[v].Role != model.Sender || site.First == site.End ||
			slices.ContainsFunc(t.Links[site.First:site.End], func(l model.Link) bool { return t.IsHole(t.Start, l.To) })
	})
}

// bystanders returns the hosts, and the places of rewritten packets, that are not at fault and that no policy looks after.
func (s *session) bystanders(t *task, welcome model.Nodes) []model.Vertex {
	concerned := slices.Clone(t.failing)
	for _, goal := range t.Goals {
		for _, v := range goal.Sources {
			concerned[v] = concerned[v] || goal.Kind == model.Deliver
		}
	}
	for _, v := range s.vetoes {
		if len(v.path.Hops) > 0 && t.scope.Contains(v.packet) {
			concerned[v.path.Hops[0].Node] = true
		}
	}
	sends := s.sender(&t.scope, []packet.Match{{}})
	var others []model.Vertex
	for n := range network.Node(t.Nodes) {
		if t.Places[n].Role == model.Sender && !concerned[n] && !welcome.Has(int32(n)) && !t.graph.Owns(n) && sends(n) {
			others = append(others, model.Vertex(n))
		}
	}
	return append(others, t.graph.Rewritten...)
}

// only returns the problem with the goals of some policies.
func (t *task) only(policies []int) *model.Problem {
	p := *t.Problem
	p.Goals = slices.DeleteFunc(slices.Clone(p.Goals), func(g model.Goal) bool { return !slices.Contains(policies, g.Policy) })
	return &p
}

// multicast reports whether some packet must arrive at two targets.
func (t *task) multicast() bool {
	for i, a := range t.Goals {
		for _, b := range t.Goals[:i] {
			if a.Kind == model.Deliver && b.Kind == model.Deliver && a.Target != nil && b.Target != nil && !slices.ContainsFunc(a.Target, b.Target.Has) &&
				slices.ContainsFunc(a.Sources, func(v model.Vertex) bool { return slices.Contains(b.Sources, v) }) {
				return true
			}
		}
	}
	return false
}
