// Runtests runs "go test" with its arguments, and names each test that was skipped and why.
// With INTERLOCK_STRICT set, a skip is a failure unless it is for want of a hand-built peer.
package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "runtests:", err)
		os.Exit(1)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	cmd := exec.CommandContext(ctx, "go", append([]string{"test", "-json"}, os.Args[1:]...)...)
	cmd.Stderr = os.Stderr
	events, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	verdict := report(events, os.Stdout, os.Getenv("INTERLOCK_STRICT") != "")
	if err := cmd.Wait(); verdict == nil {
		return err
	}
	return verdict
}
