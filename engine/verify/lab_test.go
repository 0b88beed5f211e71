package verify_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/verify"
)

// lab is a small network written by hand. Each port is named after the node that it leads to.
type lab struct {
	*verify.Verifier
	t        *testing.T
	topology *network.Topology
}

// newLab reads links such as "h1-s1 s1-s2". A node whose name starts with h is a host.
func newLab(t *testing.T, links string) *lab {
	t.Helper()
	l := &lab{t: t, topology: network.NewTopology()}
	for link := range strings.FieldsSeq(links) {
		a, b, _ := strings.Cut(link, "-")
		l.topology.Link(l.topology.AddPort(l.declare(a), b), l.topology.AddPort(l.declare(b), a))
	}
	l.Verifier = verify.New(l.topology)
	return l
}

func (l *lab) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *lab) declare(name string) network.Node {
	n, known := l.topology.FindNode(name)
	var err error
	if !known && name[0] == 'h' {
		n, err = l.topology.AddHost(name)
	} else if !known {
		n, err = l.topology.AddDevice(name)
	}
	l.must(err)
	return n
}

func (l *lab) nodes(names ...string) (nodes []network.Node) {
	for _, name := range names {
		n, known := l.topology.FindNode(name)
		if !known {
			l.t.Fatalf("there is no %s", name)
		}
		nodes = append(nodes, n)
	}
	return nodes
}

func (l *lab) port(node, towards string) network.Port {
	return l.topology.AddPort(l.nodes(node)[0], towards)
}

// match reads conditions such as "ip.dst=10.0.0.0/8,l4.dst=80".
func (l *lab) match(text string) (m packet.Match) {
	for part := range strings.SplitSeq(text, ",") {
		name, condition, _ := strings.Cut(part, "=")
		f, known := l.topology.Fields.Lookup(name)
		if !known {
			l.t.Fatalf("there is no field %s", name)
		}
		var err error
		m, err = l.topology.Fields.ParseCondition(m, f, condition)
		l.must(err)
	}
	return m
}

// theSubnet is what every route of a lab is for.
var theSubnet = packet.Match{Dst: netip.MustParsePrefix("10.9.0.0/24")}

func (l *lab) put(device string, priority int32, m packet.Match, a *network.Action) network.Change {
	table := l.topology.Node(l.nodes(device)[0]).Tables[0]
	return network.Change{Op: network.Put, Rule: network.Rule{Table: table, Priority: priority, Match: m, Action: a}}
}

func (l *lab) forward(device, next string, edits ...network.Edit) *network.Action {
	return &network.Action{Verb: network.Output, Port: l.port(device, next), Edits: edits}
}

// route sends theSubnet along the nodes.
func (l *lab) route(nodes ...string) (changes []network.Change) {
	for i, next := range nodes[1:] {
		changes = append(changes, l.put(nodes[i], 24, theSubnet, l.forward(nodes[i], next)))
	}
	return changes
}

// inFlight returns the changes as approved and not yet installed. Without a former action they are inserts.
func inFlight(changes []network.Change, former *network.Action) []network.Change {
	if former == nil {
		former = &network.Action{Verb: network.Absent}
	}
	changes = slices.Clone(changes)
	for i := range changes {
		changes[i].Rule.Former = []*network.Action{former}
	}
	return changes
}

func (l *lab) reach(from, to string) policy.Policy {
	return policy.Policy{Name: "reach", From: l.nodes(from), To: l.nodes(to), Match: theSubnet}
}

var (
	loopFree      = policy.Policy{Name: "no-loops", Kind: policy.LoopFree}
	blackHoleFree = policy.Policy{Name: "no-holes", Kind: policy.BlackHoleFree}
)

func (l *lab) require(policies ...policy.Policy) {
	l.t.Helper()
	l.must(l.SetPolicies(policies))
}

// expect compares a report with its kinds and paths, as "loop s1 -> s2 -> s1; transient leak ...", or with "holds".
func (l *lab) expect(want string, report verify.Report) {
	l.t.Helper()
	var found []string
	for _, f := range slices.Concat(report.Violations, report.Undecided) {
		if found = append(found, strings.TrimSpace(fmt.Sprint(f.Kind, " ", f.Path))); f.Transient {
			found[len(found)-1] = "transient " + found[len(found)-1]
		}
	}
	if found == nil {
		found = []string{"holds"}
	}
	if got := strings.Join(found, "; "); got != want {
		l.t.Errorf("got %q, want %q", got, want)
	}
}

// judge stages changes and expects a report on them.
func (l *lab) judge(want string, changes ...network.Change) verify.Report {
	l.t.Helper()
	l.must(l.Apply(changes...))
	report := l.Check()
	l.expect(want, report)
	return report
}

func (l *lab) admit(changes ...network.Change) {
	l.t.Helper()
	l.judge("holds", changes...)
	l.Commit()
}

func (l *lab) refuse(want string, changes ...network.Change) verify.Report {
	l.t.Helper()
	defer l.Undo()
	return l.judge(want, changes...)
}
