package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/agent/apiv1"
)

type applyJSON struct {
	Outcome string `json:"outcome"`
	Reason  string `json:"reason,omitempty"`
	// Plans holds the plan, and the way back if there was one.
	Plans       []applyPlanJSON    `json:"plans"`
	Findings    []applyFindingJSON `json:"findings"`
	Installed   []applyChangeJSON  `json:"installed"`
	Unconfirmed []applyChangeJSON  `json:"unconfirmed"`
}

type applyPlanJSON struct {
	Back    bool             `json:"back"`
	Minimal bool             `json:"minimal"`
	Rounds  []applyRoundJSON `json:"rounds"`
}

type applyRoundJSON struct {
	Devices   []string          `json:"devices"`
	Flush     bool              `json:"flush"`
	Installed bool              `json:"installed"`
	Changes   []applyChangeJSON `json:"changes"`
}

type applyChangeJSON struct {
	Device string `json:"device"`
	Op     string `json:"op"`
	Rule   string `json:"rule"`
}

type applyFindingJSON struct {
	Policy       string   `json:"policy"`
	Kind         string   `json:"kind"`
	Summary      string   `json:"summary"`
	Destinations []string `json:"destinations"`
	Path         []string `json:"path"`
}

// applyStory gathers the events of a rollout, and unless it is quiet tells each as it comes.
type applyStory struct {
	applyJSON
	cmd   *cobra.Command
	quiet bool
	limit uint
	// reached is set once the request is on its way to the agent.
	reached bool
	// next is what the agent is at, and empty while it plans.
	next string
	exit error
}

func (s *applyStory) say(layout string, args ...any) {
	if !s.quiet {
		printf(s.cmd, layout, args...)
	}
}

func (s *applyStory) doing() string {
	if len(s.Plans) == 0 {
		return "planning"
	}
	return s.next
}

func (s *applyStory) take(event *apiv1.ApplyResponse) {
	switch e := event.GetEvent().(type) {
	case *apiv1.ApplyResponse_Plan:
		s.takePlan(e.Plan)
	case *apiv1.ApplyResponse_Step:
		s.takeStep(e.Step)
	case *apiv1.ApplyResponse_Result:
		s.takeResult(e.Result)
	}
}

func (s *applyStory) takePlan(plan *apiv1.Plan) {
	described := applyPlanJSON{Back: plan.GetBackBecause() != "", Minimal: plan.GetMinimal(), Rounds: []applyRoundJSON{}}
	switch rounds := counted(len(plan.GetRounds()), "round"); {
	case described.Back:
		s.say("failed: %s\n\nthe way back: %s\n", plan.GetBackBecause(), rounds)
	case len(plan.GetRounds()) == 0:
		s.say("nothing to change: the devices have these rules\n")
	case plan.GetMinimal():
		s.say("plan: %s, which is the fewest\n", rounds)
	default:
		s.say("plan: %s\n", rounds)
	}
	for i, round := range plan.GetRounds() {
		r := applyRoundJSON{Flush: round.GetFlush(), Changes: describeApplied(round.GetChanges())}
		for _, c := range r.Changes {
			if !slices.Contains(r.Devices, c.Device) {
				r.Devices = append(r.Devices, c.Device)
			}
		}
		s.sayChanges(fmt.Sprintf("round %d: %s", i+1, someOf(r.Devices)), r.Changes)
		if r.Flush {
			s.say("\nflush: wait until the packets in flight have left\n")
		}
		described.Rounds = append(described.Rounds, r)
	}
	s.say("\n")
	s.Plans, s.next = append(s.Plans, described), "installing round 1"
}

func (s *applyStory) takeStep(step *apiv1.Step) {
	n := int(step.GetRound())
	if len(s.Plans) == 0 || n < 1 || n > len(s.Plans[len(s.Plans)-1].Rounds) {
		return
	}
	rounds := s.Plans[len(s.Plans)-1].Rounds
	s.next = fmt.Sprint("installing round ", n+1)
	switch step.GetKind() {
	case apiv1.Step_INSTALLED:
		rounds[n-1].Installed = true
		s.say("round %d of %d installed\n", n, len(rounds))
		if rounds[n-1].Flush {
			s.next = "flushing"
		}
	case apiv1.Step_FLUSHED:
		s.say("flushed\n")
	default:
	}
}

func (s *applyStory) takeResult(result *apiv1.Result) {
	s.Outcome = strings.ReplaceAll(strings.ToLower(result.GetOutcome().String()), "_", "-")
	s.Reason, s.Installed, s.Unconfirmed = result.GetReason(), describeApplied(result.GetInstalled()), describeApplied(result.GetUnconfirmed())
	s.exit = exitViolated
	switch result.GetOutcome() {
	case apiv1.Result_APPLIED:
		s.exit = nil
		s.say("applied\n")
	case apiv1.Result_PLANNED:
		s.exit = nil
		s.say("dry run: nothing was changed\n")
	case apiv1.Result_ROLLED_BACK:
		s.say("rolled back: the devices have the rules that they had before\n")
	case apiv1.Result_STOPPED:
		s.say("stopped in a safe state: %s\n", s.Reason)
	case apiv1.Result_IMPOSSIBLE:
		s.say("impossible, so nothing was changed: %s\n", s.Reason)
	case apiv1.Result_UNDECIDED:
		s.exit = exitUndecided
		s.say("undecided, so nothing was changed: %s\n", s.Reason)
	default:
		s.lose("this version does not know the outcome " + s.Outcome)
	}
	for _, f := range result.GetFindings() {
		s.Findings = append(s.Findings, applyFindingJSON{f.GetPolicy(), f.GetKind(), f.GetSummary(), nonNil(f.GetDestinations()), nonNil(f.GetPath())})
	}
	for _, f := range shown(s.Findings, s.limit) {
		s.say("  %s\n", f.Summary)
	}
	s.sayOmitted(len(s.Findings))
	s.sayChanges("in force:", s.Installed)
	s.sayChanges("sent, but not confirmed:", s.Unconfirmed)
}

// lose ends a story whose end the agent has not told.
func (s *applyStory) lose(reason string) {
	s.Outcome, s.Reason, s.exit = "unknown", reason, exitUndecided
	s.say("%s\n", reason)
}

func (s *applyStory) sayChanges(title string, changes []applyChangeJSON) {
	if len(changes) == 0 {
		return
	}
	s.say("\n%s\n", title)
	width := 0
	for _, c := range shown(changes, s.limit) {
		width = max(width, len([]rune(c.Device)))
	}
	for _, c := range shown(changes, s.limit) {
		s.say("  %-*s  %s  %s\n", width, c.Device, c.Op, c.Rule)
	}
	s.sayOmitted(len(changes))
}

func (s *applyStory) sayOmitted(all int) {
	if s.limit > 0 && uint(all) > s.limit {
		s.say("  ... and %s more: --limit 0 shows all\n", thousands(all-int(s.limit)))
	}
}

func (s *applyStory) whole() applyJSON {
	return applyJSON{s.Outcome, s.Reason, nonNil(s.Plans), nonNil(s.Findings), nonNil(s.Installed), nonNil(s.Unconfirmed)}
}

func describeApplied(changes []*apiv1.Change) (described []applyChangeJSON) {
	for _, c := range changes {
		described = append(described, applyChangeJSON{c.GetDevice(), c.GetOp(), c.GetRule()})
	}
	return described
}
