package bgplab_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	api "github.com/osrg/gobgp/v3/api"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/internal/bgplab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/testenv"
)

// patience is how long anything may take on a loaded machine. No test depends on something being quick.
const patience = 90 * time.Second

var (
	prefix = netip.MustParsePrefix
	p      = prefix("10.9.0.0/24")
)

const (
	noLoops = "{name: no-loops, kind: loop-free}"
	noHoles = "{name: no-holes, kind: black-hole-free}"
	// longHold keeps a hold from ending by its deadline, and shortHold keeps a test from waiting for that.
	longHold, shortHold = "max-hold: 10m", "max-hold: 300ms"
)

// rig is a network of real gobgpd processes, and an agent in this process.
type rig struct {
	*bgplab.Network
	testing.TB
	agent *agent.Agent
	log   logBook
}

func newRig(tb testing.TB) *rig {
	tb.Helper()
	netlabtest.ForTest(tb)
	gobgpd := testenv.Program(tb, "gobgpd")
	if t, isTest := tb.(*testing.T); isTest {
		t.Parallel()
	}
	folder, err := os.MkdirTemp("", "bgp") //nolint:usetesting // the name of a test is too long for the path of a socket
	if err != nil {
		tb.Fatal(err)
	}
	r := &rig{TB: tb, Network: &bgplab.Network{Folder: folder, Daemon: func(file, api string) *exec.Cmd {
		return exec.Command(gobgpd, "--config-file", file, "--api-hosts", api, "--pprof-disable", "--metrics-path", "", "--log-plain")
	}}}
	tb.Cleanup(func() {
		r.stopAgent()
		r.Close()
		if tb.Failed() {
			tb.Log("the agent's log:\n" + r.log.String())
		}
		_ = os.RemoveAll(folder)
	})
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// neighbour adds a router that is not ours.
func (r *rig) neighbour(name string, as uint32) *bgplab.Node {
	node := r.Router(name, as)
	node.Outside = true
	return node
}

func (r *rig) start(except ...*bgplab.Node) {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	r.must(r.Start(ctx, except...))
}

func (r *rig) guard(policies string, bgp ...string) {
	r.Helper()
	file, err := r.Configure(policies, "flush: {by: timer}", bgp...)
	r.must(err)
	r.startAgent(file)
}

func (r *rig) edit(file, old, replacement string) {
	r.Helper()
	text, err := os.ReadFile(file)
	if r.must(err); !bytes.Contains(text, []byte(old)) {
		r.Fatalf("%s does not have %q", file, old)
	}
	r.must(os.WriteFile(file, bytes.Replace(text, []byte(old), []byte(replacement), 1), 0o600))
}

func (r *rig) startAgent(file string) {
	r.Helper()
	var err error
	r.agent, err = agent.Start(r.Context(), file, agent.Options{Logger: slog.New(slog.NewTextHandler(&r.log, nil))})
	r.must(err)
}

func (r *rig) stopAgent() {
	if r.agent != nil {
		r.agent.Close()
	}
}

func (r *rig) setPolicies(policies string) {
	r.Helper()
	_, err := r.Write("policy.yaml", "version: 1\npolicies: ["+policies+"]\n")
	r.must(err)
	r.must(r.agent.Reload())
}

func (r *rig) announce(node *bgplab.Node, o bgplab.Origin) {
	r.Helper()
	r.must(node.Announce(r.Context(), o))
}

func (r *rig) withdraw(node *bgplab.Node, p netip.Prefix) {
	r.Helper()
	r.must(node.Withdraw(r.Context(), p))
}

// await waits until look returns nothing, and otherwise fails with what it last returned.
func (r *rig) await(look func() (wrong string)) {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	wrong := ""
	if bgplab.Await(ctx, func() (bool, error) { wrong = look(); return wrong == "", nil }) != nil {
		r.Fatal(wrong)
	}
}

func compare(node *bgplab.Node, p netip.Prefix, want []netip.Addr) (wrong string) {
	if got, err := node.Gateways(p); err != nil || !slices.Equal(got, want) {
		return fmt.Sprintf("%s sends %s to %v, want %v (error: %v)", node.Name, p, got, want, err)
	}
	return ""
}

// gets waits for the kernel of a node to have a route, and has asks for it now.
func (r *rig) gets(node *bgplab.Node, p netip.Prefix, gateways ...netip.Addr) {
	r.Helper()
	r.await(func() string { return compare(node, p, gateways) })
}

func (r *rig) has(node *bgplab.Node, p netip.Prefix, gateways ...netip.Addr) {
	r.Helper()
	if wrong := compare(node, p, gateways); wrong != "" {
		r.Fatal(wrong)
	}
}

// logs waits for a line of the agent's log with all the words.
func (r *rig) logs(words ...string) {
	r.Helper()
	r.await(func() string {
		if r.log.count(words...) == 0 {
			return fmt.Sprintf("nothing was logged with %q", words)
		}
		return ""
	})
}

// learns waits for a GoBGP to have so many paths for an IPv4 prefix.
func (r *rig) learns(node *bgplab.Node, p netip.Prefix, want int) {
	r.Helper()
	r.await(func() string {
		stream, err := node.Client.ListPath(r.Context(), &api.ListPathRequest{
			Family: &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_UNICAST}, Prefixes: []*api.TableLookupPrefix{{Prefix: p.String()}},
		})
		r.must(err)
		answer, err := stream.Recv()
		if got := len(answer.GetDestination().GetPaths()); got != want {
			return fmt.Sprintf("%s has %d paths for %s, want %d (error: %v)", node.Name, got, p, want, err)
		}
		return ""
	})
}

// bird runs BIRD on a node, and returns a function that gives it a command.
func (r *rig) bird(node *bgplab.Node, configuration string) func(command string) string {
	r.Helper()
	program, client := testenv.Program(r.TB, "bird"), testenv.Program(r.TB, "birdc")
	file, err := r.Write(node.Name+".conf", "log stderr all;\nrouter id 192.0.2.200;\nprotocol device {}\n"+configuration)
	r.must(err)
	if complaint, err := exec.Command(program, "-p", "-c", file).CombinedOutput(); err != nil {
		r.Fatalf("%v: %s", err, complaint)
	}
	socket := filepath.Join(r.Folder, node.Name+".ctl")
	r.must(node.Run(exec.Command(program, "-f", "-c", file, "-s", socket)))
	return func(command string) string {
		answer, _ := exec.Command(client, "-s", socket, command).CombinedOutput() // it fails if it finds no route
		return string(answer)
	}
}

func (r *rig) says(birdc func(string) string, command, want string) {
	r.Helper()
	r.await(func() string {
		if got := birdc(command); !strings.Contains(got, want) {
			return fmt.Sprintf("BIRD answers %q without %q:\n%s", command, want, got)
		}
		return ""
	})
}

type logBook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBook) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logBook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBook) count(words ...string) (n int) {
	for line := range strings.Lines(l.String()) {
		if !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(line, word) }) {
			n++
		}
	}
	return n
}
