//go:build unix

package agent_test

import (
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
)

// hypercube has a host on each even corner, and a hub that all corners send to. Without the hub, joining the hosts
// is a Steiner tree problem that is known to be hard to bound.
func hypercube(dimensions int) (wiring string, prepare func(string, *memswitch.Switch) error) {
	hosts, devices, links := []string{"h2: {address: 10.0.2.2}"}, []string{"hub: {}"}, []string{`[h2, "c0:1"]`}
	for corner := range 1 << dimensions {
		devices, links = append(devices, fmt.Sprintf("c%d: {}", corner)), append(links, fmt.Sprintf(`["c%d:2", "hub:%d"]`, corner, 1+corner))
		if corner > 0 && bits.OnesCount(uint(corner))%2 == 0 {
			hosts, links = append(hosts, fmt.Sprintf("from%d: {address: 10.0.1.%[1]d}", corner)), append(links, fmt.Sprintf(`[from%d, "c%[1]d:1"]`, corner))
		}
		for d := range dimensions {
			if other := corner ^ 1<<d; other > corner {
				links = append(links, fmt.Sprintf(`["c%d:%d", "c%d:%[2]d"]`, corner, 3+d, other))
			}
		}
	}
	wiring = fmt.Sprintf("version: 1\nhosts: {%s}\ndevices: {%s}\nlinks: [{endpoints: %s}]\n",
		strings.Join(hosts, ", "), strings.Join(devices, ", "), strings.Join(links, "}, {endpoints: "))
	return wiring, func(name string, sw *memswitch.Switch) error {
		if name == "hub" || name == "c0" {
			return sw.Apply(insert(route(h2Route, 1)))
		}
		if !strings.Contains(wiring, "from"+name[1:]+":") {
			return nil
		}
		return sw.Apply(insert(route(h2Route, 2)))
	}
}

// The end of the test shows that closing the agent ends the solver.
func TestWritesGoOnWhileASolverHangs(t *testing.T) {
	folder := t.TempDir()
	started := filepath.Join(folder, "started")
	script := fmt.Sprintf("#!/bin/sh\n: >%q\nexec sleep 600\n", started)
	check(t, os.WriteFile(filepath.Join(folder, "cbc"), []byte(script), 0o700))
	t.Setenv("PATH", folder+string(os.PathListSeparator)+os.Getenv("PATH"))
	wiring, prepare := hypercube(5)
	r := start(t, testbed.Options{
		Network: wiring, Prepare: prepare, Settings: "repair: {solver: cbc, deadline: 10m}",
		Policy: policies(`{name: all, from: "from*", to: h2, on-violation: repair}`),
	})
	check(t, r.Agent.SetUp("hub", false))
	for _, err := os.Stat(started); err != nil; _, err = os.Stat(started) {
		if time.Sleep(10 * time.Millisecond); r.log.count("repaired")+r.log.count("failure not repaired") > 0 {
			t.Fatal("the solver was not asked")
		}
	}
	r.must("c1", insert(route(p, 3)))
	if r.log.count("repaired") > 0 {
		t.Error("the write waited for the repair")
	}
}
