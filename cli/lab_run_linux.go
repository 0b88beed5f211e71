package cli

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/internal/lab"
)

func newLabRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run SCENARIO",
		Short: "Change routes under a flow of numbered packets, and count what became of them",
		Long:  "Builds a lab of its own, runs a scenario in it, and exits with 1 if any packet was lost, looped or bypassed.\n\nScenarios:",
		Args:  arguments("SCENARIO"),
	}
	for _, s := range lab.Scenarios() {
		cmd.Long, cmd.ValidArgs = cmd.Long+fmt.Sprintf("\n  %-10s %s", s.Name, s.Summary), append(cmd.ValidArgs, s.Name)
	}
	var settings lab.Settings
	addBMv2Flag(cmd, &settings.Options)
	cmd.Flags().BoolVar(&settings.Unguarded, "unguarded", false, "let every change through at once")
	asJSON, verbose := addJSONFlag(cmd), cmd.Flags().Bool("verbose", false, "show the agent's log on standard error")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *verbose {
			settings.Log = slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelDebug})
		}
		ctx, stop := untilInterrupted(cmd)
		defer stop()
		result, err := lab.Play(ctx, args[0], settings)
		if err != nil {
			return err
		}
		if result.Events, result.Paths = nonNil(result.Events), nonNil(result.Paths); *asJSON {
			err = printJSON(cmd, result)
		} else {
			printScenario(cmd, result)
		}
		if err == nil && !result.Harmless() {
			return exitViolated
		}
		return err
	}
	return cmd
}

func printScenario(cmd *cobra.Command, r lab.Result) {
	for _, e := range r.Events {
		printf(cmd, "%7.0f ms  %s\n", e.Milliseconds, e.Text)
	}
	printf(cmd, "\n")
	for _, p := range r.Paths {
		fate := ""
		if p.Looped {
			fate += "  LOOPED"
		}
		if p.Bypassed {
			fate += "  BYPASSED"
		}
		if !p.Delivered {
			fate += "  LOST"
		}
		printf(cmd, "%10s  %s%s\n", thousands(p.Packets), strings.Join(p.Nodes, " -> "), fate)
	}
	printf(cmd, "\n%s sent, %s delivered, %s lost, %s looped, %s bypassed\n",
		thousands(r.Sent), thousands(r.Delivered), thousands(r.Lost), thousands(r.Looped), thousands(r.Bypassed))
}
