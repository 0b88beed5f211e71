package iproute

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/internal/testenv"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

// The script runs in a network namespace of its own, which ends with it. Some random routes clash, and are refused.
const kernelScript = `set -e
sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0
sysctl -qw net.ipv6.conf.default.accept_dad=0
ip -batch links
for family in 4 6; do ip -$family -force -batch setup$family 2>/dev/null || true; done
sysctl -qw net.ipv4.nexthop_compat_mode=$1
ip -json $2 route show table all > r/route.json
ip -json rule > r/rule.json
ip -json -6 rule > r/rule6.json
ip -json nexthop > r/nexthop.json
ip -json -details address > r/address.json
while read -r question; do ip -json route get $question 2>&1 || true; done < questions > answers
`

// scene draws routes, rules and packets from a small space, so that they overlap.
type scene struct{ *rand.Rand }

func (s scene) pick(choices ...string) string { return choices[s.IntN(len(choices))] }

func (s scene) address(v6 bool) string {
	if v6 {
		return fmt.Sprintf("2001:db8:%x:%x::%x", 8+s.IntN(2), s.IntN(3), s.IntN(3))
	}
	return fmt.Sprintf("10.%d.%d.%d", 8+s.IntN(2), s.IntN(3), s.IntN(3))
}

func (s scene) prefix(v6 bool) string {
	a, b := 8+s.IntN(2), s.IntN(3)
	if v6 {
		return s.pick("default", fmt.Sprintf("2001:db8:%x::/48", a), fmt.Sprintf("2001:db8:%x:%x::/64", a, b), s.address(v6), s.address(v6))
	}
	return s.pick("default", fmt.Sprintf("10.%d.0.0/16", a), fmt.Sprintf("10.%d.%d.0/24", a, b), s.address(v6), s.address(v6))
}

func (s scene) source(v6 bool) string {
	if v6 {
		return s.pick("2001:db8:a::1", "2001:db8:b::1")
	}
	return s.pick("172.16.0.1", "172.17.0.1")
}

func (s scene) gateway(v6 bool) string {
	i := 1 + s.IntN(3)
	if v6 {
		return fmt.Sprintf("via fd00:%d::2 dev e%d", i, i)
	}
	return fmt.Sprintf("via 192.168.%d.2 dev e%d", i, i)
}

func (s scene) setup(v6, withRules bool) string {
	var lines []string
	id, tables := 40, []string{"main"}
	if v6 {
		id = 60
	}
	lines = append(lines, fmt.Sprintf("nexthop add id %d %s", id+1, s.gateway(v6)), fmt.Sprintf("nexthop add id %d %s", id+2, s.gateway(v6)),
		fmt.Sprintf("nexthop add id %d group %d,3/%d", id, id+1, id+2))
	if withRules {
		tables = []string{"main", "main", "7", "8"}
		for priority := 10; priority < 16; priority++ {
			selector := s.pick("", "from "+s.source(v6), "to "+strings.Replace(s.prefix(v6), "default", "all", 1), "iif e1", "ipproto tcp dport 80-90", "oif e2")
			action := s.pick("table 7", "table 8", "table 9", "table main suppress_prefixlength 16", "prohibit", "nop", "goto 15")
			lines = append(lines, fmt.Sprintf("rule add priority %d %s %s %s", priority, s.pick("", "", "", "not"), selector, action))
		}
	}
	for range 14 {
		route := s.prefix(v6) + " table " + s.pick(tables...) + " metric " + s.pick("5", "10", "20")
		switch s.IntN(9) {
		case 0:
			route = s.pick("blackhole ", "unreachable ", "prohibit ", "throw ", "throw ") + route
		case 1:
			route += fmt.Sprintf(" nexthop %s weight 2 nexthop %s", s.gateway(v6), s.gateway(v6))
		case 2:
			route += fmt.Sprintf(" nhid %d", id+s.IntN(2))
		case 3:
			route += " dev " + s.pick("e1", "e2")
		case 4:
			route = "local " + s.address(v6) + " dev lo"
		case 5:
			if v6 {
				route += " from " + s.source(v6) + " " + s.gateway(v6)
			} else {
				route += s.pick(" tos 0x10 "+s.gateway(v6), " via inet6 fe80::2 dev e3")
			}
		default:
			route += " " + s.gateway(v6)
		}
		lines = append(lines, "route add "+route)
	}
	return strings.Join(lines, "\n") + "\n"
}

