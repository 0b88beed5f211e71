package vagrant_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/interlock-net/interlock/cli"
	"github.com/interlock-net/interlock/internal/lab"
	"github.com/interlock-net/interlock/internal/netlab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/testenv"
)

// TestMain puts this program on PATH as interlock.
func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"interlock": func() { os.Exit(cli.Main()) }})
}

func TestVagrantValidatesEachTopology(t *testing.T) {
	vagrant := testenv.Program(t, "vagrant")
	for topology, want := range map[string]string{
		"bgp-ring": "validated successfully", "p4-fat-tree": "validated successfully", "mixed": "validated successfully",
		"../examples/networks/two-switches.yaml": "cannot be a Linux route",
	} {
		t.Run(filepath.Base(topology), func(t *testing.T) {
			t.Parallel()
			cmd := exec.Command(vagrant, "validate", "--ignore-provider")
			cmd.Env = append(os.Environ(), "INTERLOCK_TOPOLOGY="+topology, "VAGRANT_HOME="+t.TempDir(), "VAGRANT_DOTFILE_PATH="+t.TempDir(),
				"VAGRANT_CHECKPOINT_DISABLE=1", "VAGRANT_NO_PLUGINS=1")
			if output, err := cmd.CombinedOutput(); !strings.Contains(string(output), want) {
				t.Errorf("%v:\n%s", err, output)
			}
		})
	}
}

func TestTopologiesAreNetworkFiles(t *testing.T) {
	for _, name := range []string{"bgp-ring", "p4-fat-tree", "mixed"} {
		if output, err := exec.Command("interlock", "check", "topologies/"+name+".yaml").CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", name, err, output)
		}
	}
}

// machine is a namespace in place of a virtual machine.
type machine struct {
	*netlab.Namespace
	Name, Role, Management, Script string
	Ends                           []struct {
		Index int
		MAC   string
	}
	folder string
}

// boot does what a provider would: it makes the machines, with adapters that have the right MAC addresses and arbitrary names.
func boot(t *testing.T, topology string) map[string]*machine {
	t.Helper()
	folder, hub := t.TempDir(), netlabtest.ForTest(t)
	output, err := exec.Command(testenv.Program(t, "ruby"), "topology.rb", topology, folder).Output()
	var list []*machine
	if err != nil || json.Unmarshal(output, &list) != nil {
		t.Fatalf("%v: %s", err, output)
	}
	connect := func(a, b netlab.Interface) {
		if err := netlab.Connect(a, b); err != nil {
			t.Fatal(err)
		}
	}
	netlabtest.Shell(t, hub, "ip link add hub up type bridge")
	machines, ends := map[string]*machine{}, map[int]netlab.Interface{}
	for i, m := range list {
		m.Namespace, m.folder, machines[m.Name] = netlabtest.ForTest(t), filepath.Join(folder, m.Name), m
		for _, e := range m.Ends {
			ends[e.Index] = netlab.Interface{In: m.Namespace, Name: fmt.Sprint("ens", e.Index)}
		}
		if m.Management != "" {
			connect(netlab.Interface{In: m.Namespace, Name: "mgmt"}, netlab.Interface{In: hub, Name: fmt.Sprint("to", i)})
			netlabtest.Shell(t, hub, fmt.Sprintf("ip link set to%d master hub", i))
			m.Script += "\nip address add " + m.Management + "/24 dev mgmt"
		}
	}
	for i := 0; i < len(ends); i += 2 {
		connect(ends[i], ends[i+1])
	}
	for _, m := range list {
		for _, e := range m.Ends {
			m.Script += fmt.Sprintf("\nip link set ens%d address %s", e.Index, e.MAC)
		}
		netlabtest.Shell(t, m.Namespace, m.Script)
	}
	return machines
}

// provision runs each script twice, as Vagrant may.
func (m *machine) provision(t *testing.T, scripts ...string) {
	t.Helper()
	t.Cleanup(func() {
		text, _ := os.ReadFile(filepath.Join(m.folder, "service.pid"))
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil && exec.Command("flock", "-n", m.folder+"/service.lock", "true").Run() != nil {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		if log, _ := os.ReadFile(filepath.Join(m.folder, "service.log")); t.Failed() {
			t.Logf("%s:\n%s", m.Name, log)
		}
	})
	for _, script := range scripts {
		netlabtest.Shell(t, m.Namespace, strings.Repeat(fmt.Sprintf("provision/%s.sh '%s'\n", script, m.folder), 2))
	}
}

func TestProvisionedHostsReachEachOther(t *testing.T) {
	testenv.Program(t, "gobgp")
	testenv.Program(t, "ping")
	for _, topology := range []string{"bgp-ring", "mixed"} {
		t.Run(topology, func(t *testing.T) {
			t.Parallel()
			machines := boot(t, topology)
			for _, m := range machines {
				if m.provision(t, "network"); m.Role != "bmv2" {
					m.provision(t, "services")
				}
			}
			netlabtest.Shell(t, machines["h1"].Namespace, "for try in $(seq 90); do ping -c1 -W1 10.2.0.77 && exit; sleep 1; done; false")
		})
	}
}

func TestProvisionedSwitchIsGuarded(t *testing.T) {
	if _, err := exec.LookPath(lab.SwitchProgram); err != nil {
		testenv.MissingPeer(t, lab.SwitchProgram+" on PATH")
	}
	machines := boot(t, "mixed")
	machines["s1"].provision(t, "network", "services")
	machines["control"].provision(t, "network", "services")
	if log, _ := os.ReadFile(filepath.Join(machines["control"].folder, "service.log")); !strings.Contains(string(log), `msg="device read" device=s1`) {
		t.Error("the agent did not read the switch")
	}
}
