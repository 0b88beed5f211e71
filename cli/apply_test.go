//go:build unix

package cli

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/interlock-net/interlock/dataplane/memswitch"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

// liveTriangle is the real agent before the switches of examples/agent, with the routes of examples/agent/direct.yaml.
type liveTriangle struct {
	t           *testing.T
	folder, api string
	agent       *exec.Cmd
	switches    map[string]*memswitch.Switch
	clients     map[string]*testbed.Client
}

const toH2 = "10.0.2.0/24"

func startTriangle(t *testing.T, settings string) *liveTriangle {
	l := &liveTriangle{t: t, folder: t.TempDir(), switches: map[string]*memswitch.Switch{}}
	succeed(t, os.CopyFS(l.folder, os.DirFS("../examples/agent")))
	config := "version: 1\nnetwork: network.yaml\npolicy: policy.yaml\napi: 0\n" + settings + "\ndevices:\n"
	for _, name := range []string{"s1", "s2", "s3"} {
		sw, err := memswitch.Start(memswitch.Options{P4Info: testbed.Basic()})
		succeed(t, err)
		t.Cleanup(sw.Close)
		l.switches[name] = sw
		config += fmt.Sprintf("  %s: {listen: 0, target: %q, profile: basic}\n", name, sw.Addr())
	}
	succeed(t, l.switches["s1"].Apply(testbed.Insert(testbed.Route(toH2, 2))))
	succeed(t, l.switches["s2"].Apply(testbed.Insert(testbed.Route(toH2, 1))))
	l.write("agent.yaml", config)
	l.write("policy.yaml", "{version: 1, policies: [{name: h1-h2, from: h1, to: h2, on-violation: hold, defer: true, deadline: 1m}]}")
	l.start()
	return l
}

func (l *liveTriangle) write(name, content string) {
	succeed(l.t, os.WriteFile(filepath.Join(l.folder, name), []byte(content), 0o600))
}

func (l *liveTriangle) start() {
	process := exec.CommandContext(l.t.Context(), "interlock", "agent", "--json", "--config", filepath.Join(l.folder, "agent.yaml"))
	stderr, err := process.StderrPipe()
	succeed(l.t, err)
	succeed(l.t, process.Start())
	l.t.Cleanup(func() { _ = process.Wait() }) // the end of the test has killed it
	l.agent, l.clients = process, map[string]*testbed.Client{}
	for log := bufio.NewScanner(stderr); len(l.clients) < len(l.switches); {
		var record struct{ Msg, Device, Listen string }
		if !log.Scan() || json.Unmarshal(log.Bytes(), &record) != nil {
			l.t.Fatalf("the agent ended with %q", log.Text())
		}
		switch record.Msg {
		case "serving the API":
			l.api = record.Listen
		case "guarding":
			client, err := testbed.Dial(record.Listen)
			succeed(l.t, err)
			l.t.Cleanup(func() { _ = client.Conn.Close() })
			l.clients[record.Device] = client
		}
	}
}

// restartWith kills the agent, and starts one with a changed configuration.
func (l *liveTriangle) restartWith(old, with string) {
	_ = l.agent.Process.Kill() // it may be dead already
	config, err := os.ReadFile(filepath.Join(l.folder, "agent.yaml"))
	succeed(l.t, err)
	l.write("agent.yaml", strings.Replace(string(config), old, with, 1))
	l.start()
}

func (l *liveTriangle) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(l.t.Context(), "interlock", append([]string{"apply", "--agent", l.api}, args...)...)
	cmd.Dir = l.folder
	return cmd
}

// apply checks the exit status, and that the output has the parts in their order.
func (l *liveTriangle) apply(args string, exit int, parts ...string) []byte {
	l.t.Helper()
	cmd := l.command(strings.Fields(args)...)
	output, _ := cmd.CombinedOutput() // the status is checked
	rest, found := string(output), true
	for i := 0; i < len(parts) && found; i++ {
		_, rest, found = strings.Cut(rest, parts[i])
	}
	if !found || cmd.ProcessState.ExitCode() != exit {
		l.t.Fatalf("apply %s gives %v and\n%s\nwant status %d and %q", args, cmd.ProcessState, output, exit, parts)
	}
	return output
}

