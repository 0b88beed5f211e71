package netlabtest

import (
	"errors"
	"io/fs"
	"os/exec"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/testenv"
)

// ForTest makes a namespace that ends with the test, or skips the test for want of the right to make one.
func ForTest(tb testing.TB) *netlab.Namespace {
	tb.Helper()
	n, err := netlab.New()
	if errors.Is(err, fs.ErrPermission) {
		testenv.Missing(tb, "root, to make network namespaces")
	}
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(n.Close)
	return n
}

// Shell runs a script in a namespace, stopping at its first error, and returns its output. It needs iproute2.
func Shell(tb testing.TB, n *netlab.Namespace, script string) string {
	tb.Helper()
	testenv.Program(tb, "ip")
	var output strings.Builder
	cmd := exec.Command("sh", "-ec", script)
	cmd.Stdout, cmd.Stderr = &output, &output
	err := n.Start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		tb.Fatalf("%s: %v\n%s", script, err, &output)
	}
	return output.String()
}
