package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/internal/lab"
)

func init() { register(newLabCommand) }

func newLabCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lab up|down|exec|run",
		Short: "Build a network in namespaces, and send real packets through it (needs root)",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usageError(cmd, fmt.Sprintf("unknown command %q: use up, down, exec or run", args[0]))
			}
			return cmd.Help()
		},
	}
	cmd.AddCommand(newLabUpCommand(), newLabDownCommand(), newLabExecCommand(), newLabRunCommand())
	return cmd
}

func addLabNameFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("name", "default", "the `NAME` of the lab, when there are several")
}

func addBMv2Flag(cmd *cobra.Command, options *lab.Options) {
	cmd.Flags().BoolVar(&options.BMv2, "bmv2", false, "make each device a "+lab.SwitchProgram+" from PATH, and not a Linux router")
}

func untilInterrupted(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
}

func newLabUpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up NETWORK",
		Short: "Build a network, with its rules, and leave it running",
		Args:  arguments("NETWORK"),
	}
	var options lab.Options
	in, name, asJSON := addNetworkFlags(cmd), addLabNameFlag(cmd), addJSONFlag(cmd)
	addBMv2Flag(cmd, &options)
	foreground := cmd.Flags().Bool("foreground", false, "stay, and take the lab down when interrupted")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		show := func(d lab.Description) error {
			if *asJSON {
				return printJSON(cmd, d)
			}
			printLab(cmd, d)
			return nil
		}
		if !*foreground {
			d, err := detachLab(cmd, "--name="+*name, "--format="+in.Format, fmt.Sprint("--bmv2=", options.BMv2), fmt.Sprint("--no-hairpin=", in.noHairpin), "--", args[0])
			if err != nil {
				return err
			}
			return show(d)
		}
		doc, err := in.load(cmd, args[0])
		if err != nil {
			return err
		}
		ctx, stop := untilInterrupted(cmd)
		defer stop()
		// A lab whose starter has gone is taken down in good order, by the failed write.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
		return lab.Keep(ctx, *name, doc, options, show)
	}
	return cmd
}

// detachLab starts this program again to keep the lab, and returns when that is ready.
func detachLab(cmd *cobra.Command, args ...string) (lab.Description, error) {
	var answer struct {
		lab.Description
		Error string `json:"error"`
	}
	self, err := os.Executable()
	if err != nil {
		return answer.Description, err
	}
	keeper := exec.Command(self, append([]string{"lab", "up", "--foreground", "--json"}, args...)...)
	var complaints bytes.Buffer
	keeper.SysProcAttr, keeper.Stderr = &syscall.SysProcAttr{Setsid: true}, &complaints
	output, err := keeper.StdoutPipe()
	if err == nil {
		err = keeper.Start()
	}
	if err != nil {
		return answer.Description, err
	}
	ctx, stop := untilInterrupted(cmd)
	defer stop()
	defer context.AfterFunc(ctx, func() { _ = keeper.Process.Signal(syscall.SIGTERM) })()
	if json.NewDecoder(output).Decode(&answer) == nil && answer.Error == "" {
		return answer.Description, nil
	}
	if err = keeper.Wait(); answer.Error != "" {
		return answer.Description, errors.New(answer.Error)
	}
	return answer.Description, fmt.Errorf("the lab ended before it was up: %w\n%s", err, &complaints)
}

func printLab(cmd *cobra.Command, d lab.Description) {
	printf(cmd, "The lab %q is up.\n", d.Name)
	for _, name := range slices.Sorted(maps.Keys(d.Nodes)) {
		if n := d.Nodes[name]; n.Listen == "" {
			printf(cmd, "  %-12s host    %s\n", name, strings.Join(n.Addresses, " "))
		} else {
			printf(cmd, "  %-12s device  P4Runtime on %s, once guarded\n", name, n.Listen)
		}
	}
	for _, why := range shown(d.LeftOut, maxShown) {
		printf(cmd, "Left out at %s\n", why)
	}
	if len(d.LeftOut) > maxShown {
		printf(cmd, "... and %s more were left out: --json lists all\n", thousands(len(d.LeftOut)-maxShown))
	}
	printf(cmd, "To guard it: interlock agent --config %s\n", d.Agent)
}

func newLabDownCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "down", Short: "End a lab and the commands that run in it", Args: arguments()}
	name := addLabNameFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		err := lab.Down(cmd.Context(), *name)
		if errors.Is(err, lab.ErrNotUp) {
			note(cmd, "%s", err.Error())
			return nil
		}
		return err
	}
	return cmd
}

func newLabExecCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "exec NODE COMMAND...", Short: "Run a command in a host or a device, and exit as it does"}
	name := addLabNameFlag(cmd)
	cmd.Flags().SetInterspersed(false)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 1 && args[1] == "--" {
			args = slices.Delete(args, 1, 2)
		}
		if len(args) < 2 {
			return arguments("NODE", "COMMAND")(cmd, args)
		}
		child := exec.Command(args[1], args[2:]...)
		child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
		signals := make(chan os.Signal, 1)
		signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
		defer signal.Stop(signals)
		err := lab.Exec(*name, args[0], child, signals)
		exit, ended := errors.AsType[*exec.ExitError](err)
		if !ended {
			return err
		}
		if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
			return exitStatus(128 + int(status.Signal()))
		}
		return exitStatus(exit.ExitCode())
	}
	return cmd
}
