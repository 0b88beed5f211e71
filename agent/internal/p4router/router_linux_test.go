package p4router_test

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/interlock-net/interlock/agent"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/internal/entry"
	"github.com/interlock-net/interlock/internal/lab"
	"github.com/interlock-net/interlock/internal/netlab/netlabtest"
	"github.com/interlock-net/interlock/internal/routerp4"
	"github.com/interlock-net/interlock/internal/testbed"
	"github.com/interlock-net/interlock/p4/schema/p4v1"
	"github.com/interlock-net/interlock/plugins/format"
)

const triangleOfRouters = `version: 1
hosts:
  h1: {address: [10.0.1.1, "fd01::1"]}
  h2: {address: [10.0.2.1, "fd02::1"]}
devices: {r1: {}, r2: {}, r3: {}}
links:
  - endpoints: [h1, "r1:1"]
  - endpoints: ["r1:2", "r2:2"]
  - endpoints: ["r1:3", "r3:1"]
  - endpoints: ["r3:2", "r2:3"]
  - endpoints: ["r2:1", h2]
`

const routerPolicies = `version: 1
policies:
  - {name: no-loops, kind: loop-free}
  - {name: reach, from: h1, to: h2, match: {ip.src: 10.0.1.1, ip.dst: 10.0.2.1}, on-violation: alarm}
`

// routers is real Linux routers behind an agent, each with a primary controller.
type routers struct {
	*testing.T
	lab     *lab.Lab
	config  string
	agent   *agent.Agent
	clients map[string]*testbed.Client
}

func (r *routers) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func newRouters(t *testing.T) *routers {
	t.Helper()
	netlabtest.ForTest(t)
	r := &routers{T: t, config: filepath.Join(t.TempDir(), "agent.yaml")}
	doc, err := format.Parse("network.yaml", []byte(triangleOfRouters), format.Options{})
	r.check(err)
	r.lab, err = lab.Up(t.Context(), doc.Network, lab.Options{})
	r.check(err)
	t.Cleanup(r.lab.Close)
	for name, text := range map[string]string{
		"network.yaml": triangleOfRouters, "policy.yaml": routerPolicies,
		"agent.yaml": "version: 1\nnetwork: network.yaml\npolicy: policy.yaml\nmax-wait: 1m\n" + r.lab.AgentDevices(lab.AnyPort),
	} {
		r.check(os.WriteFile(filepath.Join(filepath.Dir(r.config), name), []byte(text), 0o600))
	}
	r.start()
	return r
}

func (r *routers) start() {
	r.Helper()
	var err error
	r.agent, err = agent.Start(r.Context(), r.config, agent.Options{})
	r.check(err)
	r.Cleanup(r.agent.Close)
	r.clients = map[string]*testbed.Client{}
	for _, name := range []string{"r1", "r2", "r3"} {
		r.clients[name] = r.dial(name)
		_, err := r.clients[name].Arbitrate(r.Context(), testbed.Bid(5))
		r.check(err)
	}
}

func (r *routers) dial(device string) *testbed.Client {
	r.Helper()
	client, err := testbed.Dial(r.agent.Address(device))
	r.check(err)
	r.Cleanup(func() { _ = client.Conn.Close() })
	return client
}

func viaPorts(prefix string, ports ...uint32) *p4v1.Entity {
	var hops []routerp4.Hop
	for _, port := range ports {
		hops = append(hops, routerp4.Hop{Port: port})
	}
	return routerp4.Entry(netip.MustParsePrefix(prefix), hops...)
}

// answers wants one update to end with a code, and a message that has the words in it.
func (r *routers) answers(device string, u *p4v1.Update, code codes.Code, words string) {
	r.Helper()
	err := r.clients[device].Send(r.Context(), u)
	slots, listed := entry.Slots(err, 1)
	if !listed || codes.Code(slots[0].GetCanonicalCode()) != code || !strings.Contains(slots[0].GetMessage(), words) {
		r.Fatalf("%s answered %v with %v %v, not %v with %q", device, u, err, slots, code, words)
	}
}

