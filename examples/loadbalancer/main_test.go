package main

import (
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/interlock-net/interlock/engine/verify"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestBalancerFollowsTheRepairWhileTheRouterPassesThrough(t *testing.T) {
	bed, err := start(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer bed.Close()
	var out strings.Builder
	if err := run(t.Context(), bed, &out); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"alice goes to replica1", "bob goes to replica2", "staff-only is violated", "guest goes to replica2", "carol goes to replica2", "reads 1 entry",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q is not in:\n%s", want, &out)
		}
	}
	if report, err := bed.Agent.Audit(); err != nil || report.Verdict() != verify.Holds {
		t.Errorf("the network is left with %v, %v", report, err)
	}
}
