package agent_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/recording"
)

// guard starts an agent with the given files beside its configuration.
func guard(t testing.TB, config string, files map[string]string) (*agent.Agent, error) {
	t.Helper()
	folder := t.TempDir()
	for name, content := range files {
		check(t, os.WriteFile(filepath.Join(folder, name), []byte(content), 0o600))
	}
	check(t, os.WriteFile(filepath.Join(folder, "agent.yaml"), []byte(config), 0o600))
	a, err := agent.Start(t.Context(), filepath.Join(folder, "agent.yaml"), agent.Options{})
	if err == nil {
		t.Cleanup(a.Close)
	}
	return a, err
}

func TestRecordingsGetTheSameAnswersThroughTheAgent(t *testing.T) {
	const alone = `{version: 1, hosts: {h1: {}, h2: {}}, devices: {s1: {}}, links: [{endpoints: [h1, "s1:1"]}, {endpoints: [h2, "s1:2"]}]}`
	for _, name := range recording.Names(t) {
		// A recording that keeps to a program with a shipped profile must need no leniency.
		profile, settings := "basic", []string{"mode: observe", "undecided: pass"}
		var programs []string
		for _, line := range recording.Load(t, name) {
			if line.Program != "" {
				programs = append(programs, line.Program)
			}
		}
		if programs = slices.Compact(programs); len(programs) == 1 && (programs[0] == "basic" || programs[0] == "onos-basic") {
			profile, settings = programs[0], append(settings, "undecided: reject")
		}
		for _, setting := range settings {
			t.Run(name+"/"+setting, func(t *testing.T) {
				want := recording.Replay(t, name, (*memswitch.Switch).Addr)
				got := recording.Replay(t, name, func(sw *memswitch.Switch) string {
					config := fmt.Sprintf("version: 1\nnetwork: n.yaml\n%s\ndevices: {s1: {listen: 0, target: %q, profile: %s}}", setting, sw.Addr(), profile)
					a, err := guard(t, config, map[string]string{"n.yaml": alone})
					check(t, err)
					return a.Address("s1")
				})
				for i := range want {
					if got[i] != want[i] {
						t.Errorf("through the agent: %s\nfrom the switch: %s", got[i], want[i])
					}
				}
			})
		}
	}
}