type question struct{ in, words, header string }

func (s scene) question(v6 bool) question {
	dst, src, in, port, dscp := s.address(v6), s.source(v6), s.pick("e1", "e2"), s.pick("85", "443"), 4*s.IntN(2)
	return question{in, fmt.Sprintf("%s from %s iif %s ipproto tcp dport %s tos 0x%02x", dst, src, in, port, dscp<<2),
		fmt.Sprintf("ip.dst=%s,ip.src=%s,ip.proto=tcp,l4.dst=%s,ip.dscp=%d", dst, src, port, dscp)}
}

// askKernel returns the folder of dumps, and the kernel's answer to each question.
func askKernel(t *testing.T, s scene, questions []question) (string, []string) {
	t.Helper()
	links, asked := "link set lo up\n", ""
	for i := 1; i <= 3; i++ {
		links += strings.ReplaceAll("link add e# type veth peer name p#\nlink set e# up\nlink set p# up\n"+
			"address add 192.168.#.1/24 dev e#\naddress add fd00:#::1/64 dev e#\n", "#", fmt.Sprint(i))
	}
	for _, q := range questions {
		asked += q.words + "\n"
	}
	withRules := s.IntN(3) > 0
	folder := ft.Files{"links": links, "setup4": s.setup(false, withRules), "setup6": s.setup(true, withRules), "questions": asked, "r/route.json": ""}.Save(t)
	cmd := exec.CommandContext(t.Context(), "unshare", "--net", "sh", "-c", kernelScript, "sh", s.pick("0", "1"), s.pick("", "-Numeric", "-details", "-pretty"))
	cmd.Dir = folder
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	answers, err := os.ReadFile(filepath.Join(folder, "answers"))
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(folder, "r"), strings.Split(strings.TrimSpace(string(answers)), "\n")
}

// kernelsPort returns the port that an answer sends to, and nothing if the kernel refuses the packet.
func kernelsPort(t *testing.T, answer string) string {
	t.Helper()
	if strings.HasPrefix(answer, "RTNETLINK answers") {
		return ""
	}
	var routes []struct{ Type, Dev string }
	if err := json.Unmarshal([]byte(answer), &routes); err != nil {
		t.Fatalf("%v: %s", err, answer)
	}
	if routes[0].Type == "local" {
		return "local"
	}
	return routes[0].Dev
}

func TestAgreesWithTheKernel(t *testing.T) {
	testenv.Program(t, "ip")
	testenv.Program(t, "sysctl")
	if exec.CommandContext(t.Context(), testenv.Program(t, "unshare"), "--net", "true").Run() != nil {
		testenv.Missing(t, "the right to make a network namespace")
	}
	const scenes, perScene = 12, 60
	compared := map[string]int{}
	for seed := range uint64(scenes) {
		s := scene{rand.New(rand.NewPCG(seed, 0))}
		questions := make([]question, perScene)
		for i := range questions {
			questions[i] = s.question(i%2 == 0)
		}
		folder, answers := askKernel(t, s, questions)
		if len(answers) != perScene {
			t.Fatalf("seed %d: the answers are %q", seed, answers)
		}
		n := ft.Load(t, name, folder)
		n.SurvivesConversion()
		for i, q := range questions {
			var ports []string
			for _, path := range n.Trace(n.Node(0).Name+":"+q.in, q.header).Paths {
				if ports = append(ports, n.Port(path.Hops[0].Out).Name); path.Fate == flow.Uncertain {
					ports = []string{"undecided"}
					break
				}
			}
			want := kernelsPort(t, answers[i])
			if ports[0] == "undecided" {
				want = ports[0]
			}
			if compared[want]++; !slices.Contains(ports, want) || len(ports) > 2 {
				t.Errorf("seed %d: for %s the model has %q, and the kernel %s", seed, q.words, ports, answers[i])
			}
		}
	}
	t.Log(compared)
	if len(compared) < 5 || compared["undecided"] > scenes*perScene/20 {
		t.Errorf("the packets' fates are too alike or too often undecided: %v", compared)
	}
}
