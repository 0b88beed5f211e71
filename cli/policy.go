package cli

import (
	"fmt"

	"github.com/spf13/cobra"
)

func init() { register(newPolicyCommand) }

func newPolicyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "policy lint|suggest NETWORK",
		Short: "Find faults in a policy file, or write a first one",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usageError(cmd, fmt.Sprintf("unknown command %q: use lint or suggest", args[0]))
			}
			return cmd.Help()
		},
	}
	cmd.AddCommand(newLintCommand(), newSuggestCommand())
	return cmd
}
