package cli

import (
	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/internal/suggest"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/plugins/format"
)

func newSuggestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "suggest NETWORK [--out FILE]",
		Short:   "Write the reachability and isolation that hold today, as a policy file",
		Example: "  interlock policy suggest network.yaml --out policy.yaml",
		Args:    arguments("NETWORK"),
	}
	input, asJSON := addNetworkFlags(cmd), addJSONFlag(cmd)
	out := cmd.Flags().StringP("out", "o", "", "write to `FILE`, as JSON or YAML by its extension (default: standard output)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file, err := suggestPolicies(cmd, input, args[0])
		switch {
		case err != nil:
			return err
		case *out != "" && *out != "-":
			return saveSuggestions(cmd, file, *out, *asJSON)
		case *asJSON:
			return file.WriteJSON(cmd.OutOrStdout())
		}
		return file.WriteYAML(cmd.OutOrStdout())
	}
	return cmd
}

func suggestPolicies(cmd *cobra.Command, input *networkFlags, path string) (*suggest.File, error) {
	doc, err := input.load(cmd, path)
	if err != nil {
		return nil, err
	}
	verifier, err := newVerifier(cmd, doc, nil)
	if err != nil {
		return nil, err
	}
	surveying := startProgress(cmd, "finding what holds")
	result, err := suggest.Policies(verifier, surveying.set)
	surveying.stop()
	if err != nil {
		return nil, err
	}
	for _, text := range result.Notes {
		note(cmd, "%s", text)
	}
	return suggest.NewFile(doc.Topology, result.Suggestions), nil
}

func saveSuggestions(cmd *cobra.Command, file *suggest.File, path string, asJSON bool) error {
	write := file.WriteYAML
	if format.SyntaxOf(path) == format.JSON {
		write = file.WriteJSON
	}
	if err := textfile.Replace(path, write); err != nil {
		return err
	}
	if asJSON {
		return file.WriteJSON(cmd.OutOrStdout())
	}
	printf(cmd, "wrote %s: %s\n", path, counted(len(file.Policies), "policy"))
	return nil
}
