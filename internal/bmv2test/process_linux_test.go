package bmv2test

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/recording"
	"github.com/interlock-net/interlock/internal/testenv"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
)

const switchProgram = "simple_switch_grpc"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// compiled returns a program of the public data, or skips the test if it or the switch is missing.
func compiled(t *testing.T, program string) *p4v1.ForwardingPipelineConfig {
	t.Helper()
	if _, err := exec.LookPath(switchProgram); err != nil {
		testenv.MissingPeer(t, switchProgram+" on PATH")
	}
	folder := os.Getenv("INTERLOCK_P4_PROGRAMS")
	json, err := os.ReadFile(filepath.Join(folder, program+".json"))
	if folder == "" || err != nil {
		testenv.MissingPeer(t, program+".json in INTERLOCK_P4_PROGRAMS")
	}
	return &p4v1.ForwardingPipelineConfig{P4Info: recording.P4Info(t, program), P4DeviceConfig: json}
}

// process is a program that runs in a namespace until the test ends. Its output is shown if the test fails.
type process struct {
	in   *netlab.Namespace
	args []string
	log  *os.File
	cmd  *exec.Cmd
}

func run(t *testing.T, in *netlab.Namespace, args ...string) *process {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	p := &process{in: in, args: args, log: log}
	p.start(t)
	t.Cleanup(func() {
		p.kill()
		if output, _ := os.ReadFile(log.Name()); t.Failed() && len(output) > 0 {
			t.Logf("%v:\n%s", args, output[max(0, len(output)-4000):])
		}
		must(t, log.Close())
	})
	return p
}

func (p *process) start(t *testing.T) {
	t.Helper()
	cmd := exec.Command(p.args[0], p.args[1:]...)
	cmd.Stdout, cmd.Stderr = p.log, p.log
	must(t, p.in.Start(cmd))
	p.cmd = cmd
}

// freeze returns once every thread has stopped, which the signal alone does not wait for.
func (p *process) freeze(t *testing.T) {
	t.Helper()
	must(t, p.cmd.Process.Signal(syscall.SIGSTOP))
	_, err := syscall.Wait4(p.cmd.Process.Pid, nil, syscall.WUNTRACED, nil)
	must(t, err)
}

// kill does nothing to a process that has ended.
func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	_ = p.cmd.Wait()
}

// runSwitch starts device 1 with no pipeline. A port reads "1@eth0".
func runSwitch(t *testing.T, in *netlab.Namespace, address string, ports ...string) *process {
	t.Helper()
	args := []string{switchProgram, "--no-p4", "--device-id", "1"}
	for _, port := range ports {
		args = append(args, "-i", port)
	}
	return run(t, in, append(args, "--", "--grpc-server-addr", address, "--cpu-port", "255")...)
}
