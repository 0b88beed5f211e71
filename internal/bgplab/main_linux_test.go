package bgplab_test

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"testing"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/internal/bgplab"
)

// agentVariable names a configuration file, and makes this program an agent, for one that has to live in a namespace.
const agentVariable = "BGPLAB_TEST_AGENT"

func TestMain(m *testing.M) {
	// The tests spend their time waiting for sessions to come up.
	err := flag.Set("test.parallel", "8")
	if file := os.Getenv(agentVariable); file != "" {
		err = beAgent(file)
	} else if err == nil {
		m.Run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
}

// runAgent starts an agent as the daemon of a node.
func (r *rig) runAgent(node *bgplab.Node, file string) {
	r.Helper()
	cmd := exec.Command("/proc/self/exe")
	cmd.Env = append(os.Environ(), agentVariable+"="+file, "TMPDIR="+r.Folder)
	r.must(node.Run(cmd))
}

// writes waits for the daemon of a node to write something.
func (r *rig) writes(node *bgplab.Node, want string) {
	r.Helper()
	r.await(func() string {
		if !strings.Contains(node.Log(), want) {
			return fmt.Sprintf("%s has not written %q:\n%s", node.Name, want, node.Log())
		}
		return ""
	})
}

func beAgent(file string) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	a, err := agent.Start(ctx, file, agent.Options{Logger: slog.New(slog.NewTextHandler(os.Stderr, nil))})
	if err == nil {
		<-ctx.Done()
		a.Close()
	}
	return err
}
