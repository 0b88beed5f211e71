package cli

import (
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/agent"
)

func init() { register(newAgentCommand) }

func newAgentCommand() *cobra.Command {
	var configFile string
	var asJSON, verbose bool
	cmd := &cobra.Command{
		Use:   "agent --config FILE",
		Short: "Guard the P4Runtime writes to live switches",
		Long: `Stands between controllers and switches, and passes on only the writes that keep the policies.

It logs to standard error and runs until it is interrupted. It reads the policy file again when the file changes,
and on SIGHUP.`,
		Args: arguments(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if configFile == "" {
				return usageError(cmd, "--config is missing")
			}
			options := &slog.HandlerOptions{}
			if verbose {
				options.Level = slog.LevelDebug
			}
			var handler slog.Handler = slog.NewTextHandler(cmd.ErrOrStderr(), options)
			if asJSON {
				handler = slog.NewJSONHandler(cmd.ErrOrStderr(), options)
			}
			return runAgent(cmd, configFile, slog.New(handler))
		},
	}
	cmd.Flags().StringVar(&configFile, "config", "", "the configuration `FILE`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "log one JSON object on each line")
	cmd.Flags().BoolVar(&verbose, "verbose", false, "also log each batch that is installed")
	return cmd
}

func runAgent(cmd *cobra.Command, configFile string, logger *slog.Logger) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	hangUp := make(chan os.Signal, 1)
	signal.Notify(hangUp, syscall.SIGHUP)
	defer signal.Stop(hangUp)
	// Losing whoever reads the log must not take the agent out of the write path.
	signal.Ignore(syscall.SIGPIPE)

	a, err := agent.Start(ctx, configFile, agent.Options{Logger: logger})
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	defer a.Close()
	for {
		select {
		case <-hangUp:
			_ = a.Reload() // it has logged the error
		case <-ctx.Done():
			logger.Info("stopping")
			return nil
		}
	}
}
