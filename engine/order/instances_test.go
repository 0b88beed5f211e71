package order_test

import (
	"bytes"
	"encoding/csv"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/order"
	"github.com/interlock-net/interlock/internal/reroute"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// instance is a row of the published answers.
type instance struct {
	name, verdict             string
	switches, changed, rounds int
	files                     *textfile.Tree
}

func instances(tb testing.TB) []instance {
	tb.Helper()
	files := must(textfile.Open(testenv.Data(tb, "updates", "updates.tar.gz")))
	rows := must(csv.NewReader(bytes.NewReader(must(textfile.Read(testenv.Data(tb, "updates", "answers.csv"))))).ReadAll())
	var all []instance
	for _, row := range rows[1:] {
		all = append(all, instance{row[0], row[3], must(strconv.Atoi(row[1])), must(strconv.Atoi(row[2])), must(strconv.Atoi("0" + row[4])), files})
	}
	return all
}

func (in instance) read() *reroute.Problem {
	return must(reroute.Read(must(yamlfile.Parse(in.name, must(in.files.Read(in.name))))))
}

func TestPublishedInstances(t *testing.T) {
	outcomes := map[string]order.Outcome{"solvable": order.Planned, "no-order": order.Impossible, "bad-final": order.NewBroken}
	for i, in := range instances(t) {
		if i%thinning != 0 || thinning > 1 && in.switches > 1000 {
			continue
		}
		t.Run(in.name, func(t *testing.T) {
			t.Parallel()
			p := in.read()
			plan := solve(t, p, order.Options{})
			if plan.Outcome != outcomes[in.verdict] || len(plan.Rounds) != in.rounds || plan.Minimal != (in.rounds > 0) {
				t.Fatalf("%s in %d rounds (minimal: %v; %s), want %s in %d", plan.Outcome, len(plan.Rounds), plan.Minimal, plan.Reason, in.verdict, in.rounds)
			}
			if plan.Outcome != order.Planned {
				return
			}
			var devices []network.Node
			for _, round := range plan.Rounds {
				devices = append(devices, round.Devices...)
			}
			if slices.Sort(devices); len(devices) != in.changed || len(slices.Compact(devices)) != in.changed {
				t.Errorf("the plan changes %d switches, want %d once each", len(devices), in.changed)
			}
			if strings.HasPrefix(in.name, "tangled/") {
				checkInFlight(t, p, plan)
			} else if in.switches < 40 {
				if found := harm(p, roundsOf(p.Old.Topology, plan), 3); found != "" {
					t.Error(found)
				}
			}
		})
	}
}