func (r *routers) insert(device, prefix string, ports ...uint32) {
	r.Helper()
	r.answers(device, testbed.Insert(viaPorts(prefix, ports...)), codes.OK, "")
}

func (r *routers) ip(device, args string) string {
	r.Helper()
	return netlabtest.Shell(r.T, r.lab.Node(device).Namespace, "ip "+args)
}

func (r *routers) eventually(what string, happened func() bool) {
	r.Helper()
	for deadline := time.Now().Add(time.Minute); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("waited in vain until %s", what)
		}
	}
}

func (r *routers) awaitVerdict(want verify.Verdict) {
	r.Helper()
	r.eventually(fmt.Sprint("the verdict is ", want), func() bool {
		report, err := r.agent.Audit()
		return err == nil && report.Verdict() == want
	})
}

func (r *routers) delivers(destination string) {
	r.Helper()
	traffic, err := r.lab.Send(lab.Flow{From: "h1", To: "h2", Destination: netip.MustParseAddr(destination), PerSecond: 1000})
	r.check(err)
	r.check(traffic.Await(r.Context(), 10))
	if count, err := traffic.Stop(); err != nil || !count.Harmless() {
		r.Fatalf("%s: %+v, %v", destination, count, err)
	}
}

func TestLinuxRouterIsAGuardedSwitch(t *testing.T) {
	r := newRouters(t)
	for prefix, address := range map[string]string{"10.0.2.0/24": "10.0.2.1", "fd02::/64": "fd02::1"} {
		r.insert("r2", prefix, 1)
		r.insert("r3", prefix, 2)
		r.insert("r1", prefix, 2, 3)
		r.answers("r3", testbed.Modify(viaPorts(prefix, 1)), codes.FailedPrecondition, "no-loops")
		r.delivers(address)
	}
	r.awaitVerdict(verify.Holds)
	r.answers("r1", testbed.Insert(viaPorts("10.0.2.0/24", 2)), codes.AlreadyExists, "")
	r.answers("r1", testbed.Modify(viaPorts("10.7.0.0/24", 2)), codes.NotFound, "")
	r.answers("r1", testbed.Delete(viaPorts("10.7.0.0/24")), codes.NotFound, "")
	r.answers("r1", testbed.Insert(viaPorts("10.7.0.1/24", 2)), codes.InvalidArgument, "10.7.0.0/24")
	r.answers("r1", testbed.Insert(viaPorts("10.7.0.0/24", 9)), codes.InvalidArgument, "no port 9")
	r.answers("r1", testbed.Insert(testbed.Member(1, 1)), codes.Unimplemented, "")
	offLink := routerp4.Entry(netip.MustParsePrefix("10.7.0.0/24"), routerp4.Hop{Port: 2, Gateway: netip.MustParseAddr("10.6.6.6")})
	r.answers("r1", testbed.Insert(offLink), codes.InvalidArgument, "the kernel refused")

	r.insert("r1", "0.0.0.0/0")
	read, err := r.clients["r1"].Fetch(t.Context(), entry.Table(&p4v1.TableEntry{}))
	want := []*p4v1.Entity{viaPorts("0.0.0.0/0"), viaPorts("10.0.2.0/24", 2, 3), viaPorts("fd02::/64", 2, 3)}
	if err != nil || !proto.Equal(&p4v1.ReadResponse{Entities: read}, &p4v1.ReadResponse{Entities: want}) {
		t.Errorf("read %v, %v", read, err)
	}

	// The routes outlive the agent, and the next one knows them.
	r.agent.Close()
	r.delivers("10.0.2.1")
	r.start()
	r.answers("r3", testbed.Modify(viaPorts("fd02::/64", 1)), codes.FailedPrecondition, "no-loops")
	r.answers("r1", testbed.Delete(viaPorts("0.0.0.0/0")), codes.OK, "")
	client := r.clients["r1"]
	pipeline, err := client.GetForwardingPipelineConfig(t.Context(), &p4v1.GetForwardingPipelineConfigRequest{DeviceId: 1})
	r.check(err)
	set := &p4v1.SetForwardingPipelineConfigRequest{
		DeviceId: 1, ElectionId: client.Election, Action: p4v1.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT,
		Config: &p4v1.ForwardingPipelineConfig{P4Info: testbed.Basic()},
	}
	if _, err := client.SetForwardingPipelineConfig(t.Context(), set); status.Code(err) != codes.InvalidArgument {
		t.Errorf("another pipeline: %v", err)
	}
	set.Config = pipeline.GetConfig()
	if _, err := client.SetForwardingPipelineConfig(t.Context(), set); err != nil || r.ip("r1", "route show proto 73") != "" {
		t.Errorf("its own pipeline must clear the routes: %v", err)
	}
}