// await waits for s1 to have been given so many updates, and for s3 to hold so many entries.
func (l *liveTriangle) await(s1Updates, s3Entries int) {
	l.t.Helper()
	for deadline := time.Now().Add(time.Minute); len(l.switches["s1"].History()) != s1Updates || len(l.switches["s3"].Installed()) != s3Entries; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			l.t.Fatalf("s1 was given %v, and s3 holds %v", l.switches["s1"].History(), l.switches["s3"].Installed())
		}
	}
}

func TestApplyCommand(t *testing.T) {
	l := startTriangle(t, "drain: 1ms")
	l.apply("direct.yaml", 0, "nothing to change")
	l.apply("detour.yaml --dry-run", 0, "2 rounds", "round 1: s3", "insert", "round 2: s1", "modify", "port=3", "nothing was changed")
	l.apply("detour.yaml --device s1", 1, "impossible", "h1-h2")
	l.apply("detour.yaml --device s9", 2, "detour.yaml", "s9")
	l.apply("detour.yaml --tls", 2, "the agent at")
	l.await(1, 0)

	l.switches["s1"].OnUpdate(func(*p4v1.Update) error { return status.Error(codes.ResourceExhausted, "no room") })
	l.apply("detour.yaml", 1, "round 1 of 2 installed", "failed: round 2: s1", "no room", "the way back: 1 round", "rolled back")
	l.await(1, 0)
	l.switches["s1"].OnUpdate(nil)
	l.apply("detour.yaml", 0, "round 1 of 2 installed", "round 2 of 2 installed", "applied")
	l.await(2, 1)

	var told applyJSON
	succeed(t, json.Unmarshal(l.apply("direct.yaml --json", 0), &told))
	if rounds := told.Plans[0].Rounds; told.Outcome != "applied" || len(rounds) != 2 || !rounds[0].Flush || !rounds[1].Installed || rounds[1].Changes[0].Op != "delete" {
		t.Errorf("got %+v", told)
	}
	l.await(3, 0)
}

func TestDeferredWritesAndPlansOutliveAKilledAgent(t *testing.T) {
	l := startTriangle(t, "drain: 1h")
	succeed(t, l.clients["s1"].Send(t.Context(), testbed.Modify(testbed.Route(toH2, 3))))
	succeed(t, l.agent.Process.Kill())
	l.start()
	l.await(1, 0)
	succeed(t, l.clients["s3"].Send(t.Context(), testbed.Insert(testbed.Route(toH2, 3))))
	l.await(2, 1)

	l = startTriangle(t, "drain: 1h")
	l.apply("detour.yaml", 0)
	back := l.command("direct.yaml")
	succeed(t, back.Start())
	l.await(3, 1)
	succeed(t, l.agent.Process.Kill())
	if _ = back.Wait(); back.ProcessState.ExitCode() != int(exitUndecided) {
		t.Errorf("without its agent, apply ends with %v", back.ProcessState)
	}
	l.restartWith("1h", "1ms")
	l.await(3, 0)
}

func TestApplyOverMutualTLS(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	succeed(t, err)
	template := &x509.Certificate{DNSNames: []string{"agent.test"}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	succeed(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	succeed(t, err)

	l := startTriangle(t, "")
	l.write("c.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})))
	l.write("k.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	l.restartWith("api: 0", "api: {listen: 0, listen-tls: {cert: c.pem, key: k.pem, client-ca: c.pem}}")
	l.apply("detour.yaml --ca c.pem --server-name agent.test", 2, "the agent at")
	l.apply("detour.yaml --ca c.pem --server-name agent.test --cert c.pem --key k.pem", 0, "applied")
}

func TestAnInterruptedApplyIsTakenBack(t *testing.T) {
	l := startTriangle(t, "drain: 1h")
	l.apply("detour.yaml", 0)
	back := l.command("direct.yaml")
	succeed(t, back.Start())
	l.await(3, 1)
	succeed(t, back.Process.Signal(os.Interrupt))
	if _ = back.Wait(); back.ProcessState.ExitCode() != int(exitUndecided) {
		t.Errorf("apply ends with %v", back.ProcessState)
	}
	// The way back waits for the long flush too. Once it is on disk, an agent with a shorter one finishes it.
	for record := []byte(nil); !strings.Contains(string(record), `"back":true`); time.Sleep(5 * time.Millisecond) {
		var err error
		record, err = os.ReadFile(filepath.Join(l.folder, "agent.data", "plans", "current.json"))
		succeed(t, err)
	}
	l.restartWith("1h", "1ms")
	l.await(4, 1)
}
