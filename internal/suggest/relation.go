package suggest

import (
	"fmt"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/policy"
)

// relation is a set of ordered pairs of different ends.
type relation struct {
	ends []network.Node
	rows [][]bool
}

func (s *survey) relation(has func(source, target network.Node) bool) relation {
	r := relation{s.ends, make([][]bool, s.topology.Nodes())}
	for _, source := range s.ends {
		r.rows[source] = make([]bool, s.topology.Nodes())
		for _, target := range s.ends {
			r.rows[source][target] = source != target && has(source, target)
		}
	}
	return r
}

func (r relation) has(source, target network.Node) bool { return r.rows[source][target] }

// cover returns policies whose pairs are exactly the relation, one for all the sources that have the same targets.
// A node is never paired with itself, so it is counted among its own targets if that gives it more company.
func (r relation) cover(name string, kind policy.Kind) []Suggestion {
	targets := func(source network.Node, withSelf bool) (nodes []network.Node, key string) {
		marks := make([]byte, len(r.ends))
		for i, target := range r.ends {
			if r.has(source, target) || withSelf && target == source {
				nodes, marks[i] = append(nodes, target), 1
			}
		}
		return nodes, string(marks)
	}
	popularity := map[string]int{}
	for _, source := range r.ends {
		if nodes, key := targets(source, false); len(nodes) > 0 {
			_, withSelf := targets(source, true)
			popularity[key]++
			popularity[withSelf]++
		}
	}
	var suggestions []Suggestion
	index := map[string]int{}
	for _, source := range r.ends {
		to, key := targets(source, false)
		if len(to) == 0 {
			continue
		}
		if wider, widerKey := targets(source, true); popularity[widerKey] > popularity[key] {
			to, key = wider, widerKey
		}
		i, known := index[key]
		if !known {
			i, index[key] = len(suggestions), len(suggestions)
			suggestions = append(suggestions, Suggestion{Policy: policy.Policy{Name: fmt.Sprintf("%s-%d", name, i+1), Kind: kind, To: to}})
		}
		suggestions[i].From = append(suggestions[i].From, source)
	}
	return suggestions
}

// baseName undoes the numbering of a policy's destinations.
func baseName(name string) string {
	base, _, _ := strings.Cut(name, "/")
	return base
}
