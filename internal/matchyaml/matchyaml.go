// Package matchyaml reads and writes the `match:` mapping that network files and policy files share.
package matchyaml

import (
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/internal/yamlfile"
)

// MaxAlternatives limits the matches that the lists of one mapping may stand for.
const MaxAlternatives = 4096

// conjunction joins conditions that must all hold on one field.
const conjunction = " and "

// Parse reads a mapping from fields to conditions. A node that is nil or null is every packet.
// The keys named by except are left to the caller.
func Parse(fields *packet.Fields, n *yamlfile.Node, except ...string) (packet.Match, error) {
	matches, err := ParseAny(fields, n, except...)
	switch {
	case err != nil:
		return packet.Match{}, err
	case len(matches) > 1:
		return packet.Match{}, n.Errorf("a list of values cannot be used here").WithFix("give one value, prefix or range for each field")
	}
	return matches[0], nil
}

// ParseAny is [Parse] where a field may have a list of conditions. It returns a match for each combination.
func ParseAny(fields *packet.Fields, n *yamlfile.Node, except ...string) ([]packet.Match, error) {
	entries, err := n.Entries()
	if err != nil {
		return nil, err
	}
	matches := []packet.Match{{}}
	seen := map[string]*yamlfile.Node{}
	for _, e := range entries {
		var f packet.Field
		excepted := slices.IndexFunc(except, func(key string) bool { return strings.EqualFold(key, e.Name) })
		name := strings.ToLower(e.Name)
		if excepted < 0 {
			if f, err = Field(fields, e.Key, except...); err != nil {
				return nil, err
			}
			name = fields.Spec(f).Name
		}
		if first := seen[name]; first != nil {
			return nil, yamlfile.Duplicate(e.Key, first)
		}
		seen[name] = e.Key
		if excepted < 0 {
			if matches, err = narrow(fields, matches, f, e); err != nil {
				return nil, err
			}
		}
	}
	return matches, nil
}

func narrow(fields *packet.Fields, matches []packet.Match, f packet.Field, e yamlfile.Entry) ([]packet.Match, error) {
	conditions := e.Value.OneOrMore()
	switch {
	case len(conditions) == 0:
		return nil, e.Key.Errorf("%s has no value", e.Name).WithFix("give one, or leave the field out to match any")
	case len(conditions)*len(matches) > MaxAlternatives:
		return nil, e.Key.Errorf("the lists in this match make too many combinations: the limit is %d", MaxAlternatives)
	}
	narrowed := make([]packet.Match, 0, len(conditions)*len(matches))
	for _, m := range matches {
		for _, condition := range conditions {
			text, err := condition.Text()
			if err != nil {
				return nil, err
			}
			one, err := parseConditions(fields, m, f, text)
			if err != nil {
				return nil, condition.Wrap(err)
			}
			narrowed = append(narrowed, one)
		}
	}
	return narrowed, nil
}

func parseConditions(fields *packet.Fields, m packet.Match, f packet.Field, text string) (_ packet.Match, err error) {
	const maxParts = 64
	for _, part := range strings.SplitN(text, conjunction, maxParts) {
		if fields.Spec(f).Notation == packet.Address && strings.HasPrefix(strings.TrimSpace(part), "0x") {
			m, err = parseBits(fields, m, f, part)
		} else {
			m, err = fields.ParseCondition(m, f, part)
		}
		if err != nil {
			return m, err
		}
	}
	return m, nil
}

// parseBits reads a condition on all 128 bits of an address field, which says nothing of the family.
func parseBits(fields *packet.Fields, m packet.Match, f packet.Field, text string) (packet.Match, error) {
	const digits = packet.MaxWidth / 4
	if value, _, _ := strings.Cut(strings.TrimSpace(text), "&&&"); len(value) < len("0x")+digits {
		return fields.ParseCondition(m, f, text) // which explains that this is no address
	}
	plain := packet.NewFields()
	bits, err := plain.Add(packet.Spec{Name: "address", Width: packet.MaxWidth})
	if err != nil {
		return m, err
	}
	parsed, err := plain.ParseCondition(packet.Match{}, bits, text)
	for _, t := range parsed.Terms {
		t.Field = f
		m = m.And(t)
	}
	return m, err
}

// Field returns the field that a key or a value names. The names in also are offered as spellings too.
func Field(fields *packet.Fields, n *yamlfile.Node, also ...string) (packet.Field, error) {
	name, err := n.Text()
	if err != nil {
		return 0, err
	}
	if f, ok := fields.Lookup(strings.TrimSpace(name)); ok {
		return f, nil
	}
	unknown := n.Unknown("field", name, append(fields.Names(), also...))
	if field, value, ok := strings.Cut(name, ":"); ok {
		return 0, unknown.WithFix("put a space after the colon, as in \"%s: %s\"", field, value)
	}
	return 0, unknown
}
