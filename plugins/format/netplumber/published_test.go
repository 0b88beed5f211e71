package netplumber

import (
	"cmp"
	"slices"
	"testing"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/testenv"
	ft "github.com/interlock-net/interlock/plugins/format/internal/formattest"
)

// plumbing counts loops in the model as NetPlumber reports them: one for each sequence of rules
// by which a set of headers comes back to a table, and matches a rule there.
type plumbing struct {
	net     *ft.Network
	tables  map[network.Table][]plumbedRule
	byPort  map[arrival][]plumbedRule
	visited map[network.Table]bool
}

type plumbedRule struct {
	network.Rule
	headers cube
}

type arrival struct {
	table network.Table
	in    network.Port
	inner packet.Value
}

func newPlumbing(n *ft.Network) *plumbing {
	p := &plumbing{n, map[network.Table][]plumbedRule{}, map[arrival][]plumbedRule{}, map[network.Table]bool{}}
	// Those below 0 are for packets that start at a router, which NetPlumber does not have.
	rules := slices.DeleteFunc(slices.Clone(n.Rules), func(r network.Rule) bool { return r.Priority < 0 })
	slices.SortFunc(rules, func(a, b network.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
	for _, r := range rules {
		headers := anyHeader
		for _, term := range r.Match.AllTerms() {
			headers = headers.with(place(term.Field, term.Value), place(term.Field, term.Mask))
		}
		p.tables[r.Table] = append(p.tables[r.Table], plumbedRule{r, headers})
	}
	return p
}

func (p *plumbing) rules(at arrival) []plumbedRule {
	if _, known := p.byPort[at]; !known {
		otherPort := func(t packet.Term) bool { return p.net.Fields.Spec(t.Field).Scratch && !t.Holds(at.inner) }
		p.byPort[at] = slices.DeleteFunc(slices.Clone(p.tables[at.table]), func(r plumbedRule) bool {
			return (r.In != nil && !slices.Contains(r.In, at.in)) || slices.ContainsFunc(r.Match.Terms, otherPort)
		})
	}
	return p.byPort[at]
}

// The race detector would make this, which has no goroutines, take minutes.
//
//go:norace
func (p *plumbing) enter(at arrival, headers space) (loops int) {
	again := p.visited[at.table]
	p.visited[at.table] = true
	var above []cube
	rules := p.rules(at)
	for i := range rules {
		r := &rules[i]
		if _, meets := headers.and(r.headers); !meets {
			continue
		}
		if again {
			loops++
			continue
		}
		taken, _ := headers.within(r.headers)
		for _, c := range above {
			taken.subtract(c)
		}
		if above = append(above, r.headers); taken.simplify() {
			loops += p.act(r.Action, at.inner, taken)
		}
	}
	p.visited[at.table] = again
	return loops
}

func (p *plumbing) act(a *network.Action, inner packet.Value, headers space) (loops int) {
	for _, e := range a.Edits {
		if p.net.Fields.Spec(e.Field).Scratch {
			inner = e.Value
		} else {
			headers = headers.rewrite(place(e.Field, e.Value), place(e.Field, e.Mask))
		}
	}
	for _, branch := range a.Branches {
		loops += p.act(branch, inner, headers)
	}
	if a.Verb == network.Goto {
		loops += p.enter(arrival{a.Table, network.NoPort, inner}, headers)
	}
	if a.Verb == network.Output {
		for _, peer := range p.net.Port(a.Port).Peers {
			loops += p.arrive(peer, headers)
		}
	}
	return loops
}

func (p *plumbing) arrive(port network.Port, headers space) int {
	node := p.net.Node(p.net.Port(port).Node)
	if node.Host {
		return 0
	}
	return p.enter(arrival{table: node.Tables[0], in: port}, headers)
}

func TestLoopReportsEqualNetPlumbers(t *testing.T) {
	type source struct {
		device, port string
		reports      int
	}
	for _, c := range []struct {
		data, size string
		sources    []source
	}{
		// The files have 8,792 and 77,841 rules. Each router gains two, and a rule for several inner ports stands once for each.
		{"netplumber-stanford", "16 devices, 0 hosts, 37 links, 8872 rules", []source{{"bbra_rtr", "te7/4", 3288}, {"boza_rtr", "te3/3", 147490}}},
		{"netplumber-internet2", "9 devices, 18 hosts, 260 links, 77859 rules", []source{{"atla", "100001", 15}}},
	} {
		t.Run(c.data, func(t *testing.T) {
			n := ft.Load(t, name, testenv.Data(t, c.data))
			n.HasSize(c.size)
			n.SurvivesConversion()
			p := newPlumbing(n)
			for _, s := range c.sources {
				device, _ := n.FindNode(s.device)
				port, _ := n.FindPort(device, s.port)
				if got := p.arrive(port, space{cube: anyHeader}); got != s.reports {
					t.Errorf("from %s: %d loop reports, want %d", n.PortName(port), got, s.reports)
				}
			}
		})
	}
}
