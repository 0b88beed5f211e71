package cli

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/verify"
)

type planJSON struct {
	Possible    bool               `json:"possible"`
	Minimal     bool               `json:"minimal"`
	Outcome     string             `json:"outcome"`
	Reason      string             `json:"reason,omitempty"`
	Granularity string             `json:"granularity,omitempty"`
	TwoPhase    bool               `json:"two_phase"`
	Rounds      []planRoundJSON    `json:"rounds"`
	Conflicts   []planConflictJSON `json:"conflicts"`
	Violations  []findingJSON      `json:"violations"`
	Undecided   []findingJSON      `json:"undecided"`
	PrepareUS   float64            `json:"prepare_us"`
	SolveUS     float64            `json:"solve_us"`
	VerifyUS    float64            `json:"verify_us"`
}

type planRoundJSON struct {
	Devices []string         `json:"devices"`
	Flush   bool             `json:"flush"`
	Changes []planChangeJSON `json:"changes"`
}

type planChangeJSON struct {
	Device string `json:"device"`
	Table  string `json:"table"`
	Op     string `json:"op"`
	Rule   string `json:"rule"`
}

type planConflictJSON struct {
	Updated   []planUnitJSON `json:"updated"`
	Pending   []planUnitJSON `json:"pending"`
	Violation findingJSON    `json:"violation"`
}

type planUnitJSON struct {
	Device  string           `json:"device"`
	Changes []planChangeJSON `json:"changes"`
}

func describePlan(t *network.Topology, plan order.Plan, clock stageClock) planJSON {
	described := planJSON{
		Possible: plan.Outcome == order.Planned, Minimal: plan.Minimal, Outcome: plan.Outcome.String(), Reason: plan.Reason,
		TwoPhase: plan.TwoPhase, Rounds: describePlanRounds(t, plan.Rounds), Conflicts: []planConflictJSON{},
		PrepareUS: clock.microseconds(order.Preparing, order.Classifying), SolveUS: clock.microseconds(order.Solving),
		VerifyUS: clock.microseconds(order.Verifying),
	}
	if plan.Granularity != order.Auto {
		described.Granularity = plan.Granularity.String()
	}
	ofKind := func(unknown bool) []findingJSON {
		return describeFindings(t, slices.DeleteFunc(slices.Clone(plan.Findings), func(f verify.Finding) bool { return (f.Kind == verify.Unknown) != unknown }))
	}
	described.Violations, described.Undecided = ofKind(false), ofKind(true)
	units := func(units []order.Unit) []planUnitJSON {
		list := make([]planUnitJSON, len(units))
		for i, u := range units {
			list[i] = planUnitJSON{t.Node(u.Device).Name, describePlanChanges(t, u.Changes)}
		}
		return list
	}
	for _, c := range plan.Conflicts {
		described.Conflicts = append(described.Conflicts,
			planConflictJSON{units(c.Updated), units(c.Pending), describeFindings(t, []verify.Finding{c.Finding})[0]})
	}
	return described
}

func describePlanRounds(t *network.Topology, rounds []order.Round) []planRoundJSON {
	described := make([]planRoundJSON, len(rounds))
	for i, round := range rounds {
		described[i] = planRoundJSON{Flush: round.Flush, Changes: describePlanChanges(t, round.Changes)}
		for _, device := range round.Devices {
			described[i].Devices = append(described[i].Devices, t.Node(device).Name)
		}
	}
	return described
}

func describePlanChanges(t *network.Topology, changes []network.Change) []planChangeJSON {
	ops := [...]string{network.Insert: "insert", network.Modify: "modify", network.Delete: "delete"}
	described := make([]planChangeJSON, len(changes))
	for i, c := range changes {
		// A label names a rule, but does not say what to install.
		table, rule := t.Table(c.Rule.Table), c.Rule
		rule.Label = nil
		described[i] = planChangeJSON{t.Node(table.Device).Name, table.Name, ops[c.Op], t.DescribeRule(rule)}
	}
	return described
}

func printPlan(cmd *cobra.Command, t *network.Topology, plan order.Plan, limit uint) {
	switch plan.Outcome {
	case order.Planned:
		printPlanRounds(cmd, t, plan, limit)
	case order.Undecided:
		printf(cmd, "undecided: %s\n", plan.Reason)
	case order.Impossible:
		printf(cmd, "impossible: %s by %[1]s, %s\n", plan.Granularity.String(), plan.Reason)
	default:
		printf(cmd, "impossible: %s\n", plan.Reason)
	}
	for _, c := range shown(plan.Conflicts, limit) {
		updated, pending := someOf(planUnitNames(t, c.Updated, plan.Granularity)), someOf(planUnitNames(t, c.Pending, plan.Granularity))
		if updated == pending {
			printf(cmd, "\nif %s changes between two visits of a packet:\n", updated)
		} else {
			printf(cmd, "\nwith %s changed, but not yet %s:\n", updated, pending)
		}
		printFinding(cmd, t, "  ", c.Finding, limit == 0)
	}
	printOmitted(cmd, len(plan.Conflicts)-len(shown(plan.Conflicts, limit)))
	printFindings(cmd, t, plan.Findings, limit)
}

func planUnitNames(t *network.Topology, units []order.Unit, granularity order.Granularity) []string {
	names := make([]string, len(units))
	for i, u := range units {
		if names[i] = t.Node(u.Device).Name; granularity == order.ByRule {
			names[i] += " (" + t.Fields.FormatMatch(u.Changes[0].Rule.Match) + ")"
		}
	}
	return names
}

func printPlanRounds(cmd *cobra.Command, t *network.Topology, plan order.Plan, limit uint) {
	rounds := counted(len(plan.Rounds), "round")
	switch {
	case len(plan.Rounds) == 0:
		printf(cmd, "nothing to change: the two networks have the same rules\n")
	case plan.TwoPhase:
		printf(cmd, "possible: a two-phase update in %s, since neither devices nor rules have a safe order\n", rounds)
	case plan.Minimal:
		printf(cmd, "possible: %s, %s by %[2]s, which is the fewest\n", rounds, plan.Granularity.String())
	default:
		printf(cmd, "possible: %s, %s by %[2]s; fewer may do\n", rounds, plan.Granularity.String())
	}
	for i, round := range describePlanRounds(t, plan.Rounds) {
		printf(cmd, "\nround %d: %s\n", i+1, someOf(round.Devices))
		changes, width := shown(round.Changes, limit), 0
		for i, c := range changes {
			if c.Table != network.DefaultTable {
				changes[i].Device += " " + c.Table
			}
			width = max(width, len([]rune(changes[i].Device)))
		}
		for _, c := range changes {
			printf(cmd, "  %-*s  %s  %s\n", width, c.Device, c.Op, c.Rule)
		}
		if omitted := len(round.Changes) - len(changes); omitted > 0 {
			printf(cmd, "  ... and %s more: --limit 0 shows all\n", thousands(omitted))
		}
		if round.Flush {
			printf(cmd, "\nflush: wait until the packets in flight have left\n")
		}
	}
}

func adviseOnPlan(cmd *cobra.Command, plan order.Plan, asked order.Granularity, timedOut bool) {
	switch {
	case timedOut && (plan.Outcome == order.Undecided || plan.Outcome == order.Planned && !plan.Minimal):
		note(cmd, "a longer --timeout may settle it")
	case plan.Outcome != order.Impossible:
	case asked != order.Auto:
		note(cmd, "--granularity auto tries devices, rules and a two-phase update")
	default:
		note(cmd, `if the network has a header field to spare, declare it as "spare-tag" for a two-phase update`)
	}
}
