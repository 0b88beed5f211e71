package repair_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/engine/repair"
	"github.com/interlock-net/interlock/engine/repair/internal/ilp"
)

// paperProgram is NEAt's integer program for one destination, as its section 5 prints it: a binary variable for each
// link, and one more for each link and policy edge.
type paperProgram struct {
	ilp.Program
	*network.Topology
	// used has the variable of each port, and flows those of the policy edges that cross it.
	used  []ilp.Variable
	flows [][]ilp.Term
}

// writePaperProgram returns nil if ctx ends first.
func writePaperProgram(ctx context.Context, state flow.State, policies []policy.Policy, target network.Node) []byte {
	t := state.Topology()
	p := &paperProgram{Topology: t, used: make([]ilp.Variable, t.Ports()), flows: make([][]ilp.Term, t.Ports())}
	graph := flow.NewGraph(state, packet.Packet{packet.EthType: packet.IPv4.EthType(), packet.IPDst: packet.Addr(t.Node(target).Addresses[0].Addr())})
	for port := network.Port(1); int(port) < t.Ports(); port++ {
		cost := 1.0
		for leaf := range graph.Next(graph.Start(t.Port(port).Node, network.NoPort)).Leaves() {
			if leaf.Out == port && t.Port(port).Node != target {
				cost = -1
			}
		}
		p.used[port] = p.Binary(cost)
	}
	edges := 0
	for i := range policies {
		for _, source := range policies[i].From {
			if ctx.Err() != nil {
				return nil
			}
			if source != target && slices.Contains(policies[i].To, target) {
				p.policyEdge(&policies[i], source, target)
				edges++
			}
		}
	}
	for port := network.Port(1); int(port) < t.Ports(); port++ {
		p.Row(ilp.AtMost, 0, append(p.flows[port], ilp.Term{Times: -float64(edges), Of: p.used[port]})...)
		if back := t.Port(port).Peers[0]; port < back {
			p.Row(ilp.AtMost, 1, ilp.Term{Times: 1, Of: p.used[port]}, ilp.Term{Times: 1, Of: p.used[back]})
		}
	}
	return p.Text()
}

func (p *paperProgram) policyEdge(q *policy.Policy, source, target network.Node) {
	balance := make([][]ilp.Term, p.Nodes())
	var length []ilp.Term
	for port := network.Port(1); int(port) < p.Ports(); port++ {
		from, to := p.Port(port).Node, p.Port(p.Port(port).Peers[0]).Node
		if to == source || from == target || q.Kind == policy.Isolate && to == target {
			continue
		}
		// A host has one link, which all its paths share.
		units := 1.0
		if from == source || to == target {
			units = float64(max(q.Disjoint, 1))
		}
		x := p.Binary(0)
		balance[from], balance[to] = append(balance[from], ilp.Term{Times: units, Of: x}), append(balance[to], ilp.Term{Times: -units, Of: x})
		p.flows[port], length = append(p.flows[port], ilp.Term{Times: 1, Of: x}), append(length, ilp.Term{Times: units, Of: x})
	}
	paths := float64(max(q.Disjoint, 1))
	for n := range network.Node(p.Nodes()) {
		switch {
		case n == source:
			p.Row(ilp.Exactly, paths, balance[n]...)
		case n == target:
		case q.Kind == policy.Isolate && !p.Node(n).Host:
			// What does not leave goes to DROP.
			p.Row(ilp.AtMost, 0, balance[n]...)
		default:
			p.Row(ilp.Exactly, 0, balance[n]...)
		}
	}
	if q.MaxHops > 0 {
		p.Row(ilp.AtMost, paths*float64(q.MaxHops+1), length...)
	}
}

// timePaper writes and solves the paper's program for each target in turn, for at most limit in all.
// It reports false if it did not finish.
func timePaper(b *testing.B, s repair.Solver, limit time.Duration, state flow.State, policies []policy.Policy, targets ...network.Node) (time.Duration, bool) {
	b.Helper()
	started := time.Now()
	ctx, cancel := context.WithTimeout(b.Context(), limit)
	defer cancel()
	for _, target := range targets {
		program := writePaperProgram(ctx, state, policies, target)
		if program == nil {
			return min(time.Since(started), limit), false
		}
		solution, err := s.Solve(ctx, program)
		if err != nil || solution.Proven && solution.Values == nil {
			b.Fatalf("the paper's program has no solution: %v", err)
		}
		if !solution.Proven {
			return min(time.Since(started), limit), false
		}
	}
	return time.Since(started), true
}
