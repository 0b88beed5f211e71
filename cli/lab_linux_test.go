package cli

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/interlock-net/interlock/internal/lab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/testenv"
)

// labSession runs the real program, with a folder of labs of its own.
type labSession struct {
	*testing.T
	folder string
}

func newLabSession(t *testing.T) labSession {
	t.Helper()
	netlabtest.ForTest(t)
	s := labSession{t, t.TempDir()}
	t.Setenv("INTERLOCK_LAB_DIR", s.folder)
	t.Setenv("GORACE", "atexit_sleep_ms=0")
	t.Cleanup(func() { s.expect(0, "", "down") })
	return s
}

func (s labSession) expect(status int, words string, args ...string) []byte {
	s.Helper()
	cmd := exec.Command("interlock", append([]string{"lab"}, args...)...)
	output, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(output), words) {
		s.Fatalf("lab %v: %v, and not %d with %q:\n%s", args, cmd.ProcessState, status, words, output)
	}
	return output
}

func TestLabGoesDownAlsoAfterAKill(t *testing.T) {
	s := newLabSession(t)
	testenv.Program(t, "ping")
	testenv.Program(t, "ip")
	const network = "../examples/networks/reroute.yaml"
	for _, killed := range []bool{false, true} {
		var d lab.Description
		if err := json.Unmarshal(s.expect(0, "", "up", "--json", network), &d); err != nil {
			t.Fatal(err)
		}
		s.expect(2, "is up already", "up", network)
		s.expect(0, "10.9.0.0/24 via", "exec", "d", "ip", "route")
		s.expect(0, "1 received", "exec", "a", "--", "ping", "-c1", "10.9.0.77")
		s.expect(7, "", "exec", "a", "sh", "-c", "exit 7")
		s.expect(2, `unknown device or host "f"`, "exec", "f", "true")
		guest := exec.Command("interlock", "lab", "exec", "a", "sh", "-c", "echo in; exec sleep 600")
		output, err := guest.StdoutPipe()
		if err != nil || guest.Start() != nil || !bufio.NewScanner(output).Scan() {
			t.Fatal("the guest did not start")
		}
		var keeper int
		if _, err := fmt.Sscanf(d.Nodes["a"].Namespace, "/proc/%d/", &keeper); err != nil {
			t.Fatal(err)
		}
		if !killed {
			s.expect(0, "", "down")
		} else if err := syscall.Kill(keeper, syscall.SIGKILL); err != nil {
			t.Fatal(err)
		}
		if _ = guest.Wait(); guest.ProcessState.ExitCode() != 128+int(syscall.SIGKILL) {
			t.Errorf("the guest ended with %v", guest.ProcessState)
		}
		s.expect(2, "is not up", "exec", "a", "true")
		if left, _ := os.ReadDir(s.folder); len(left) > 0 {
			t.Errorf("%v was left behind", left)
		}
		for name, node := range d.Nodes {
			for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
				if _, err := os.Stat(node.Namespace); err != nil {
					break
				} else if time.Since(began) > time.Minute {
					t.Fatalf("the namespace of %s is still held", name)
				}
			}
		}
	}
}

func TestLabSaysWhatIsWrong(t *testing.T) {
	s := newLabSession(t)
	s.expect(2, "missing.yaml", "up", "missing.yaml")
	s.expect(2, "cannot be the name of a lab", "up", "--name", "../x", "../examples/networks/loop.yaml")
	s.expect(2, "reroute", "run", "rerout")
	s.expect(2, "COMMAND is missing", "exec", "a")
	s.expect(0, "Left out at s1: ip.dst=10.0.9.9", "up", "../examples/networks/two-switches.yaml")
}

func TestLabRunCountsInJSON(t *testing.T) {
	var counts struct{ Sent, Delivered, Lost, Looped, Bypassed *int }
	if err := json.Unmarshal(newLabSession(t).expect(1, "", "run", "reroute", "--unguarded", "--json"), &counts); err != nil {
		t.Fatal(err)
	}
	if *counts.Sent != *counts.Delivered+*counts.Lost || *counts.Lost == 0 || *counts.Bypassed == 0 || *counts.Looped != 0 {
		t.Errorf("%d sent, %d delivered, %d lost, %d looped, %d bypassed", *counts.Sent, *counts.Delivered, *counts.Lost, *counts.Looped, *counts.Bypassed)
	}
}
