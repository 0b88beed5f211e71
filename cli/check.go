package cli

import (
	"cmp"
	"slices"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

func init() { register(newCheckCommand) }

type checkJSON struct {
	Verdict    string        `json:"verdict"`
	Violations []findingJSON `json:"violations"`
	Undecided  []findingJSON `json:"undecided"`
	Policies   []policyJSON  `json:"policies"`
	Network    sizeJSON      `json:"network"`
	*failuresJSON
}

type policyJSON struct {
	Name    string `json:"name"`
	Verdict string `json:"verdict"`
}

// checked is the result of a check.
type checked struct {
	*verify.Verifier
	size   sizeJSON
	report verify.Report
	// survey is nil unless links were failed.
	survey *failureSurvey
}

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check NETWORK [--policy FILE]",
		Short: "Check a network against its policies, or for loops",
		Long: `Check every packet of a network against the policies in a file. Without one, check for loops.

NETWORK is a file, a folder or an archive in any known format.`,
		Example: `  interlock check network.yaml
  interlock check network.yaml --policy policy.yaml --fail-links 1`,
		Args: arguments("NETWORK"),
	}
	state, policyPath, asJSON, limit := addStateFlags(cmd), addPolicyFlag(cmd), addJSONFlag(cmd), addLimitFlag(cmd, "findings")
	failLinks := cmd.Flags().Uint("fail-links", 0, "also try every way for up to `N` links to fail")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var c checked
		c.Verifier, c.size, err = state.open(cmd, args[0], func(t *network.Topology) ([]policy.Policy, error) { return loadPolicies(*policyPath, t) })
		if err != nil {
			return err
		}
		if *failLinks > 0 {
			if c.survey, err = surveyFailures(cmd, c.Verifier, *failLinks); err != nil {
				return err
			}
		}
		checking := startProgress(cmd, "checking")
		c.report = c.Audit(checking.set)
		checking.stop()
		if !*asJSON {
			c.print(cmd, *limit)
		} else if err := printJSON(cmd, c.describe()); err != nil {
			return err
		}
		return exitFor(c.verdict())
	}
	return cmd
}

// verdicts gives the verdict of each policy that does not hold.
func (c *checked) verdicts() map[string]verify.Verdict {
	verdicts := map[string]verify.Verdict{}
	add := func(r verify.Report) {
		for _, f := range r.Undecided {
			verdicts[f.Policy] = max(verdicts[f.Policy], verify.Undecided)
		}
		for _, f := range r.Violations {
			verdicts[f.Policy] = verify.Violated
		}
	}
	add(c.report)
	if c.survey != nil {
		for _, failure := range c.survey.harmful {
			add(failure.report)
		}
	}
	// A check that gave up as a whole names no policy, and leaves them all in doubt.
	for _, p := range c.Policies() {
		verdicts[p.Name] = max(verdicts[p.Name], verdicts[""])
	}
	return verdicts
}

func (c *checked) verdict() (worst verify.Verdict) {
	for _, verdict := range c.verdicts() {
		worst = max(worst, verdict)
	}
	return worst
}

func (c *checked) describe() checkJSON {
	described := checkJSON{
		Verdict: c.verdict().String(), Network: c.size, Policies: []policyJSON{},
		Violations: describeFindings(c.Topology(), c.report.Violations),
		Undecided:  describeFindings(c.Topology(), c.report.Undecided),
	}
	verdicts := c.verdicts()
	for _, p := range c.Policies() {
		described.Policies = append(described.Policies, policyJSON{p.Name, verdicts[p.Name].String()})
	}
	if c.survey != nil {
		c.survey.describe(&described)
	}
	return described
}

func (c *checked) print(cmd *cobra.Command, limit uint) {
	var names [verify.Violated + 1][]string
	verdicts := c.verdicts()
	for _, p := range c.Policies() {
		names[verdicts[p.Name]] = append(names[verdicts[p.Name]], p.Name)
	}
	printf(cmd, "%s: %s\n", c.verdict().String(), cmp.Or(someOf(names[c.verdict()]), "the file has no policy"))
	if c.verdict() == verify.Violated && len(names[verify.Undecided]) > 0 {
		printf(cmd, "undecided: %s\n", someOf(names[verify.Undecided]))
	}
	printFindings(cmd, c.Topology(), slices.Concat(c.report.Violations, c.report.Undecided), limit)
	if c.report.Verdict() == verify.Holds && c.verdict() != verify.Holds {
		printf(cmd, "every policy holds until links fail\n")
	}
	if c.survey != nil {
		c.survey.print(cmd, limit)
	}
	if c.verdict() != verify.Holds {
		printf(cmd, "\n")
	}
	printf(cmd, "checked %s on %s\n", counted(len(c.Policies()), "policy"), c.size.String())
}