func TestLinuxRouterAllowsForOtherOwners(t *testing.T) {
	r := newRouters(t)
	toR2 := r.lab.Node("r1").Toward("r2").Peer.IPv4
	r.ip("r1", fmt.Sprint("route add 10.9.0.0/16 via ", toR2))
	r.awaitVerdict(verify.Violated) // h2 is out of reach, and r1 has been read
	r.answers("r1", testbed.Delete(viaPorts("10.9.0.0/16")), codes.NotFound, "")
	r.answers("r2", testbed.Insert(viaPorts("10.9.0.0/24", 2)), codes.FailedPrecondition, "no-loops")
	// Our route hides theirs, so deleting it would close the loop.
	r.ip("r1", fmt.Sprint("route add 10.8.0.0/24 metric 100 via ", toR2))
	r.insert("r1", "10.8.0.0/24")
	r.insert("r2", "10.8.0.0/24", 2)
	r.answers("r1", testbed.Delete(viaPorts("10.8.0.0/24")), codes.FailedPrecondition, "no-loops")
	r.ip("r1", "route add blackhole 10.7.0.0/24 metric 20")
	r.answers("r1", testbed.Insert(viaPorts("10.7.0.0/24", 3)), codes.PermissionDenied, "another owner")
}

// Case I: the kernel drops a route with its link, and does not bring it back.
func TestLostRouteIsVerifiedAndInstalledAgain(t *testing.T) {
	r := newRouters(t)
	r.insert("r2", "10.0.2.0/24", 1)
	r.insert("r1", "10.0.2.0/24", 2)
	r.insert("r1", "10.9.0.0/24", 2)
	r.insert("r1", "10.8.0.0/24", 2)
	r.awaitVerdict(verify.Holds)
	r.ip("r1", "link set eth2 down")
	r.awaitVerdict(verify.Violated)
	r.answers("r1", testbed.Insert(viaPorts("10.7.0.0/24", 2)), codes.Unavailable, "eth2 is down")
	r.answers("r1", testbed.Delete(viaPorts("10.8.0.0/24")), codes.OK, "")
	// With these, the lost route to 10.9.0.0/24 would close a loop.
	r.insert("r3", "10.9.0.0/24", 1)
	r.insert("r2", "10.9.0.0/24", 3)
	r.ip("r1", "link set eth2 up")
	r.awaitVerdict(verify.Holds)
	r.delivers("10.0.2.1")
	if held := r.ip("r1", "route show proto 73"); strings.Count(held, "\n") != 1 {
		t.Fatalf("only the safe route that is still wanted may come back:\n%s", held)
	}
	r.answers("r2", testbed.Delete(viaPorts("10.9.0.0/24")), codes.OK, "")
	r.eventually("the other route is back", func() bool { return r.ip("r1", "route show 10.9.0.0/24") != "" })
}

