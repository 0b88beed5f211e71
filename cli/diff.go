package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/fatediff"
)

func init() { register(newDiffCommand) }

type diffJSON struct {
	// Verdict is "same", "different" or "undecided".
	Verdict   string           `json:"verdict"`
	Changes   []fateChangeJSON `json:"changes"`
	Undecided []fateChangeJSON `json:"undecided"`
	Added     []string         `json:"added_nodes"`
	Removed   []string         `json:"removed_nodes"`
}

type fateChangeJSON struct {
	Sources      []string       `json:"sources"`
	Destinations []netip.Prefix `json:"destinations"`
	Approximate  bool           `json:"approximate,omitempty"`
	Packet       packetJSON     `json:"packet"`
	Before       fateSideJSON   `json:"before"`
	After        fateSideJSON   `json:"after"`
}

type fateSideJSON struct {
	Outcome string `json:"outcome"`
	pathJSON
}

func newDiffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff OLD NEW",
		Short: "Show which packets change fate between two networks",
		Long: `Show which packets end somewhere else, or with another header, in NEW than in OLD, with a trace of each.
A packet that only takes another path has the same fate. Nodes and ports are matched by name.`,
		Example: `  interlock diff today.yaml tomorrow.yaml
  interlock diff today.yaml tomorrow.yaml --from h1 --match ip.dst=10.0.0.0/8 --exit-code`,
		Args: arguments("OLD", "NEW"),
	}
	input, asJSON, limit := addNetworkFlags(cmd), addJSONFlag(cmd), addLimitFlag(cmd, "changes")
	from := cmd.Flags().StringSlice("from", nil, "compare only packets that start at these `NODES`")
	match := cmd.Flags().StringSlice("match", nil, "compare only packets that meet these `CONDITIONS`, such as ip.dst=10.0.0.0/8")
	exitCode := cmd.Flags().Bool("exit-code", false, "exit with status 1 if any packet changes fate")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		pair, err := loadPair(cmd, input, args)
		if err != nil {
			return err
		}
		scope, err := parseScope(pair.Fields, *match)
		if err != nil {
			return err
		}
		comparing := startProgress(cmd, "comparing")
		result, err := pair.Compare(*from, scope, comparing.set)
		comparing.stop()
		switch {
		case errors.Is(err, verify.ErrTooComplex):
			note(cmd, "%s: narrow the comparison with --match", err.Error())
			result = &fatediff.Result{}
		case err != nil:
			return err
		}
		undecided := err != nil || len(result.Undecided) > 0
		if described := describeDiff(pair, result, undecided); !*asJSON {
			printDiff(cmd, pair, result, described.Verdict, *limit)
		} else if err := printJSON(cmd, described); err != nil {
			return err
		}
		switch {
		case *exitCode && len(result.Changes) > 0:
			return exitViolated
		case undecided:
			return exitUndecided
		}
		return nil
	}
	return cmd
}

func loadPair(cmd *cobra.Command, input *networkFlags, paths []string) (*fatediff.Pair, error) {
	var networks [2]network.Network
	for i, path := range paths {
		doc, err := input.load(cmd, path)
		if err != nil {
			return nil, err
		}
		networks[i] = doc.Network
	}
	return fatediff.NewPair(networks[0], networks[1])
}

func parseScope(fields *packet.Fields, conditions []string) (scope packet.Match, err error) {
	for _, condition := range conditions {
		f, text, err := flagField(fields, "--match", condition)
		if err != nil {
			return scope, err
		}
		if scope, err = fields.ParseCondition(scope, f, text); err != nil {
			return scope, fmt.Errorf("--match: %w", err)
		}
	}
	return scope, nil
}

func describeDiff(pair *fatediff.Pair, result *fatediff.Result, undecided bool) diffJSON {
	describe := func(changes []*fatediff.Change) []fateChangeJSON {
		described := make([]fateChangeJSON, len(changes))
		for i, c := range changes {
			side := func(s int) fateSideJSON {
				return fateSideJSON{c.Outcomes[s], describePaths(pair.Networks[s].Topology, []flow.Path{c.Paths[s]})[0]}
			}
			described[i] = fateChangeJSON{c.Sources, nonNil(c.Destinations), c.Approximate, describePacket(pair.Fields, c.Packet), side(0), side(1)}
		}
		return described
	}
	described := diffJSON{"same", describe(result.Changes), describe(result.Undecided), nonNil(pair.Added), nonNil(pair.Removed)}
	if len(result.Changes) > 0 {
		described.Verdict = "different"
	} else if undecided {
		described.Verdict = "undecided"
	}
	return described
}

func printDiff(cmd *cobra.Command, pair *fatediff.Pair, result *fatediff.Result, verdict string, limit uint) {
	switch verdict {
	case "same":
		printf(cmd, "same: no packet changes fate\n")
	case "different":
		printf(cmd, "different: %s of fate\n", counted(len(result.Changes), "change"))
	}
	if verdict == "undecided" || len(result.Undecided) > 0 {
		printf(cmd, "undecided: the fate of some packets is not known\n")
	}
	if len(pair.Removed) > 0 {
		printf(cmd, "only in OLD: %s\n", someOf(pair.Removed))
	}
	if len(pair.Added) > 0 {
		printf(cmd, "only in NEW: %s\n", someOf(pair.Added))
	}
	all := slices.Concat(result.Changes, result.Undecided)
	chosen := shown(all, limit)
	for _, c := range chosen {
		printf(cmd, "\nwas %s, now %s\n  from          %s\n", c.Outcomes[0], c.Outcomes[1], someOf(c.Sources))
		if len(c.Destinations) > 0 {
			printf(cmd, "  destinations  %s\n", describeDestinations(c.Destinations, c.Approximate))
		}
		printf(cmd, "  packet        %s\n", pair.Fields.FormatPacket(c.Packet))
		for s, label := range []string{"before", "after"} {
			printf(cmd, "  %-13s %s: %s\n", label, route(c.Paths[s]), c.Paths[s].Reason)
			printHops(cmd, pair.Networks[s].Topology, "    ", c.Paths[s], limit == 0)
		}
	}
	printOmitted(cmd, len(all)-len(chosen))
}
