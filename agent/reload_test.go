package agent_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/testbed"
)

func TestPoliciesFollowTheirFile(t *testing.T) {
	t.Parallel()
	r := baited(t, testbed.Options{Policy: policies(h1NotToH3)})
	r.must("s1", insert(route(p, 2)))
	check(t, r.WriteFile("policy.yaml", policies(noLoops)))
	r.wantLog("file reloaded")
	r.wantLog("finding", "no-loops")
	r.must("s2", insert(route(q, 2)))
	r.refuses("s1", insert(route(q, 2)), "no-loops")
}

func TestABadPolicyFileLeavesTheOldPolicies(t *testing.T) {
	r := baited(t, testbed.Options{})
	for _, bad := range []string{"", "version: 1\npolicies: [{name: x, from: nobody, to: h2}]", "{{{", policies(noLoops, noLoops)} {
		check(t, r.WriteFile("policy.yaml", bad))
		if err := r.Agent.Reload(); err == nil || !strings.Contains(err.Error(), "policy.yaml") {
			t.Errorf("%q: %v", bad, err)
		}
		r.refuses("s1", insert(route(p, 2)), "no-loops")
	}
	check(t, os.Remove(filepath.Join(r.Folder, "policy.yaml")))
	if r.Agent.Reload() == nil {
		t.Error("a missing file was reloaded")
	}
	r.refuses("s1", insert(route(p, 2)), "no-loops")
	r.wantLog("file not reloaded", "nobody")
}

func TestNoWriteSlipsThroughAReload(t *testing.T) {
	r := baited(t, testbed.Options{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := range 40 {
			if err := errors.Join(r.WriteFile("policy.yaml", policies([]string{noLoops, h1NotToH3}[:1+i%2]...)), r.Agent.Reload()); err != nil {
				t.Error(err)
			}
		}
	}()
	for range 40 {
		wantSlots(t, r.send("s1", insert(route(p, 2)), insert(route(q, 1)), remove(route(q, 1))), refused, ok, ok)
	}
	<-done
}

func TestFailuresFollowTheirFile(t *testing.T) {
	r := start(t, testbed.Options{
		Policy: policies(noHoles), Settings: "failures: down.yaml", Files: map[string]string{"down.yaml": `{version: 1, down: ["s1:1"]}`},
	})
	r.refuses("s1", insert(route(p, 1)), "no-holes")
	r.must("s2", insert(route(p, 1)))
	check(t, r.WriteFile("down.yaml", `{version: 1, down: [h2, "s1:7"]}`))
	if r.Agent.Reload() == nil {
		t.Error("an unknown port was taken")
	}
	r.wantVerdict(verify.Holds)
	check(t, r.WriteFile("down.yaml", `{version: 1, down: [h2]}`))
	check(t, r.Agent.Reload())
	r.must("s1", insert(route(p, 1)))
	r.wantVerdict(verify.Violated)
}
