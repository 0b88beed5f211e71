package policyfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/matchyaml"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

const (
	maxDisjoint = 64
	// maxAlternatives limits the policies that the lists in one match stand for.
	maxAlternatives = 64
)

var (
	commonKeys     = []string{"name", "description", "kind", "match", "on-violation", "deadline", "fallback", "defer"}
	endKeys        = []string{"from", "to", "among"}
	constraintKeys = []string{"via", "followed-by", "max-hops", "shortest", "path", "ltl", "header", "filter"}
	allKeys        = slices.Concat(commonKeys, endKeys, constraintKeys, []string{"paths", "shares", "tolerance", "invariant", "settings"})
)

// kinds gives each kind's name and the keys that it takes besides the common ones.
var kinds = [...]struct {
	name string
	keys []string
}{
	policy.Reach:         {"reach", slices.Concat(endKeys, constraintKeys, []string{"paths"})},
	policy.Isolate:       {"isolate", slices.Concat(endKeys, []string{"paths"})},
	policy.LoopFree:      {"loop-free", nil},
	policy.BlackHoleFree: {"black-hole-free", nil},
	policy.Constrain:     {"constrain", slices.Concat(endKeys, constraintKeys)},
	policy.Exists:        {"exists", slices.Concat(endKeys, constraintKeys)},
	policy.Balance:       {"balance", slices.Concat(endKeys, constraintKeys, []string{"paths", "shares", "tolerance"})},
	policy.Custom:        {"invariant", []string{"invariant", "settings"}},
}

func (r *reader) readPolicy(n *yamlfile.Node, position int) {
	before := r.failures
	if !r.ok(n.Object(allKeys...)) || r.entries(n) == nil {
		return
	}
	p := policy.Policy{Name: r.name(n, position), Kind: r.kind(n)}
	if r.failures > before || !r.keysFit(n, p.Kind) {
		return
	}
	matches := r.matches(n.Get("match"))
	if slices.Contains(kinds[p.Kind].keys, "from") {
		r.readEnds(n, &p)
		r.readConstraints(n, &p)
		r.readDisjoint(n, &p)
		r.readShares(n, &p)
	}
	r.readResponse(n, &p)
	if len(matches) > 1 && (p.Kind == policy.Exists || p.Delivers != nil) {
		r.refuse(n.Get("match"), "a list of values cannot be used in the match of this policy", "give one value, prefix or range for each field")
	}
	if r.failures == before {
		r.requireSomething(n, &p)
	}
	name := p.Name
	for i := 0; i < len(matches) && r.failures == before; i++ {
		if p.Match = matches[i]; len(matches) > 1 {
			p.Name = fmt.Sprintf("%s/%d", name, i+1)
		}
		if p.Kind == policy.Custom {
			p.Invariant = r.invariant(n, p.Match)
		} else if len(p.From) > 0 {
			r.requirePackets(n, &p)
		}
		if r.failures == before {
			r.addParts(n, p)
		}
	}
}

// kind returns the kind that is stated, or else the one that the keys imply.
func (r *reader) kind(n *yamlfile.Node) policy.Kind {
	switch {
	case n.Get("kind") != nil:
		names := make([]string, len(kinds))
		for i, kind := range kinds {
			names[i] = kind.name
		}
		if text, _ := n.Get("kind").Text(); isInvariant(text) && !slices.Contains(names, text) {
			r.refuse(n.Get("kind"), text+" is an invariant, not a kind", `write "invariant: `+text+`"`)
			return policy.Custom
		}
		return policy.Kind(r.choice(n.Get("kind"), "kind", names...))
	case n.Get("invariant") != nil:
		return policy.Custom
	case n.Get("shares") != nil:
		return policy.Balance
	case n.Get("paths") != nil && r.integer(n.Get("paths"), 0, maxDisjoint) == 0:
		return policy.Isolate
	case n.Get("to") == nil && n.Get("among") == nil && n.Get("paths") == nil:
		return policy.Constrain
	}
	return policy.Reach
}

func (r *reader) keysFit(n *yamlfile.Node, kind policy.Kind) bool {
	for _, e := range r.entries(n) {
		key := strings.ToLower(e.Name)
		if slices.Contains(commonKeys, key) || slices.Contains(kinds[kind].keys, key) {
			continue
		}
		cause, fix := fmt.Sprintf("%q means nothing in a policy of the kind %s", key, kinds[kind].name), "remove it, or give it a policy of its own"
		switch {
		case key == "tolerance":
			fix = `it goes with "shares"`
		case key == "settings":
			fix = `it goes with "invariant"`
		case kind == policy.Custom:
			fix = `an invariant's own keys go under "settings"`
		case kind == policy.Isolate:
			cause = fmt.Sprintf("%q means nothing where no packet may arrive", key)
		}
		r.refuse(e.Key, cause, fix)
		return false
	}
	return true
}

