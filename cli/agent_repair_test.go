//go:build unix

package cli

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// repairingAgent is a run of the real command before two switches.
type repairingAgent struct {
	*exec.Cmd
	clients map[string]*testbed.Client
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startRepairingAgent(t *testing.T, config string) repairingAgent {
	a := repairingAgent{exec.CommandContext(t.Context(), "interlock", "agent", "--json", "--config", config), map[string]*testbed.Client{}}
	stderr, err := a.StderrPipe()
	succeed(t, err)
	succeed(t, a.Start())
	t.Cleanup(func() { _ = a.Wait() }) // the end of the test has killed it
	for log := bufio.NewScanner(stderr); len(a.clients) < 2; {
		var record struct{ Msg, Device, Listen string }
		if !log.Scan() || json.Unmarshal(log.Bytes(), &record) != nil {
			t.Fatalf("the agent ended with %q", log.Text())
		}
		if record.Msg == "guarding" {
			client, err := testbed.Dial(record.Listen)
			succeed(t, err)
			t.Cleanup(func() { _ = client.Conn.Close() })
			a.clients[record.Device] = client
		}
	}
	return a
}

func TestRepairOutlivesAKilledAgent(t *testing.T) {
	const toH2 = "10.0.2.2/32"
	folder, switches := t.TempDir(), map[string]*memswitch.Switch{}
	files := map[string]string{
		"agent.yaml":  "network: network.yaml\npolicy: policy.yaml\nrepair: {solver: none, deadline: 30s}\ndevices:\n",
		"policy.yaml": "policies: [{name: h1-h2, from: h1, to: h2, on-violation: repair}]",
		"network.yaml": `hosts: {h1: {address: 10.0.1.1}, h2: {address: 10.0.2.2}}
devices: {s1: {}, s2: {}}
links: [{endpoints: [h1, "s1:1"]}, {endpoints: [h2, "s1:2"]}, {endpoints: ["s1:3", "s2:1"]}, {endpoints: ["s2:2", h2]}]`,
	}
	for _, name := range []string{"s1", "s2"} {
		sw, err := memswitch.Start(memswitch.Options{P4Info: testbed.Basic()})
		succeed(t, err)
		t.Cleanup(sw.Close)
		switches[name] = sw
		files["agent.yaml"] += fmt.Sprintf("  %s: {listen: 0, target: %q, profile: basic}\n", name, sw.Addr())
	}
	for name, content := range files {
		succeed(t, os.WriteFile(filepath.Join(folder, name), []byte("version: 1\n"+content), 0o600))
	}
	succeed(t, switches["s1"].Apply(testbed.Insert(testbed.Route(toH2, 2))))

	first := startRepairingAgent(t, filepath.Join(folder, "agent.yaml"))
	succeed(t, first.clients["s1"].Send(t.Context(), testbed.Modify(testbed.Route(toH2, 3))))
	succeed(t, first.Process.Kill())

	second := startRepairingAgent(t, filepath.Join(folder, "agent.yaml"))
	read, err := second.clients["s2"].Fetch(t.Context(), entry.Table(&p4v1.TableEntry{}))
	if held := switches["s2"].Installed(); err != nil || len(read) != 0 || len(held) != 1 {
		t.Fatalf("s2 holds %v, and the controller reads %v, %v", held, read, err)
	}
	succeed(t, second.clients["s1"].Send(t.Context(), testbed.Modify(testbed.Route(toH2, 2))))
	for deadline := time.Now().Add(time.Minute); len(switches["s2"].Installed()) > 0; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the repair was not withdrawn")
		}
	}
}
