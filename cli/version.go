package cli

import (
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/plugins/format"
)

func init() { register(newVersionCommand) }

type build struct {
	Version  string   `json:"version"`
	Go       string   `json:"go"`
	Platform string   `json:"platform"`
	Formats  []string `json:"formats"`
}

func readBuild() build {
	const module = "github.com/interlock-net/interlock"
	b := build{Version: "(devel)", Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH, Formats: format.Names()}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Version != "" {
				b.Version = m.Version
			}
		}
	}
	return b
}

func newVersionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version and the formats that it reads", Args: arguments()}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		b := readBuild()
		if *asJSON {
			return printJSON(cmd, b)
		}
		printf(cmd, "interlock %s, %s, %s\nformats: %s\n", b.Version, b.Go, b.Platform, strings.Join(b.Formats, ", "))
		return nil
	}
	return cmd
}
