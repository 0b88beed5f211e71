package repair_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/verify"
	"github.com/interlock-net/interlock/plugins/policyfile"
)

// lab is a network written in few words. Each port is named after the node beyond it, and hosts start with "h".
// The host hp has the prefix 10.9.0.0/24, to which all the routes lead.
type lab struct {
	*testing.T
	*verify.Verifier
	topology *network.Topology
}

func newLab(t *testing.T, links, routes string, policies ...string) *lab {
	t.Helper()
	l := &lab{T: t, topology: network.NewTopology()}
	for link := range strings.FieldsSeq(links) {
		a, b, _ := strings.Cut(link, "-")
		l.topology.Link(l.topology.AddPort(l.node(a), b), l.topology.AddPort(l.node(b), a))
	}
	var rules []network.Rule
	for route := range strings.FieldsSeq(routes) {
		rules = append(rules, l.route(route))
	}
	parsed, err := policyfile.Parse("policy.yaml", []byte("version: 1\npolicies: ["+strings.Join(policies, ", ")+"]"), l.topology)
	if err != nil {
		t.Fatal(err)
	}
	l.Verifier = verifier(t, network.Network{Topology: l.topology, Rules: rules}, parsed)
	return l
}

func (l *lab) node(name string) network.Node {
	n, known := l.topology.FindNode(name)
	switch {
	case known:
	case name == "hp":
		n, _ = l.topology.AddHost(name, subject.Dst)
	case name[0] == 'h':
		n, _ = l.topology.AddHost(name, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(l.topology.Nodes())}), 32))
	default:
		n, _ = l.topology.AddDevice(name)
	}
	return n
}

func (l *lab) port(from, to string) network.Port { return l.topology.AddPort(l.node(from), to) }

// route reads "a>b", "a>b,c" or "a>" for a drop.
func (l *lab) route(text string) network.Rule {
	from, to, _ := strings.Cut(text, ">")
	rule := network.Rule{Table: l.topology.Node(l.node(from)).Tables[0], Priority: 24, Match: packet.Match{Dst: subject.Dst}, Action: &network.Action{}}
	var ports []network.Port
	for next := range strings.SplitSeq(to, ",") {
		if next != "" {
			ports = append(ports, l.port(from, next))
			rule.Action = network.Forward(ports...)
		}
	}
	return rule
}

// stage reads routes to put, "!a" for one to delete, and "a-b" for a link that fails.
func (l *lab) stage(changes string) *lab {
	l.Helper()
	for text := range strings.FieldsSeq(changes) {
		var change network.Change
		if a, b, isLink := strings.Cut(text, "-"); isLink {
			change = network.Change{Op: network.PortDown, Port: l.port(a, b)}
		} else if text[0] == '!' {
			change = network.Change{Op: network.Delete, Rule: l.route(text[1:])}
		} else {
			change = network.Change{Op: network.Put, Rule: l.route(text)}
		}
		if err := l.Apply(change); err != nil {
			l.Fatal(err)
		}
	}
	return l
}

// expect compares a result with edges such as "-a>b +a>c", or else with its verdict and conflict.
func (l *lab) expect(r repair.Result, want string) {
	l.Helper()
	var words []string
	if r.Verdict != repair.Possible {
		words = append([]string{r.Verdict.String()}, r.Conflict...)
	} else if !r.Minimal {
		words = append(words, "rough")
	}
	if r.OnlyUndo {
		words = append(words, "undo")
	}
	for _, e := range r.Edges {
		sign := map[bool]string{true: "+", false: "-"}[e.Added]
		words = append(words, fmt.Sprintf("%s%s>%s", sign, l.topology.Node(e.From).Name, l.topology.Port(e.Port).Name))
	}
	wanted := strings.Fields(want)
	if slices.Sort(words); !slices.Equal(words, slices.Sorted(slices.Values(wanted))) {
		l.Errorf("got %v (%s), want %v", words, r.Reason, wanted)
	}
}
