// Package cli is the interlock command. A program that imports its own plugins and calls [Main] is
// an interlock binary that has them.
package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/textfile"
)

// exitStatus ends a command that has already said all it has to say.
type exitStatus int

const (
	// exitViolated also stands for "impossible".
	exitViolated  exitStatus = 1
	exitBadInput  exitStatus = 2
	exitUndecided exitStatus = 3
)

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// exitFor returns what a command returns once it has printed a verdict.
func exitFor(verdict verify.Verdict) error {
	switch verdict {
	case verify.Violated:
		return exitViolated
	case verify.Undecided:
		return exitUndecided
	default:
		return nil
	}
}

var commands []func() *cobra.Command

// register adds a command. Each command's file calls it from init.
func register(newCommand func() *cobra.Command) { commands = append(commands, newCommand) }

// Main runs the command in os.Args and returns its exit status:
// 0 holds or done, 1 violated or impossible, 2 bad input, 3 undecided.
func Main() int { return run(os.Args[1:], os.Stdout, os.Stderr) }

func run(args []string, stdout, stderr io.Writer) int {
	root := newRoot()
	out := &watchedWriter{Writer: stdout}
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	root.SetOut(out)
	root.SetErr(stderr)
	cmd, err := root.ExecuteC()
	if out.err != nil {
		err = fmt.Errorf("writing the output: %w", out.err)
	}
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	for line := range strings.Lines("interlock: " + strings.TrimSpace(err.Error())) {
		_, _ = fmt.Fprintln(stderr, textfile.Printable(strings.ReplaceAll(strings.TrimSuffix(line, "\n"), "\t", "  ")))
	}
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON && !out.used {
		_ = printJSON(cmd, describeError(err)) // the error is on standard error already
	}
	return int(exitBadInput)
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "interlock",
		Short: "Check forwarding changes against network-wide policy",
		Long: `Interlock checks forwarding changes against network-wide policy, offline or in the write path.

Exit status: 0 holds or done, 1 violated or impossible, 2 bad input, 3 undecided.`,
		Version:       readBuild().Version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(explainFlag)
	for _, newCommand := range commands {
		root.AddCommand(newCommand())
	}
	return root
}

func explainFlag(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
		if nearest, ok := textfile.Nearest(unknown.GetSpecifiedName(), names); ok && unknown.GetSpecifiedShortnames() == "" {
			return fmt.Errorf("%w: did you mean --%s?", err, nearest)
		}
	}
	return usageError(cmd, err.Error())
}

func usageError(cmd *cobra.Command, cause string) error {
	return fmt.Errorf("%s\nusage: %s", cause, cmd.UseLine())
}

// arguments accepts exactly the named arguments.
func arguments(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return usageError(cmd, names[len(args)]+" is missing")
		case len(args) > len(names):
			return usageError(cmd, fmt.Sprintf("%q is one argument too many", args[len(names)]))
		}
		return nil
	}
}

type errorJSON struct {
	Error string `json:"error"`
	File  string `json:"file,omitempty"`
	Line  int    `json:"line,omitempty"`
}

func describeError(err error) errorJSON {
	described := errorJSON{Error: err.Error()}
	if placed, ok := errors.AsType[*textfile.Error](err); ok {
		described.File, described.Line = placed.File, placed.Line
	}
	return described
}

// watchedWriter keeps the first error, so that a full disk cannot pass for a finished report.
type watchedWriter struct {
	io.Writer
	mu   sync.Mutex
	used bool
	err  error
}

func (w *watchedWriter) Write(data []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n, err := w.Writer.Write(data)
	if w.used = true; w.err == nil {
		w.err = err
	}
	return n, err
}
