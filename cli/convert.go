package cli

import (
	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/plugins/format"
)

func init() { register(newConvertCommand) }

func newConvertCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "convert NETWORK [--out FILE]",
		Short: "Write a network in Interlock's own format",
		Example: `  interlock convert lab.clab.yml --out network.yaml
  interlock convert data.tar.gz --updates --json > trace.json`,
		Args: arguments("NETWORK"),
	}
	input, asJSON := addNetworkFlags(cmd), addJSONFlag(cmd)
	out := cmd.Flags().StringP("out", "o", "", "write to `FILE`, as JSON or YAML by its extension (default: standard output)")
	cmd.Flags().BoolVar(&input.Replay, "updates", false, "write a data set's updates and the state they start from, not its snapshot")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		doc, err := input.load(cmd, args[0])
		switch {
		case err != nil:
			return err
		case *out != "" && *out != "-":
			return save(cmd, doc, *out, *asJSON)
		case *asJSON:
			return format.Write(cmd.OutOrStdout(), doc, format.JSON)
		}
		return format.Write(cmd.OutOrStdout(), doc, format.YAML)
	}
	return cmd
}

func save(cmd *cobra.Command, doc *format.Document, path string, asJSON bool) error {
	if err := format.Save(path, doc); err != nil {
		return err
	}
	size := measure(doc)
	if asJSON {
		return printJSON(cmd, struct {
			File string `json:"file"`
			sizeJSON
		}{path, size})
	}
	printf(cmd, "wrote %s: %s\n", path, size.String())
	return nil
}
