package bmv2test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
)

// binary is where the first test that needs interlock builds it.
var binary string

var build = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "build", "-o", binary, "github.com/interlock-net/interlock/cmd/interlock").CombinedOutput()
})

func TestMain(m *testing.M) {
	folder, err := os.MkdirTemp("", "bmv2test")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer func() { _ = os.RemoveAll(folder) }()
	binary = filepath.Join(folder, "interlock")
	m.Run()
}

// agent is the real binary, with a folder for its files.
type agent struct {
	*process
	folder string
}

// runAgent takes the rest of the configuration, and the content of the two files that it names.
func runAgent(t *testing.T, in *netlab.Namespace, config, network, policy string) *agent {
	t.Helper()
	if output, err := build(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	a := &agent{folder: t.TempDir()}
	a.save(t, "agent.yaml", "network: network.yaml\npolicy: policy.yaml\n"+config)
	a.save(t, "network.yaml", network)
	a.save(t, "policy.yaml", policy)
	a.process = run(t, in, binary, "agent", "--verbose", "--config", filepath.Join(a.folder, "agent.yaml"))
	return a
}

func (a *agent) save(t *testing.T, name, content string) {
	t.Helper()
	must(t, os.WriteFile(filepath.Join(a.folder, name), []byte("version: 1\n"+content), 0o600))
}

func TestAgentIsTransparent(t *testing.T) {
	const (
		guarded, front = "127.0.0.1:9560", "127.0.0.1:9561"
		// No write can make a loop here, so every answer is to be the switch's.
		network = "hosts: {h: {}}\ndevices: {s: {}}\nlinks: [{endpoints: [h, 's:1']}]"
		policy  = "policies: [{name: no-loops, kind: loop-free}]"
	)
	for _, program := range []string{"basic", "onos-basic"} {
		for _, mode := range []string{"enforce", "observe"} {
			for seed := range *seeds {
				t.Run(fmt.Sprintf("%s/%s/seed=%d", program, mode, seed), func(t *testing.T) {
					config, lab := compiled(t, program), netlabtest.ForTest(t)
					runSwitch(t, lab, switchAddress)
					runSwitch(t, lab, guarded)
					settings := fmt.Sprintf("mode: %s\ndrain: 1ms\ndevices: {s: {listen: %s, target: %s, profile: %s}}", mode, front, guarded, program)
					runAgent(t, lab, settings, network, policy)
					through, direct := connect(t, lab.Dial, front, 1), connect(t, lab.Dial, switchAddress, 1)
					through.load(config)
					direct.load(config)
					converse(t, seed, config, through, direct)
				})
			}
		}
	}
}
