package repair

import (
	"fmt"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/repair/internal/model"
	"github.com/interlock-net/interlock/engine/repair/internal/solve"
)

const outOfTime = "the time ran out before a repair was found"

// hopeless looks for policies that the links cannot serve however finely the class is steered. Only those about
// all of the class take part, since the others may be about different packets.
func (s *session) hopeless(t *task) (outcome, bool) {
	var core []int
	for _, a := range t.asks {
		core = append(core, a.policy)
	}
	core = slices.DeleteFunc(slices.Compact(core), func(policy int) bool {
		return slices.ContainsFunc(t.asks, func(a ask) bool { return a.policy == policy && len(a.narrow) > 0 })
	})
	hopeless := func(policies []int) bool { return solve.Hopeless(s.ctx, t.only(policies)) }
	if t.graph.Unknown || t.scope.loose || !hopeless(core) {
		return outcome{}, false
	}
	return s.impossible(t, shrink(core, hopeless), false), true
}

// shrink leaves out of a set of policies in conflict each that the conflict does not need.
// A policy that cannot hold even alone is the plainest explanation.
func shrink(core []int, conflict func([]int) bool) []int {
	for i := 0; i < len(core) && len(core) > 1; i++ {
		if conflict(core[i : i+1]) {
			return core[i : i+1]
		}
	}
	for _, candidate := range slices.Clone(core) {
		if rest := slices.DeleteFunc(slices.Clone(core), func(policy int) bool { return policy == candidate }); conflict(rest) {
			core = rest
		}
	}
	return core
}

// conflict explains a class for which no repair was found. With proof, it names policies that cannot all hold,
// from which none can be left out as far as it could tell.
func (s *session) conflict(p *plan) outcome {
	switch {
	case s.ctx.Err() != nil && !p.Proven:
		return undecided(outOfTime)
	case p.Trouble != nil && !p.Proven:
		return undecided(fmt.Sprintf("no repair was found for %s: %v", s.describe(p.task), p.Trouble))
	case !p.Proven && !p.Inexact && s.options.Solver == nil:
		return undecided(fmt.Sprintf("no repair was found for %s, and there is no solver to settle it", s.describe(p.task)))
	case !p.Proven || p.entangled():
		return undecided(fmt.Sprintf("no repair was found for %s, though one may exist", s.describe(p.task)))
	}
	var core []int
	for _, goal := range p.Goals {
		if !slices.Contains(core, goal.Policy) {
			core = append(core, goal.Policy)
		}
	}
	slices.Sort(core)
	o := s.solveOptions()
	o.AnyRepair, o.Rivals = true, o.Rivals+4*len(core)
	core = shrink(core, func(policies []int) bool {
		solved := solve.Solve(s.ctx, p.only(policies), o)
		return solved.On == nil && solved.Proven
	})
	if within := (&task{Problem: p.only(core)}); within.multicast() && !s.options.DestinationOnly {
		return undecided(fmt.Sprintf("no repair was found for %s, which must be copied to several targets", s.describe(p.task)))
	}
	for _, a := range p.asks {
		if s.vetoed(p.task, a) && !slices.Contains(core, a.policy) {
			core = append(core, a.policy)
		}
	}
	others := slices.Contains(core, model.Bystanders)
	return s.impossible(p.task, slices.DeleteFunc(core, func(policy int) bool { return policy == model.Bystanders }), others)
}

func (s *session) impossible(t *task, policies []int, others bool) outcome {
	result := Result{Verdict: Impossible, OnlyUndo: t.graph.Pinned && s.undoHelps(t)}
	slices.Sort(policies)
	for _, i := range policies {
		result.Conflict = append(result.Conflict, s.policies[i].Name)
	}
	names := strings.Join(result.Conflict, " and ")
	switch {
	case result.OnlyUndo:
		result.Reason = fmt.Sprintf("only undoing the write would make %s hold for %s", names, s.describe(t))
	case len(policies) == 1:
		result.Reason = fmt.Sprintf("no forwarding over the live links makes %s hold for %s", names, s.describe(t))
	default:
		result.Reason = fmt.Sprintf("%s cannot hold together for %s", names, s.describe(t))
	}
	if others {
		result.Reason += " without changing the fate of other packets"
	}
	return outcome{Result: result}
}

// undoHelps reports whether the staged changes failed no link. The goals all held before, so undoing rules meets them.
func (s *session) undoHelps(t *task) bool {
	before, after := s.verifier.Before(), s.verifier.After()
	for _, link := range t.graph.Previous.Links {
		if link.Port != 0 && flow.Live(before, network.Port(link.Port)) && !flow.Live(after, network.Port(link.Port)) {
			return false
		}
	}
	return true
}

func (s *session) describe(t *task) string {
	text := s.topology.Fields.FormatMatch(t.scope.matches[0])
	if len(t.scope.matches) > 1 {
		text += " and like packets"
	}
	return text
}
