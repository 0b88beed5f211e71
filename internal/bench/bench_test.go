// Package bench_test measures the verifier against its targets of speed and memory.
package bench_test

import (
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/plugins/format"
	_ "github.com/interlock-net/interlock/plugins/format/apkeep"
	_ "github.com/interlock-net/interlock/plugins/format/flash"
	_ "github.com/interlock-net/interlock/plugins/format/tulkun"
)

var (
	loopFree      = policy.Policy{Name: "no-loops", Kind: policy.LoopFree}
	blackHoleFree = policy.Policy{Name: "no-holes", Kind: policy.BlackHoleFree}
)

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func dataSet(tb testing.TB, name string, replay bool) *format.Document {
	tb.Helper()
	doc, err := format.Load(testenv.Data(tb, name), format.Options{Replay: replay})
	check(tb, err)
	return doc
}

func loaded(tb testing.TB, n network.Network, policies ...policy.Policy) *verify.Verifier {
	tb.Helper()
	v := verify.New(n.Topology)
	check(tb, v.Load(n.Rules))
	check(tb, v.SetPolicies(policies))
	return v
}

// admit does for one update what the agent does, whatever the verdict.
func admit(tb testing.TB, v *verify.Verifier, changes ...network.Change) verify.Verdict {
	if err := v.Apply(changes...); err != nil {
		tb.Fatal(err)
	}
	verdict := v.Check().Verdict()
	v.Commit()
	return verdict
}

// report gives a figure with its target. A miss is not a failure, since a busy machine can cause one.
func report(b *testing.B, figure float64, unit, target string, met bool) {
	b.Helper()
	b.ReportMetric(figure, unit)
	if !met {
		b.Logf("MISSED: %.2f %s, and the target is %s", figure, unit, target)
	}
}
