package invariant

import (
	"fmt"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/flow"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

func init() { Register("vlan-isolation", newVLANs) }

// vlans asks that no packet, however it is tagged, passes between two members that share no VLAN.
type vlans struct {
	members []network.Node
	of      map[network.Node][]string
}

func newVLANs(s Settings) (policy.Invariant, error) {
	v, section := &vlans{of: map[network.Node][]string{}}, s.Section("vlans")
	for _, name := range section.Keys() {
		for _, n := range section.Nodes(name) {
			if v.of[n] == nil {
				v.members = append(v.members, n)
			}
			v.of[n] = append(v.of[n], name)
		}
	}
	if len(section.Keys()) < 2 {
		s.Refuse("vlans", "give at least two VLANs, each with its members")
	}
	return v, nil
}

func (v *vlans) apart(a, b network.Node) bool {
	return v.of[b] != nil && !slices.ContainsFunc(v.of[a], func(name string) bool { return slices.Contains(v.of[b], name) })
}

func (v *vlans) Check(view policy.View) ([]policy.Breach, error) {
	return eachClass(view, func(g *flow.Graph) []policy.Breach {
		var breaches []policy.Breach
		for _, source := range v.members {
			breaches = append(breaches, v.leaks(g, source)...)
		}
		return breaches
	})
}

func (v *vlans) leaks(g *flow.Graph, source network.Node) []policy.Breach {
	t, start := g.State().Topology(), g.Start(source, network.NoPort)
	describe := func(n network.Node) string {
		return fmt.Sprintf("%s (VLAN %s)", t.Node(n).Name, strings.Join(v.of[n], ", "))
	}
	breaches := uncertainty(g, start, t.Node(source).Name)
	reached := map[network.Node]bool{}
	for at := range g.Reachable(start) {
		if reached[at.Node] || !v.apart(source, at.Node) {
			continue
		}
		reached[at.Node] = true
		leaves := g.Route(start, nil, func(_ *flow.Vertex, leaf *flow.Outcome) bool { return leaf.To == at })
		breaches = append(breaches, policy.Breach{
			Subject: t.Node(source).Name + " to " + t.Node(at.Node).Name,
			Reason:  "it passes from " + describe(source) + " to " + describe(at.Node),
			Path:    g.Path(start, network.NoPort, leaves),
		})
	}
	return breaches
}
