package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/align"
	"github.com/interlock-net/interlock/internal/reroute"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/format"
)

func init() { register(newPlanCommand) }

const defaultPlanTimeout = time.Minute

type planCommand struct {
	input       *networkFlags
	policyFile  *string
	asJSON      *bool
	limit       *uint
	instance    string
	granularity string
	timeout     time.Duration
}

func newPlanCommand() *cobra.Command {
	c := &planCommand{}
	cmd := &cobra.Command{
		Use:   "plan OLD NEW --policy FILE",
		Short: "Order a change so that no packet breaks policy on the way",
		Long: `Plan finds the fewest rounds that take the network from OLD to NEW while the policy holds for every packet.
The changes of a round may be installed in any order. If there is no safe order, it shows the conflict.`,
		Example: "  interlock plan old.yaml new.yaml --policy policy.yaml",
		Args: func(cmd *cobra.Command, args []string) error {
			if c.instance != "" {
				return arguments()(cmd, args)
			}
			return arguments("OLD", "NEW")(cmd, args)
		},
		RunE: c.run,
	}
	c.input, c.policyFile, c.asJSON = addNetworkFlags(cmd), addPolicyFlag(cmd), addJSONFlag(cmd)
	c.limit = addLimitFlag(cmd, "changes of each round, conflicts or violations")
	cmd.Flags().StringVar(&c.granularity, "granularity", "auto", "the `UNIT` that changes at once: device, rule, or auto to try both and then a two-phase update")
	cmd.Flags().DurationVar(&c.timeout, "timeout", defaultPlanTimeout, "give up the search after this `TIME`")
	cmd.Flags().StringVar(&c.instance, "instance", "", "take both states and the policy from a benchmark `FILE` (Initial_routing, Final_routing, Properties)")
	for _, flag := range []string{"policy", "format", "no-hairpin"} {
		cmd.MarkFlagsMutuallyExclusive("instance", flag)
	}
	return cmd
}

func (c *planCommand) run(cmd *cobra.Command, args []string) error {
	granularity, err := parseGranularity(c.granularity)
	if err != nil {
		return err
	}
	if c.timeout <= 0 {
		return usageError(cmd, "--timeout must be more than zero")
	}
	problem, spareTag, err := c.load(cmd, args)
	if err != nil {
		return err
	}
	var clock stageClock
	options := order.Options{Granularity: granularity, OnStage: clock.begin}
	if granularity == order.Auto {
		options.SpareTag = spareTag
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), c.timeout)
	defer cancel()
	planning := startProgress(cmd, "planning")
	plan, err := order.Between(ctx, problem.Old, problem.New, problem.Policies, options)
	clock.begin(order.Preparing)
	planning.stop()
	if err != nil {
		return err
	}
	if *c.asJSON {
		err = printJSON(cmd, describePlan(problem.Old.Topology, plan, clock))
	} else {
		printPlan(cmd, problem.Old.Topology, plan, *c.limit)
		adviseOnPlan(cmd, plan, granularity, ctx.Err() != nil)
	}
	switch {
	case err != nil || plan.Outcome == order.Planned:
		return err
	case plan.Outcome == order.Undecided:
		return exitUndecided
	}
	return exitViolated
}

func parseGranularity(text string) (order.Granularity, error) {
	var names []string
	for _, g := range []order.Granularity{order.ByDevice, order.ByRule, order.Auto} {
		if names = append(names, g.String()); text == g.String() {
			return g, nil
		}
	}
	return 0, textfile.Pos{File: "--granularity"}.Unknown("granularity", text, names)
}

func (c *planCommand) load(cmd *cobra.Command, args []string) (*reroute.Problem, *packet.Field, error) {
	if c.instance != "" {
		root, err := yamlfile.Load(c.instance)
		if err != nil {
			return nil, nil, err
		}
		problem, err := reroute.Read(root)
		return problem, nil, err
	}
	var docs [2]*format.Document
	for i := range docs {
		var err error
		if docs[i], err = c.input.load(cmd, args[i]); err != nil {
			return nil, nil, err
		}
	}
	merged, err := align.Merge(docs[0].Network, docs[1].Network)
	var spareTag *packet.Field
	if err == nil {
		spareTag, err = commonSpareTag(merged.Old.Fields, docs)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s and %s: %w", args[0], args[1], err)
	}
	if len(merged.Lone) > 0 {
		note(cmd, "only one of the networks connects %s: the plan takes these links to be up throughout", someOf(merged.Lone))
	}
	if *c.policyFile == "" {
		note(cmd, "without --policy, the plan only avoids loops")
	}
	policies, err := loadPolicies(*c.policyFile, merged.Old.Topology)
	return &reroute.Problem{Old: merged.Old, New: merged.New, Policies: policies}, spareTag, err
}

// commonSpareTag returns the spare tag that either network declares, among the fields of both.
func commonSpareTag(fields *packet.Fields, docs [2]*format.Document) (tag *packet.Field, err error) {
	for _, doc := range docs {
		if doc.SpareTag == nil {
			continue
		}
		field, _ := fields.Lookup(doc.Fields.Spec(*doc.SpareTag).Name)
		if tag != nil && *tag != field {
			return nil, errors.New("they declare different spare tags")
		}
		tag = &field
	}
	return tag, nil
}

// stageClock adds up the time that each stage of planning takes.
type stageClock struct {
	spent   [order.Verifying + 1]time.Duration
	current order.Stage
	since   time.Time
}

func (c *stageClock) begin(next order.Stage) {
	now := time.Now()
	if !c.since.IsZero() {
		c.spent[c.current] += now.Sub(c.since)
	}
	c.current, c.since = next, now
}

func (c *stageClock) microseconds(stages ...order.Stage) float64 {
	var sum time.Duration
	for _, s := range stages {
		sum += c.spent[s]
	}
	return float64(sum) / float64(time.Microsecond)
}
