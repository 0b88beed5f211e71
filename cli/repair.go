package cli

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/plugins/format"
	"github.com/interlock-net/interlock/plugins/solver"
)

func init() { register(newRepairCommand) }

const defaultRepairTime = 30 * time.Second

func newRepairCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair NETWORK [--policy FILE] [--out FILE]",
		Short: "Make a network meet its policies with the fewest changes",
		Long: `Find the fewest forwarding edges to add and remove so that every policy holds. Without a policy, repair loops.

The repair is verified before it is shown. NETWORK itself is not changed.`,
		Example: `  interlock repair network.yaml --policy policy.yaml
  interlock repair network.yaml --policy policy.yaml --out repaired.yaml`,
		Args: arguments("NETWORK"),
	}
	state, policyPath, asJSON, limit := addStateFlags(cmd), addPolicyFlag(cmd), addJSONFlag(cmd), addLimitFlag(cmd, "changes")
	var out pathValue
	cmd.Flags().VarP(&out, "out", "o", "write the repaired network to `FILE`, as JSON or YAML by its extension")
	solverName := cmd.Flags().String("solver", "auto", "solve hard cases with `NAME`: "+strings.Join(solver.Names(), ", "))
	timeout := cmd.Flags().Duration("timeout", defaultRepairTime, "settle for the best repair found within `TIME`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *timeout <= 0 {
			return errors.New("--timeout must be longer than zero")
		}
		mip, err := solver.Find(*solverName)
		if err != nil {
			return err
		}
		v, _, err := state.open(cmd, args[0], func(t *network.Topology) ([]policy.Policy, error) { return loadPolicies(*policyPath, t) })
		if err != nil {
			return err
		}
		result := findRepair(cmd, v, mip, *timeout)
		written := ""
		if result.Verdict == repair.Possible && out != "" {
			if err := saveRepaired(string(out), state.loaded, v, result.Changes); err != nil {
				return err
			}
			written = string(out)
		}
		if !*asJSON {
			printRepair(cmd, v.Topology(), result, written, *limit)
		} else if err := printJSON(cmd, describeRepair(v.Topology(), result, written)); err != nil {
			return err
		}
		return map[repair.Verdict]error{repair.Impossible: exitViolated, repair.Undecided: exitUndecided}[result.Verdict]
	}
	return cmd
}

func findRepair(cmd *cobra.Command, v *verify.Verifier, mip repair.Solver, timeout time.Duration) repair.Result {
	ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
	defer cancel()
	// A solver has a process group of its own, and would outlive an interrupt that ended only this process.
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)
	repairing := startProgress(cmd, "repairing")
	defer repairing.stop()
	return repair.New(v, repair.Options{Solver: mip, Progress: repairing.set}).All(ctx)
}

// saveRepaired writes the network with its rules in the order in which they were read, and new ones after them.
func saveRepaired(path string, loaded *format.Document, v *verify.Verifier, changes []network.Change) error {
	if err := v.Apply(changes...); err != nil {
		return err
	}
	type identity struct {
		table    network.Table
		priority int32
		dst      netip.Prefix
	}
	positions := map[identity]int{}
	for i, r := range slices.Backward(loaded.Rules) {
		positions[identity{r.Table, r.Priority, r.Match.Dst}] = i - len(loaded.Rules)
	}
	rules := slices.SortedStableFunc(v.Rules(), func(a, b network.Rule) int {
		return positions[identity{a.Table, a.Priority, a.Match.Dst}] - positions[identity{b.Table, b.Priority, b.Match.Dst}]
	})
	return format.Save(path, &format.Document{Network: network.Network{Topology: v.Topology(), Rules: rules}, SpareTag: loaded.SpareTag})
}
