package flow

import (
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Past these limits a packet's fate is [Uncertain].
const (
	maxLookupsPerVisit = 1 << 12
	maxVertices        = 1 << 20
)

// visit takes a packet through one node.
type visit struct {
	*Graph
	at      *Vertex
	lookups int
}

// progress is how far one copy of the packet has come within the device.
type progress struct {
	header packet.Packet
	edited bool
	steps  []Step
	// entered holds the header as it entered the table of each step.
	entered []packet.Packet
}

func (p progress) end(fate Fate, reason string) *Outcome {
	return &Outcome{Weight: 1, Steps: p.steps, Fate: fate, Reason: reason}
}

func fork(copies bool, branches []*Outcome) *Outcome {
	if len(branches) == 1 {
		return branches[0]
	}
	return &Outcome{Weight: 1, Copies: copies, Branches: branches}
}

func (v *visit) outcome() *Outcome {
	node, p := v.topology.Node(v.at.Node), progress{header: v.at.Packet}
	switch {
	case !v.state.NodeUp(v.at.Node):
		return p.end(DeadPort, "is down")
	case len(v.vertices) > maxVertices:
		return p.end(Uncertain, "the packet takes too many forms to follow")
	case !node.Host:
		return v.table(node.Tables[0], p)
	case !v.at.sends:
		return p.end(Delivered, "")
	}
	var links []*Outcome
	for _, port := range node.Ports {
		if Live(v.state, port) {
			links = append(links, v.send(port, p))
		}
	}
	if len(links) == 0 {
		return p.end(DeadPort, "has no live link")
	}
	return fork(false, links)
}

// Live reports whether a packet sent to a port gets anywhere: to a peer, or out of the network.
func Live(state State, port network.Port) bool {
	info := state.Topology().Port(port)
	if len(info.Peers) == 0 {
		return info.External && state.PortUp(port)
	}
	return state.PortUp(port) && slices.ContainsFunc(info.Peers, state.PortUp)
}

func (v *visit) table(t network.Table, p progress) *Outcome {
	for i, s := range p.steps {
		if s.Table == t && slices.Equal(p.entered[i], p.header) {
			return p.end(Looped, "")
		}
	}
	if v.lookups++; v.lookups > maxLookupsPerVisit {
		return p.end(Uncertain, "the packet visits too many tables")
	}
	p.entered = append(slices.Clip(p.entered), p.header)
	by := func(r *network.Rule) progress {
		next := p
		next.steps = append(slices.Clip(p.steps), Step{Table: t, Rule: r})
		return next
	}
	var choices []*Outcome
	rules := v.state.Matching(t, v.at.In, p.header)
	settled := false
	for i := range rules {
		r := &rules[i]
		if settled && r.Priority < rules[i-1].Priority {
			break
		}
		present := true
		for _, a := range append([]*network.Action{r.Action}, r.Former...) {
			if a.Verb == network.Absent {
				present = false
			} else {
				choices = append(choices, v.act(a, by(r)))
			}
		}
		settled = settled || present
	}
	if !settled {
		choices = append(choices, by(nil).end(NoRule, ""))
	}
	return fork(false, choices)
}

func (v *visit) act(a *network.Action, p progress) *Outcome {
	if len(a.Edits) > 0 {
		p.header, p.edited = Edit(v.topology.Fields, p.header, a.Edits), true
	}
	switch a.Verb {
	case network.Output:
		if a.Port == v.at.In && (a.SkipArrival || v.topology.NoHairpin) {
			return p.end(Dropped, "does not send it back on the port it came from")
		}
		return v.send(a.Port, p)
	case network.Goto:
		return v.table(a.Table, p)
	case network.Any, network.All:
		return v.branch(a, p)
	case network.Unknown:
		return p.end(Uncertain, a.Reason)
	case network.Miss:
		return p.end(NoRule, "")
	default:
		return p.end(Dropped, "")
	}
}

func (v *visit) branch(a *network.Action, p progress) *Outcome {
	if len(a.Branches) == 0 {
		return p.end(Dropped, "")
	}
	var branches []*Outcome
	for _, b := range a.Branches {
		if a.Verb == network.Any && b.Watch != network.NoPort && !Live(v.state, b.Watch) {
			continue
		}
		o := v.act(b, p)
		o.Weight = max(b.Weight, 1)
		branches = append(branches, o)
	}
	if len(branches) == 0 {
		return p.end(DeadPort, "has no live port in the group")
	}
	o := fork(a.Verb == network.All, branches)
	o.Weight = 1
	return o
}

func (v *visit) send(port network.Port, p progress) *Outcome {
	peers := v.topology.Port(port).Peers
	if live := Live(v.state, port); !live || len(peers) == 0 {
		leaf := p.end(DeadPort, "")
		if leaf.Out = port; live {
			leaf.Fate = Exited
		}
		return leaf
	}
	header, key := p.header, v.at.header
	if p.edited {
		header = withoutScratch(v.topology.Fields, header)
		key = headerKey(header)
	}
	copies := make([]*Outcome, 0, len(peers))
	for _, peer := range peers {
		if v.state.PortUp(peer) {
			to := v.vertex(v.topology.Port(peer).Node, peer, false, header, key)
			copies = append(copies, &Outcome{Weight: 1, Steps: p.steps, Out: port, In: peer, To: to})
		}
	}
	return fork(true, copies)
}

// Edit returns p as the edits leave it.
func Edit(fields *packet.Fields, p packet.Packet, edits []network.Edit) packet.Packet {
	out := make(packet.Packet, fields.Len())
	copy(out, p)
	for _, e := range edits {
		stack := fields.Stack(e.Field)
		switch e.Kind {
		case network.Set:
			mask := e.Mask.And(packet.Ones(fields.Spec(e.Field).Width))
			out[e.Field] = out[e.Field].AndNot(mask).Or(e.Value.And(mask))
		case network.Move:
			out[e.Field] = out[e.From]
		case network.Push:
			for i := len(stack) - 1; i > 0; i-- {
				out[stack[i]] = out[stack[i-1]]
			}
		case network.Pop:
			for i := 1; i < len(stack); i++ {
				out[stack[i-1]] = out[stack[i]]
			}
			out[stack[len(stack)-1]] = packet.Value{}
		}
	}
	return out
}
