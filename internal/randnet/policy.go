package randnet

import (
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
)

// Policies returns n policies of the given kinds, or of any kind but Custom.
func (g *Generator) Policies(n int, kinds ...policy.Kind) []policy.Policy {
	if len(kinds) == 0 {
		kinds = []policy.Kind{
			policy.Reach, policy.Reach, policy.Reach, policy.Isolate, policy.LoopFree, policy.BlackHoleFree,
			policy.Constrain, policy.Constrain, policy.Exists, policy.Balance,
		}
	}
	policies := make([]policy.Policy, n)
	for i := range policies {
		p := g.Plain(pick(g, kinds...))
		if p.Kind == policy.Reach || p.Kind == policy.Constrain || p.Kind == policy.Exists {
			g.constrain(&p)
		}
		policies[i] = p
	}
	return policies
}

// Plain returns a policy with a new name and no constraints. It has packets in question for every pair.
func (g *Generator) Plain(kind policy.Kind) policy.Policy {
	p := policy.Policy{Kind: kind}
	if g.chance(0.3) {
		p.Match = g.Match()
	}
	if kind != policy.LoopFree && kind != policy.BlackHoleFree {
		g.chooseEnds(&p)
		if !g.speaksOfEveryPair(&p) {
			return g.Plain(kind)
		}
	}
	g.policies++
	p.Name = fmt.Sprintf("p%d", g.policies)
	return p
}

func (g *Generator) nodes() []network.Node { return slices.Concat(g.Devices, g.Hosts) }

func (g *Generator) chooseEnds(p *policy.Policy) {
	ends := func() []network.Node { return pick(g, g.Hosts, g.Hosts, g.Hosts, g.nodes()) }
	p.From, p.To = some(g, 3, ends()), some(g, pick(g, 1, 1, 3), ends())
	if home := g.homes[p.To[0]]; home != nil && len(g.Node(p.To[0]).Addresses) == 0 && g.chance(0.7) {
		p.Match = packet.Match{Dst: pick(g, home...)}
	}
	switch {
	case p.Kind == policy.Balance:
		p.From, p.To, p.Tolerance = p.From[:1], nil, pick(g, 0.01, 0.01, 0.3)
		for _, n := range some(g, 2, slices.DeleteFunc(g.nodes(), func(n network.Node) bool { return n == p.From[0] })) {
			p.Shares = append(p.Shares, policy.Share{Node: n, Fraction: pick(g, 0, 0.25, 0.5, 0.5, 1, 1)})
		}
	case p.Kind == policy.Constrain && g.chance(0.3):
		p.To = nil
	case len(p.To) > 1 && g.chance(0.4):
		p.AnyTarget = true
		p.From = slices.DeleteFunc(p.From, func(n network.Node) bool { return slices.Contains(p.To, n) })
	}
}

func (g *Generator) speaksOfEveryPair(p *policy.Policy) bool {
	pairs := 0
	for _, source := range p.From {
		for _, target := range p.Targets() {
			if slices.Contains(target, source) {
				continue
			}
			pairs++
			if !slices.ContainsFunc(p.Packets(g.Topology, source, target), func(m packet.Match) bool {
				return slices.ContainsFunc(g.Packets, m.Contains)
			}) {
				return false
			}
		}
	}
	return pairs > 0
}

func (g *Generator) constrain(p *policy.Policy) {
	for range pick(g, 0, 1, 1, 1, 2, 3) {
		switch g.rand.IntN(11) {
		case 0, 1:
			p.Via = append(p.Via, some(g, 2, g.Devices))
		case 2:
			p.Follows = append(p.Follows, policy.Succession{First: some(g, 2, g.Devices), Then: some(g, 4, g.nodes())})
		case 3:
			p.MaxHops = 1 + g.rand.IntN(4)
		case 4:
			p.Shortest = true
		case 5:
			p.Path = g.Pattern()
		case 6, 7:
			p.LTL = g.Formula()
		case 8:
			header := g.Match()
			p.Header = &header
		case 9:
			if p.Kind == policy.Reach {
				p.Disjoint = 2
			}
		default:
			g.askDelivery(p)
		}
	}
	if g.chance(0.15) {
		p.Filter = g.Pattern()
	}
}

// askDelivery sets Delivers, unless an edit could make a class arrive in part.
func (g *Generator) askDelivery(p *policy.Policy) {
	if len(p.To) == 0 || g.has(Translation|Reflection) {
		return
	}
	headers := append(p.Packets(g.Topology, p.From[0], p.Targets()[0]), g.Match())
	p.Delivers = &headers[pick(g, 0, 0, len(headers)-1)]
}

// Pattern returns a path expression.
func (g *Generator) Pattern() *policy.Pattern {
	var expression func(depth int) string
	expression = func(depth int) string {
		switch choice := g.rand.IntN(3 + 2*depth); choice {
		case 0:
			return pick(g, ".", ".", "[^"+g.Node(pick(g, g.Devices...)).Name+"]")
		case 1, 2:
			return g.hopTest()
		case 3:
			return "(" + expression(depth-1) + ")" + pick(g, "*", "+", "?", "{1,2}", "{2}")
		case 4:
			return "(" + expression(depth-1) + " | " + expression(depth-1) + ")"
		default:
			return expression(depth-1) + pick(g, " ", " .* ") + expression(depth-1)
		}
	}
	text := pick(g, ".* ", ".* ", ". ", "") + expression(2) + pick(g, " .*", " .*", " .", "")
	return must(policy.ParsePattern(text, g.Topology, nil))
}

// Formula returns a formula of temporal logic.
func (g *Generator) Formula() *policy.Formula {
	var expression func(depth int) string
	expression = func(depth int) string {
		switch {
		case depth > 0 && g.chance(0.55):
			return pick(g, "!", "X ", "F ", "F ", "G ", "G !") + "(" + expression(depth-1) + ")"
		case depth > 0 && g.chance(0.8):
			return "(" + expression(depth-1) + ")" + pick(g, " & ", " | ", " -> ", " U ", " R ") + "(" + expression(depth-1) + ")"
		case g.chance(0.2):
			return "ip.dst=" + g.prefix(pick(g, g.families()...)).String()
		case g.sometimes(Ranges, 0.2):
			return "l4.dst=80"
		case g.sometimes(Stacks, 0.3):
			return "label=1"
		}
		return g.hopTest()
	}
	return must(policy.ParseFormula(expression(3), g.Topology, nil))
}

func (g *Generator) hopTest() string {
	device := g.Node(pick(g, g.Devices...))
	switch {
	case g.chance(0.2):
		return pick(g, "in", "out", "at") + "(" + g.PortName(pick(g, device.Ports...)) + ")"
	case g.sometimes(Tables, 0.25):
		return "table(" + device.Name + ":" + g.Table(pick(g, device.Tables...)).Name + ")"
	}
	return "at(" + g.Node(pick(g, g.nodes()...)).Name + ")"
}
