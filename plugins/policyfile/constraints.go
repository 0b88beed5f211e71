package policyfile

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

const (
	maxHops = 1024
	// maxListed limits the waypoints and the successions of a policy.
	maxListed        = 256
	defaultTolerance = 0.01
)

func constrains(p *policy.Policy) bool {
	return len(p.Via) > 0 || len(p.Follows) > 0 || p.MaxHops > 0 || p.Shortest ||
		p.Path != nil || p.LTL != nil || p.Header != nil || p.Delivers != nil
}

func (r *reader) readConstraints(n *yamlfile.Node, p *policy.Policy) {
	if via := n.Get("via"); via != nil {
		for _, waypoint := range listed(r, via, via.OneOrMore()) {
			p.Via = append(p.Via, r.alternatives(waypoint))
		}
	}
	if follows := n.Get("followed-by"); follows != nil {
		for _, e := range listed(r, follows, r.entries(follows)) {
			p.Follows = append(p.Follows, policy.Succession{First: r.nodes(e.Key), Then: r.alternatives(e.Value)})
		}
	}
	if hops := n.Get("max-hops"); hops != nil {
		p.MaxHops = r.integer(hops, 1, maxHops)
	}
	p.Shortest = r.boolean(n.Get("shortest"))
	p.Path = expression(r, n, "path", policy.ParsePattern)
	p.Filter = expression(r, n, "filter", policy.ParsePattern)
	p.LTL = expression(r, n, "ltl", policy.ParseFormula)
	r.count(n, patternMembers(p.Path)+patternMembers(p.Filter)+formulaMembers(p.LTL))
	if header := n.Get("header"); header != nil {
		r.readHeader(header, p)
	}
}

func testMembers(t policy.Test) int { return len(t.Nodes) + len(t.In) + len(t.Out) + len(t.Tables) }

func patternMembers(p *policy.Pattern) int {
	if p == nil {
		return 0
	}
	n := testMembers(p.Test)
	for _, part := range p.Parts {
		n += patternMembers(part)
	}
	return n
}

func formulaMembers(f *policy.Formula) int {
	if f == nil {
		return 0
	}
	return testMembers(f.Test) + formulaMembers(f.Left) + formulaMembers(f.Right)
}

func listed[T any](r *reader, n *yamlfile.Node, items []T) []T {
	switch {
	case len(items) > maxListed:
		r.refuse(n, fmt.Sprintf("too many items: the limit is %d", maxListed), "")
		return nil
	case len(items) == 0 && n.Kind() == yamlfile.List:
		r.refuse(n, "this is empty", "fill it in or leave it out")
	}
	return items
}

func expression[T any](r *reader, parent *yamlfile.Node, key string, parse func(string, *network.Topology, map[string][]network.Node) (*T, error)) *T {
	n := parent.Get(key)
	if n == nil {
		return nil
	}
	text, err := n.Text()
	if err != nil {
		r.refuse(n, key+" is an expression, not a list or a mapping", "put it in quotes, and separate steps by spaces")
		return nil
	}
	// An expression may name any group, and one with faults is incomplete.
	for name, spoilt := range r.spoilt {
		if spoilt && strings.Contains(text, name) {
			r.failures++
		}
	}
	parsed, err := parse(text, r.topology, r.groups)
	syntax, ok := errors.AsType[*policy.SyntaxError](err)
	if !ok {
		r.ok(n.Wrap(err))
		return parsed
	}
	placed := n.Errorf("%s, column %d: %s", key, syntax.Column, syntax.Cause).WithFix("%s", syntax.Fix)
	if syntax.Unknown == "" {
		r.ok(placed)
		return nil
	}
	placed.Fix = n.Unknown("name", syntax.Unknown, syntax.Known).Fix
	r.ok(unknownName{placed})
	return nil
}

// readHeader reads how the set of headers that arrive compares with a match.
func (r *reader) readHeader(n *yamlfile.Node, p *policy.Policy) {
	if !r.ok(n.Object("subset", "superset", "equal", "intersects")) {
		return
	}
	for _, e := range r.entries(n) {
		var m *packet.Match
		if matches := r.matches(e.Value); len(matches) == 1 {
			m = &matches[0]
		} else if len(matches) > 1 {
			r.refuse(e.Value, "a list of values cannot be used here", "give one value, prefix or range for each field")
		}
		switch test := strings.ToLower(e.Name); {
		case test == "intersects" && p.Kind != policy.Exists:
			r.refuse(e.Key, `"intersects" asks that some packet arrives with such a header, not every one`, `add "kind: exists", or write "subset"`)
		case test != "intersects" && p.Kind == policy.Exists:
			r.refuse(e.Key, fmt.Sprintf("%q speaks of all the headers that arrive, not of some", test), `write "intersects", or "kind: constrain"`)
		case test != "equal" && n.Get("equal") != nil:
			r.refuse(e.Key, fmt.Sprintf(`%q cannot stand beside "equal"`, test), "remove one of the two")
		case test == "equal":
			p.Header, p.Delivers = m, m
		case test == "superset":
			p.Delivers = m
		default:
			p.Header = m
		}
	}
}

func (r *reader) readShares(n *yamlfile.Node, p *policy.Policy) {
	if p.Kind != policy.Balance {
		return
	}
	shares, err := n.Require("shares")
	if !r.ok(err) {
		return
	}
	for _, e := range r.entries(shares) {
		nodes, fraction := r.nodes(e.Key), r.fraction(e.Value)
		switch {
		case len(nodes) == 0:
		case len(nodes) > 1:
			r.refuse(e.Key, fmt.Sprintf("%q is several nodes", e.Name), "give each its own share")
		case slices.Contains(p.From, nodes[0]):
			r.refuse(e.Key, r.nodeName(nodes[0])+" is a source, so it cannot have a share", "")
		default:
			p.Shares = append(p.Shares, policy.Share{Node: nodes[0], Fraction: fraction})
		}
	}
	p.Tolerance = defaultTolerance
	if tolerance := n.Get("tolerance"); tolerance != nil {
		if p.Tolerance = r.fraction(tolerance); p.Tolerance == 1 {
			r.refuse(tolerance, "a tolerance of all the traffic allows anything", "write 1% or 0.01 for one part in a hundred")
		}
	}
}

// fraction reads 0.25, 25% or 1/4.
func (r *reader) fraction(n *yamlfile.Node) float64 {
	text, ok := r.text(n)
	above, below, divided := strings.Cut(strings.Replace(text, "%", "/100", 1), "/")
	if !divided {
		below = "1"
	}
	a, errA := strconv.ParseFloat(strings.TrimSpace(above), 64)
	b, errB := strconv.ParseFloat(strings.TrimSpace(below), 64)
	if f := a / b; errA == nil && errB == nil && f >= 0 && f <= 1 {
		return f
	}
	if ok {
		r.refuse(n, fmt.Sprintf("%q is not a fraction from 0 to 1", text), "write it as 0.25, 25% or 1/4")
	}
	return 0
}
