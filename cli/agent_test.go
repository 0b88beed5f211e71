//go:build unix

package cli

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
)

// TestAgentProcess runs the example through the real command, with its ports changed to the test's own.
func TestAgentProcess(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	folder := t.TempDir()
	check(os.CopyFS(folder, os.DirFS("../examples/agent")))
	config := "version: 1\nnetwork: network.yaml\npolicy: policy.yaml\nfailures: failures.yaml\ndevices:\n"
	for _, name := range []string{"s1", "s2", "s3"} {
		sw, err := memswitch.Start(memswitch.Options{P4Info: testbed.Basic()})
		check(err)
		defer sw.Close()
		check(sw.Apply(testbed.Insert(testbed.Route("10.9.0.0/24", map[string]int{"s1": 1, "s2": 2, "s3": 2}[name]))))
		config += fmt.Sprintf("  %s: {listen: 0, target: %q, profile: basic}\n", name, sw.Addr())
	}
	check(os.WriteFile(filepath.Join(folder, "agent.yaml"), []byte(config), 0o600))

	process := exec.CommandContext(t.Context(), "interlock", "agent", "--json", "--config", filepath.Join(folder, "agent.yaml"))
	stderr, err := process.StderrPipe()
	check(err)
	check(process.Start())
	defer time.AfterFunc(time.Minute, func() { _ = process.Process.Kill() }).Stop()
	log := bufio.NewScanner(stderr)
	await := func(message string) (record struct{ Msg, Listen, Policy string }) {
		t.Helper()
		for !strings.HasPrefix(record.Msg, message) {
			if !log.Scan() {
				t.Fatalf("the agent ended before it logged %q", message)
			}
			check(json.Unmarshal(log.Bytes(), &record))
		}
		return record
	}
	client, err := testbed.Dial(await("guarding").Listen)
	check(err)
	defer func() { check(client.Conn.Close()) }()
	loop := testbed.Modify(testbed.Route("10.9.0.0/24", 2))
	if client.Send(t.Context(), loop) == nil || await("update refused").Policy != "no-loops" {
		t.Error("the loop was not refused")
	}

	// The file has not changed, so only the signal can be the cause.
	check(process.Process.Signal(syscall.SIGHUP))
	await("file reloaded")
	check(os.WriteFile(filepath.Join(folder, "policy.yaml"), []byte("policies: ["), 0o600))
	await("file not reloaded")
	if client.Send(t.Context(), loop) == nil {
		t.Error("a bad file took the policies away")
	}
	check(process.Process.Signal(syscall.SIGTERM))
	await("stopping")
	check(process.Wait())
}
