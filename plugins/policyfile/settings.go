package policyfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
	"github.com/interlock-net/interlock/engine/policy"
	"github.com/interlock-net/interlock/internal/textfile"
	"github.com/interlock-net/interlock/internal/yamlfile"
	"github.com/interlock-net/interlock/plugins/invariant"
)

func isInvariant(name string) bool {
	_, ok := invariant.Lookup(name)
	return ok
}

func (r *reader) invariant(n *yamlfile.Node, scope packet.Match) policy.Invariant {
	value, err := n.Require("invariant")
	if !r.ok(err) {
		return nil
	}
	before, faults, names := r.failures, len(r.Faults), invariant.Names()
	name := names[r.choice(value, "invariant", names...)]
	if r.failures > before {
		return nil
	}
	factory, _ := invariant.Lookup(name)
	root := (&settings{reader: r, name: name, scope: scope, before: before, at: n}).open(n.Get("settings"))
	made, err := factory(root)
	if r.failures == before && err != nil {
		r.ok(n.Wrap(fmt.Errorf("%s: %w", name, err)))
	} else if r.failures == before && made == nil {
		r.refuse(value, name+" made no invariant", "")
	}
	if stray := root.strayKey(r.failures > before); stray != nil {
		r.Faults = r.Faults[:faults] // they follow from the misspelt key
		r.ok(stray)
	}
	return made
}

// settings implements [invariant.Settings]. It reports only the first fault, as others tend to follow from it.
type settings struct {
	reader *reader
	name   string
	scope  packet.Match
	before int
	// at is the mapping or, if that was left out, the nearest thing around it.
	at       *yamlfile.Node
	entries  []yamlfile.Entry
	asked    []string
	ownKeys  bool
	sections []*settings
}

func (s *settings) open(n *yamlfile.Node) *settings {
	section := &settings{reader: s.reader, name: s.name, scope: s.scope, before: s.before, at: s.at}
	if entries, err := n.Entries(); s.reader.ok(err) && len(entries) > 0 {
		section.at, section.entries = n, entries
	}
	s.sections = append(s.sections, section)
	return section
}

func (s *settings) failed() bool { return s.reader.failures > s.before }

func (s *settings) find(key string) *yamlfile.Node {
	if !s.ownKeys && !slices.Contains(s.asked, key) {
		s.asked = append(s.asked, key)
	}
	for _, e := range s.entries {
		if e.Name == key || !s.ownKeys && strings.EqualFold(e.Name, key) {
			return e.Value
		}
	}
	return nil
}

// value returns nil if the key is missing or a fault has been found.
func (s *settings) value(key string) *yamlfile.Node {
	n := s.find(key)
	if n.Kind() == yamlfile.Null && !s.failed() {
		s.reader.refuse(s.at, fmt.Sprintf("%s needs a value for the setting %q", s.name, key), `add it under "settings"`)
	}
	if s.failed() {
		return nil
	}
	return n
}

// strayKey returns the error for a key that was never asked about or, if onlyMisspelt, for one that nearly was.
func (s *settings) strayKey(onlyMisspelt bool) error {
	for i, e := range s.entries {
		if s.ownKeys {
			break
		}
		same := func(key string) bool { return strings.EqualFold(key, e.Name) }
		if first := slices.IndexFunc(s.entries, func(o yamlfile.Entry) bool { return same(o.Name) }); first < i {
			return yamlfile.Duplicate(e.Key, s.entries[first].Key)
		}
		if _, near := textfile.Nearest(e.Name, s.asked); !slices.ContainsFunc(s.asked, same) && (near || !onlyMisspelt) {
			return e.Key.Unknown("setting", e.Name, s.asked)
		}
	}
	for _, section := range s.sections {
		if err := section.strayKey(onlyMisspelt); err != nil {
			return err
		}
	}
	return nil
}

func (s *settings) Topology() *network.Topology { return s.reader.topology }

func (s *settings) Scope() packet.Match { return s.scope }

func (s *settings) Has(key string) bool { return s.find(key) != nil }

func (s *settings) Keys() []string {
	s.ownKeys = true
	keys := make([]string, len(s.entries))
	for i, e := range s.entries {
		keys[i] = e.Name
	}
	return keys
}

func (s *settings) Section(key string) invariant.Settings { return s.open(s.value(key)) }

func read[T any](s *settings, key string, parse func(*yamlfile.Node) T) (value T) {
	if n := s.value(key); n != nil {
		value = parse(n)
	}
	return value
}

func (s *settings) Nodes(key string) []network.Node { return read(s, key, s.reader.nodes) }

func (s *settings) Bool(key string) bool { return read(s, key, s.reader.boolean) }

func (s *settings) Matches(key string) []packet.Match {
	return read(s, key, func(n *yamlfile.Node) (matches []packet.Match) {
		for _, item := range listed(s.reader, n, n.OneOrMore()) {
			matches = append(matches, s.reader.matches(item)...)
		}
		return matches
	})
}

func (s *settings) Int(key string, lo, hi int) int {
	return read(s, key, func(n *yamlfile.Node) int { return s.reader.integer(n, lo, hi) })
}

func (s *settings) Text(key string) string {
	return read(s, key, func(n *yamlfile.Node) string {
		text, _ := s.reader.text(n)
		return text
	})
}

func (s *settings) Choice(key string, choices ...string) string {
	return read(s, key, func(n *yamlfile.Node) string { return choices[s.reader.choice(n, key, choices...)] })
}

func (s *settings) Refuse(key, cause string) {
	at := s.find(key)
	if at == nil {
		at = s.at
	}
	if !s.failed() {
		s.reader.refuse(at, fmt.Sprintf("%s, setting %q: %s", s.name, key, cause), "")
	}
}
