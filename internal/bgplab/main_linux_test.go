package bgplab_test

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"testing"

	"github.com/interlock-net/interlock/agent"
)

// agentVariable names a configuration file, and makes this program an agent, for one that has to live in a namespace.
const agentVariable = "BGPLAB_TEST_AGENT"

func TestMain(m *testing.M) {
	// The tests spend their time waiting for sessions to come up.
	err := flag.Set("test.parallel", "8")
	if file := os.Getenv(agentVariable); file != "" {
		err = runAgent(file)
	} else if err == nil {
		m.Run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
}

func runAgent(file string) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	a, err := agent.Start(ctx, file, agent.Options{Logger: slog.New(slog.NewTextHandler(os.Stderr, nil))})
	if err == nil {
		<-ctx.Done()
		a.Close()
	}
	return err
}
