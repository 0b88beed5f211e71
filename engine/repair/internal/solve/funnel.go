package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// funnel removes the branches after which a source's packets can no longer get to their next waypoint, and reports
// whether there were any. Where ECMP spreads packets widely, that takes far fewer edges than cutting path by path.
func (s *solver) funnel(c model.Config, goal *model.Goal, source model.Vertex) bool {
	var stray []model.Edge
	from := []model.Vertex{source}
	for stage, waypoint := range goal.Waypoints {
		there := func(v model.Vertex) bool { return goal.Advance(stage, &s.Places[v]) > stage }
		reached := s.Reached(c, from, waypoint)
		leads := s.leading(c, reached, goal.Target, there)
		if slices.ContainsFunc(from, func(v model.Vertex) bool { return !leads[v] }) {
			break
		}
		for _, v := range reached {
			for e := range c.Used(s.SiteOf(v)) {
				if to := s.Head(v, e); leads[v] && !there(v) && !c.Locked[e] && !s.sent[e] && to >= 0 && !leads[to] {
					stray = append(stray, e)
				}
			}
		}
		from = slices.DeleteFunc(reached, func(v model.Vertex) bool { return !there(v) })
	}
	return flipAll(c, stray)
}

// leading marks those of some places from which a path gets to one that there accepts, before it enters the target.
func (s *solver) leading(c model.Config, places []model.Vertex, target model.Nodes, there func(model.Vertex) bool) []bool {
	leads := make([]bool, len(s.Places))
	feeders := map[model.Vertex][]model.Vertex{}
	var queue []model.Vertex
	for _, v := range places {
		if there(v) {
			leads[v], queue = true, append(queue, v)
		} else if !s.Enters(v, target) {
			for e := range c.Used(s.SiteOf(v)) {
				to := s.Head(v, e)
				feeders[to] = append(feeders[to], v)
			}
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		for _, v := range feeders[queue[0]] {
			if !leads[v] {
				leads[v], queue = true, append(queue, v)
			}
		}
	}
	return leads
}

// byFunnels offers the greedy repair that funnels packets to their waypoints, if there are any.
func (s *solver) byFunnels() {
	if !slices.ContainsFunc(s.Goals, func(g model.Goal) bool { return g.Kind == model.Via }) {
		return
	}
	c := s.Start.Clone()
	if s.mendAll(c, func(c model.Config, fault *model.Fault) bool {
		return fault.Goal != nil && fault.Goal.Kind == model.Via && s.funnel(c, fault.Goal, fault.Source) || s.mend(c, fault)
	}) {
		s.offer(c.On)
	}
}
