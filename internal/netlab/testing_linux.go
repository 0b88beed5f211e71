package netlab

import (
	"errors"
	"io/fs"
	"testing"

	"github.com/interlock-net/interlock/internal/testenv"
)

// ForTest makes a namespace that ends with the test, or skips the test for want of the right to make one.
func ForTest(tb testing.TB) *Namespace {
	tb.Helper()
	n, err := New()
	if errors.Is(err, fs.ErrPermission) {
		testenv.Missing(tb, "root, to make network namespaces")
	}
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(n.Close)
	return n
}