// Case K: what the model cannot see is never said to hold.
func TestPolicyRoutingIsUndecided(t *testing.T) {
	r := newRouters(t)
	r.insert("r2", "10.0.2.0/24", 1)
	r.insert("r1", "10.0.2.0/24", 2)
	r.ip("r1", "rule add to 10.0.2.0/24 table 7")
	r.answers("r1", testbed.Modify(viaPorts("10.0.2.0/24", 3)), codes.FailedPrecondition, "undecided")
	r.awaitVerdict(verify.Undecided)
	r.insert("r1", "10.9.0.0/24", 2)
	r.ip("r1", "rule del table 7")
	r.awaitVerdict(verify.Holds)
}

func TestLinuxRouterHasOnePrimary(t *testing.T) {
	r := newRouters(t)
	bid := func(ctx context.Context, id uint64, want codes.Code) *testbed.Client {
		t.Helper()
		client := r.dial("r1")
		answer, err := client.Arbitrate(ctx, testbed.Bid(id))
		if got := max(status.Code(err), codes.Code(answer.GetStatus().GetCode())); got != want {
			t.Fatalf("the bid %d got %v, not %v", id, got, want)
		}
		return client
	}
	denied := func(c *testbed.Client) {
		t.Helper()
		if err := c.Send(t.Context(), testbed.Insert(viaPorts("10.9.0.0/24"))); status.Code(err) != codes.PermissionDenied {
			t.Errorf("election id %v: %v", c.Election, err)
		}
	}
	first := r.clients["r1"]
	told := func(want codes.Code) {
		t.Helper()
		if message, err := first.Stream.Recv(); err != nil || codes.Code(message.GetArbitration().GetStatus().GetCode()) != want {
			t.Fatalf("the first client was told %v, %v", message, err)
		}
	}
	denied(r.dial("r1"))
	denied(bid(t.Context(), 4, codes.AlreadyExists))
	bid(t.Context(), 5, codes.InvalidArgument)
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	second := bid(ctx, 6, codes.OK)
	told(codes.AlreadyExists)
	denied(first)
	r.check(second.Send(t.Context(), testbed.Insert(viaPorts("10.8.0.0/24"))))
	leave()
	told(codes.NotFound)
	denied(first)
}

func TestLinuxConfigurationErrors(t *testing.T) {
	for devices, want := range map[string]string{
		"r1: {target: linux, netns: /nowhere/a, protocol: 186}":                          "belongs to the kernel or to another program",
		"r1: {target: linux, netns: /nowhere/a, metric: 0}":                              "agent.yaml:3",
		"r1: {target: linux, netns: /nowhere/a, profile: basic}":                         `"profile"`,
		"r1: {target: linux, netns: /nowhere/a, gateways: {2: 10.0.0.0/31}}":             "not the address of a gateway",
		"r1: {target: linux, netns: /nowhere/a, gateways: {7: 10.0.0.1}}":                `unknown port "7"`,
		"r1: {target: linux, netns: /nowhere/a, interfaces: {1: eth2}}":                  "both the interface eth2",
		"r1: {target: linux, netns: /nowhere/a, listen: 0, ports: {1: 2}}":               "both have the P4 number 2",
		"r1: {target: linux, netns: /nowhere/a}, r2: {target: linux, netns: /nowhere/a}": "one network namespace",
		"r9: {target: linux, netns: /nowhere/a}":                                         `unknown device "r9"`,
		"r1: {target: linux, netns: /nowhere/a, gateways: {2: [10.0.0.1, \"fe80::1\"]}}": "/nowhere/a: no such file",
	} {
		r := routers{T: t, config: filepath.Join(t.TempDir(), "agent.yaml")}
		r.check(os.WriteFile(filepath.Join(filepath.Dir(r.config), "network.yaml"), []byte(triangleOfRouters), 0o600))
		r.check(os.WriteFile(r.config, []byte("version: 1\nnetwork: network.yaml\ndevices: {"+devices+"}\n"), 0o600))
		if _, err := agent.Start(t.Context(), r.config, agent.Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", devices, err)
		}
	}
}