func (r *reader) matches(n *yamlfile.Node) []packet.Match {
	if port := n.Get("in_port"); port != nil {
		r.refuse(port, "in_port is not part of a packet's header", `start from the host on that port, or test it with in(DEVICE:PORT) in path, filter or ltl`)
		return nil
	}
	entries, _ := n.Entries() // ParseAny reports the fault
	for _, e := range entries {
		if _, err := matchyaml.Field(r.topology.Fields, e.Key); err != nil {
			r.ok(unknownName{err})
			return nil
		}
	}
	matches, err := matchyaml.ParseAny(r.topology.Fields, n)
	if !r.ok(err) {
		return nil
	}
	if len(matches) > maxAlternatives {
		r.refuse(n, fmt.Sprintf("the lists in this match make too many combinations: the limit is %d", maxAlternatives), "use prefixes and ranges")
		return nil
	}
	for _, m := range matches {
		for _, term := range m.Terms {
			if spec := r.topology.Fields.Spec(term.Field); spec.Scratch {
				r.refuse(n, spec.Name+" is metadata, which no packet carries", "match on header fields")
				return nil
			}
		}
	}
	return matches
}

func (r *reader) readEnds(n *yamlfile.Node, p *policy.Policy) {
	from, to, among := n.Get("from"), n.Get("to"), n.Get("among")
	switch {
	case among != nil && (from != nil || to != nil):
		r.refuse(among, `"among" stands for both "from" and "to"`, "use one or the others")
	case among != nil:
		p.From = r.nodes(among)
		p.To = p.From
	case from == nil && to == nil:
		r.refuse(n, "this policy does not say what it is about", `give "from" and "to", or "kind", or "invariant"`)
	case from == nil:
		r.refuse(n, `"from" is missing`, `name the sources, or write "from: hosts" for all hosts`)
	case to != nil:
		p.From, p.To, p.AnyTarget = r.nodes(from), r.alternatives(to), to.Kind() == yamlfile.Mapping
	case p.Kind == policy.Reach || p.Kind == policy.Isolate || n.Get("paths") != nil || n.Get("shortest") != nil:
		r.refuse(n, `"to" is missing`, `name the targets, or write "to: hosts" for all hosts`)
	default:
		p.From = r.nodes(from)
	}
}

func (r *reader) readDisjoint(n *yamlfile.Node, p *policy.Policy) {
	paths := n.Get("paths")
	if paths == nil {
		return
	}
	switch count := r.integer(paths, 0, maxDisjoint); {
	case (count == 0) != (p.Kind == policy.Isolate):
		r.refuse(paths, fmt.Sprintf(`"paths: %d" contradicts the kind %s`, count, kinds[p.Kind].name), "remove one of the two")
	case count > 1:
		p.Disjoint = count
	}
}

// requireSomething refuses a policy that nothing could violate.
func (r *reader) requireSomething(n *yamlfile.Node, p *policy.Policy) {
	switch {
	case p.Kind == policy.Constrain && !constrains(p):
		r.refuse(n, "this policy asks for nothing", `add "to", or a condition such as "via", "path" or "ltl"`)
	case p.Filter != nil && p.Kind != policy.Exists && !constrains(p):
		r.refuse(n.Get("filter"), `"filter" chooses the paths that other conditions apply to, and there are none`, `add one, or write "path" for "filter"`)
	}
}

// requirePackets refuses a policy that has no pair of nodes, or no packets for any.
func (r *reader) requirePackets(n *yamlfile.Node, p *policy.Policy) {
	paired := false
	for _, target := range p.Targets() {
		for _, source := range p.From {
			if !slices.Contains(target, source) {
				if paired = true; len(p.Packets(r.topology, source, target)) > 0 {
					return
				}
			}
		}
	}
	if paired {
		r.refuse(n, "no packet is in question: the addresses of the sources, the targets and the match are of different families",
			"set ip.src and ip.dst in the match")
		return
	}
	r.refuse(n, "this policy pairs "+r.nodeName(p.From[0])+" only with itself", "name a source that is not a target")
}

// addParts adds a policy. One with shares that also has a target or conditions on paths becomes two.
func (r *reader) addParts(n *yamlfile.Node, p policy.Policy) {
	if p.Kind != policy.Balance || len(p.To) == 0 && !constrains(&p) {
		r.add(n, p)
		return
	}
	paths := p
	paths.Name, paths.Kind, paths.Shares, paths.Tolerance = p.Name+"/paths", policy.Reach, nil, 0
	if len(p.To) == 0 {
		paths.Kind = policy.Constrain
	}
	p.Constraints, p.Disjoint, p.Delivers = policy.Constraints{}, 0, nil
	r.add(n, p)
	r.add(n, paths)
}

func (r *reader) nodeName(n network.Node) string { return r.topology.Node(n).Name }
