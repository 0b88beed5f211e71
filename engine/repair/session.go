package repair

import (
	"context"
	"fmt"
	"reflect"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

const (
	// maxRounds bounds how often classes that depend on one another may be repaired after one another.
	maxRounds = 16
	// maxAttempts bounds how many repairs the verifier may turn down in one round.
	maxAttempts = 200
)

// session is one call of a [Repairer].
type session struct {
	*Repairer
	ctx      context.Context
	staged   bool
	topology *network.Topology
	policies []policy.Policy
	// tolerated holds the violations that were there at the start and need no repair.
	tolerated []verify.Finding
	// findings are those that the current round is to repair.
	findings []verify.Finding
	vetoes   []veto
	// salvaging leaves alone what cannot be repaired.
	salvaging bool
	// exact forbids loose rules.
	exact bool
	// detours counts the attempts of the current round in which loose rules affected other packets.
	detours int
}

func (r *Repairer) run(ctx context.Context, staged bool) Result {
	v := r.verifier
	s := &session{Repairer: r, ctx: ctx, staged: staged, topology: v.Topology(), policies: v.Policies()}
	defer v.UndoTo(v.Mark())
	report := s.judge()
	for _, f := range report.Violations {
		if s.tolerates(s.policyNamed(f.Policy)) {
			s.tolerated = append(s.tolerated, f)
		}
	}
	report = s.withoutTolerated(report)
	result := Result{Verdict: Possible, Minimal: true}
	for round := 0; len(report.Violations) > 0; round++ {
		if ctx.Err() != nil {
			return Result{Reason: outOfTime}
		}
		if round == maxRounds {
			return Result{Reason: "the repairs of classes that depend on one another did not settle"}
		}
		s.findings, s.vetoes = report.Violations, nil
		var step Result
		if step, report = s.round(); step.Verdict != Possible {
			if round > 0 {
				return Result{Reason: "after a repair of other packets, " + step.Reason}
			}
			return s.salvage(step)
		}
		result.Edges, result.Changes = append(result.Edges, step.Edges...), append(result.Changes, step.Changes...)
		if result.Minimal, result.Reason = step.Minimal, step.Reason; round > 0 {
			result.Minimal, result.Reason = false, oneByOne
		}
	}
	if len(report.Undecided) > 0 {
		return Result{Reason: "the result cannot be verified: " + v.Summary(report.Undecided[0])}
	}
	return result
}

// salvage adds to an impossible result a repair of the rest, if the verifier finds that it makes nothing worse.
func (s *session) salvage(result Result) Result {
	if result.Verdict != Impossible || !s.options.Salvage {
		return result
	}
	s.salvaging, s.vetoes, s.tolerated = true, nil, append(s.tolerated, s.findings...)
	if rest, report := s.round(); rest.Verdict == Possible && report.Verdict() == verify.Holds {
		result.Edges, result.Changes = rest.Edges, rest.Changes
	}
	return result
}

const oneByOne = "classes that depend on one another were repaired one by one"

// judge asks the verifier about the state in which every change has drained.
func (s *session) judge() verify.Report {
	var report verify.Report
	if s.staged {
		report = s.verifier.Check()
	} else {
		report = s.verifier.Audit(nil)
	}
	transient := func(f verify.Finding) bool { return f.Transient }
	report = verify.Report{Violations: without(report.Violations, transient), Undecided: without(report.Undecided, transient)}
	// Traffic that loops has no shares to tell, and a repair can give it some.
	for _, f := range report.Undecided {
		if i := s.policyNamed(f.Policy); i >= 0 && s.policies[i].Kind == policy.Balance {
			report.Violations = append(report.Violations, f)
		}
	}
	return report
}

func without(findings []verify.Finding, drop func(verify.Finding) bool) []verify.Finding {
	return slices.DeleteFunc(slices.Clone(findings), drop)
}

func (s *session) withoutTolerated(report verify.Report) verify.Report {
	report.Violations = without(report.Violations, func(f verify.Finding) bool {
		var known []string
		for _, old := range s.tolerated {
			if old.Policy == f.Policy && old.Kind == f.Kind && old.Target == f.Target {
				known = append(append(known, ""), old.Sources...)
			}
		}
		return known != nil && !slices.ContainsFunc(f.Sources, func(name string) bool { return !slices.Contains(known, name) })
	})
	report.Undecided = without(report.Undecided, func(f verify.Finding) bool { return s.tolerates(s.policyNamed(f.Policy)) })
	return report
}

func (s *session) policyNamed(name string) int {
	return slices.IndexFunc(s.policies, func(p policy.Policy) bool { return p.Name == name })
}

func (s *session) tolerates(index int) bool {
	return index >= 0 && s.options.Tolerates != nil && s.options.Tolerates(&s.policies[index])
}

// round repairs the classes of the findings, and stages the repair. It returns what the verifier then says.
func (s *session) round() (Result, verify.Report) {
	s.detours = 0
	result, report := s.attempts()
	if result.Verdict != Possible && s.detours > 0 {
		s.exact, s.vetoes = true, nil
		return s.attempts()
	}
	return result, report
}

// attempts tries repairs until the verifier accepts one.
func (s *session) attempts() (Result, verify.Report) {
	scopes, err := s.troubled()
	if err != nil {
		return Result{Reason: err.Error()}, verify.Report{}
	}
	mark := s.verifier.Mark()
	if result, ok := s.shortcut(scopes); ok && s.verifier.Apply(result.Changes...) == nil {
		if report := s.withoutTolerated(s.judge()); report.Verdict() == verify.Holds {
			return result, report
		}
		s.verifier.UndoTo(mark)
	}
	outcomes := make([]*outcome, len(scopes))
	var refused []Edge
	for attempt := range maxAttempts {
		whole := s.planAll(scopes, outcomes)
		if whole.Verdict != Possible {
			return whole.Result, verify.Report{}
		}
		plans := independent(whole.plans)
		result := s.assemble(plans)
		if attempt > 0 && reflect.DeepEqual(result.Edges, refused) {
			break
		}
		refused = result.Edges
		probes, err := s.probes(plans)
		if err != nil {
			return Result{Reason: err.Error()}, verify.Report{}
		}
		if err := s.verifier.Apply(result.Changes...); err != nil {
			return Result{Reason: fmt.Sprintf("the repair cannot be staged: %v", err)}, verify.Report{}
		}
		var report verify.Report
		vetoes := s.disturbing(probes)
		if len(vetoes) > 0 {
			s.vetoes = append(s.vetoes, vetoes...)
			s.detours++
		} else {
			report = s.withoutTolerated(s.judge())
			vetoes = s.learn(report.Violations, whole.plans, plans)
		}
		if len(vetoes) == 0 {
			if len(result.Changes) == 0 {
				return Result{Reason: "no repair is known for " + s.verifier.Summary(s.findings[0])}, report
			}
			return result, report
		}
		if s.verifier.UndoTo(mark); s.detours > maxDetours && !s.exact {
			break
		}
		for i, sc := range scopes {
			if slices.ContainsFunc(vetoes, func(v veto) bool { return sc.Contains(v.packet) }) {
				outcomes[i] = nil
			}
		}
	}
	return Result{Reason: "the verifier turned down every repair that was tried"}, verify.Report{}
}

// planAll fills in the outcomes that are missing. Every class gets some repair before time is spent on better ones.
func (s *session) planAll(scopes []scope, outcomes []*outcome) outcome {
	whole := outcome{Result: Result{Verdict: Possible}}
	for i, sc := range scopes {
		if outcomes[i] == nil {
			o := s.plan(sc)
			if s.salvaging {
				o = found(o.plans...)
			}
			outcomes[i] = &o
		}
		if whole.add(*outcomes[i]); whole.Verdict == Impossible {
			return whole
		}
		if s.options.Progress != nil {
			s.options.Progress(i+1, len(scopes))
		}
	}
	if whole.Verdict == Possible {
		rough := slices.DeleteFunc(independent(whole.plans), func(p *plan) bool { return p.Proven || p.polished })
		for _, p := range rough {
			s.polish(p, len(rough)-1)
		}
	}
	return whole
}
