// Package testenv finds what some tests need beyond Go, and decides whether its absence is a skip or a failure.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Data returns the path of a file or folder among the public data sets.
func Data(tb testing.TB, elem ...string) string {
	tb.Helper()
	root := os.Getenv("INTERLOCK_TESTDATA")
	if root == "" {
		Missing(tb, "the public data sets (set INTERLOCK_TESTDATA)")
	}
	path := filepath.Join(append([]string{root}, elem...)...)
	if _, err := os.Stat(path); err != nil {
		tb.Fatalf("INTERLOCK_TESTDATA: %v", err)
	}
	return path
}

// Program returns the path of a program that CI installs.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(tb, name+" on PATH")
	}
	return path
}

// Missing skips a test for want of something that CI provides. In CI it fails the test.
func Missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("INTERLOCK_STRICT") != "" {
		tb.Fatalf("needs %s", what)
	}
	tb.Skipf("needs %s", what)
}

// MissingPeer skips a test for want of a peer that can only be built by hand, in CI too.
func MissingPeer(tb testing.TB, what string) {
	tb.Helper()
	tb.Skipf("needs a hand-built peer: %s", what)
}
