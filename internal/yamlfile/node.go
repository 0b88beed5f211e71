package yamlfile

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/interlock-net/interlock/internal/textfile"
)

// Kind is the shape of a value.
type Kind uint8

// The kinds.
const (
	Null Kind = iota
	Scalar
	List
	Mapping
)

// Node is a value and its place. A scalar stays text until it is asked for as something else,
// so 010, 1.10 and no are never altered.
//
// A nil Node is a key that was left out: it is [Null], and an empty list or mapping.
type Node struct {
	textfile.Pos
	kind Kind
	// merges marks YAML's "<<" key, as opposed to that text in quotes.
	merges bool
	text   string
	// children holds a list's items, or a mapping's keys and values in turn.
	children []*Node
}

// Kind returns the shape of n.
func (n *Node) Kind() Kind {
	if n == nil {
		return Null
	}
	return n.kind
}

func (n *Node) describe() string {
	return [...]string{Null: "nothing", Scalar: strconv.Quote(n.text), List: "a list", Mapping: "a mapping"}[n.kind]
}

func (n *Node) expected(what string) *textfile.Error {
	if n == nil {
		return textfile.Pos{}.Errorf("expected %s, found nothing", what)
	}
	return n.Errorf("expected %s, found %s", what, n.describe())
}

// Text returns a scalar as it was written.
func (n *Node) Text() (string, error) {
	if n.Kind() != Scalar {
		return "", n.expected("a single value")
	}
	return n.text, nil
}

// trimmed returns a scalar without spaces around it, and "" for anything else.
func (n *Node) trimmed() string {
	if n.Kind() != Scalar {
		return ""
	}
	return strings.TrimSpace(n.text)
}

// Int returns a whole number from lo to hi, in decimal or after 0x.
func (n *Node) Int(lo, hi int64) (int64, error) {
	digits, base := n.digits()
	v, err := strconv.ParseInt(digits, base, 64)
	if err != nil || v < lo || v > hi {
		return 0, n.expected("a whole number from " + strconv.FormatInt(lo, 10) + " to " + strconv.FormatInt(hi, 10))
	}
	return v, nil
}

// Uint returns a whole number from 0 to hi, in decimal or after 0x.
func (n *Node) Uint(hi uint64) (uint64, error) {
	digits, base := n.digits()
	v, err := strconv.ParseUint(digits, base, 64)
	if err != nil || v > hi {
		return 0, n.expected("a whole number from 0 to " + strconv.FormatUint(hi, 10))
	}
	return v, nil
}

func (n *Node) digits() (digits string, base int) {
	text := strings.ToLower(n.trimmed())
	if hex, ok := strings.CutPrefix(text, "0x"); ok {
		return hex, 16
	}
	return strings.TrimSuffix(text, ".0"), 10
}

// Float returns a finite number.
func (n *Node) Float() (float64, error) {
	v, err := strconv.ParseFloat(n.trimmed(), 64)
	if err != nil || math.IsInf(v, 0) || math.IsNaN(v) {
		return 0, n.expected("a number")
	}
	return v, nil
}

// Bool reads true, yes or on, and false, no or off, in any letter case. A key that was left out is false.
func (n *Node) Bool() (bool, error) {
	if n == nil {
		return false, nil
	}
	switch strings.ToLower(n.trimmed()) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, n.expected("true or false")
}

// Duration reads a length of time that is not negative, such as 500ms.
func (n *Node) Duration() (time.Duration, error) {
	d, err := time.ParseDuration(n.trimmed())
	if err != nil || d < 0 {
		return 0, n.expected("a time with its unit, such as 500ms or 2s")
	}
	return d, nil
}

// Choice returns the index of the choice that n names, in any letter case. What names the sort of word.
func (n *Node) Choice(what string, choices ...string) (int, error) {
	if n.Kind() != Scalar {
		return 0, n.expected("one of " + strings.Join(choices, ", "))
	}
	text := n.trimmed()
	if i := slices.IndexFunc(choices, func(c string) bool { return strings.EqualFold(c, text) }); i >= 0 {
		return i, nil
	}
	return 0, n.Unknown(what, text, choices)
}

// Items returns the items of a list. Null is an empty list.
func (n *Node) Items() ([]*Node, error) {
	if kind := n.Kind(); kind != List && kind != Null {
		return nil, n.expected("a list").WithFix(`start each item with "- ", or put them in [ ]`)
	}
	return n.OneOrMore(), nil
}

// OneOrMore returns the items of a list, nothing for null, and otherwise n alone.
func (n *Node) OneOrMore() []*Node {
	switch n.Kind() {
	case Null:
		return nil
	case List:
		return n.children
	default:
		return []*Node{n}
	}
}

// Entry is a key of a mapping with its value.
type Entry struct {
	Name       string
	Key, Value *Node
}

// Entries returns the entries of a mapping whose keys are the user's own names, in order. Null has none.
func (n *Node) Entries() ([]Entry, error) {
	if n.Kind() == Null {
		return nil, nil
	}
	if n.kind != Mapping {
		return nil, n.expected("a mapping").WithFix(`write "key: value", with a space after the colon`)
	}
	entries := make([]Entry, len(n.children)/2)
	for i := range entries {
		key := n.children[2*i]
		entries[i] = Entry{key.text, key, n.children[2*i+1]}
	}
	return entries, nil
}

// Get returns the value of a key in any letter case, or nil. It is for other tools' files, whose unknown
// keys are no fault.
func (n *Node) Get(key string) *Node {
	if n.Kind() != Mapping {
		return nil
	}
	for i := 0; i < len(n.children); i += 2 {
		if strings.EqualFold(n.children[i].text, key) {
			return n.children[i+1]
		}
	}
	return nil
}

// Object checks that n is a mapping, or null, with no keys but these, in any letter case and once each.
// After that, [Node.Get] and [Node.Require] give the values.
func (n *Node) Object(keys ...string) error {
	entries, err := n.Entries()
	for i, e := range entries {
		same := func(name string) bool { return strings.EqualFold(name, e.Name) }
		if !slices.ContainsFunc(keys, same) {
			return unknownKey(e, keys)
		}
		for _, earlier := range entries[:i] {
			if same(earlier.Name) {
				return Duplicate(e.Key, earlier.Key)
			}
		}
	}
	return err
}

func unknownKey(e Entry, keys []string) error {
	err := e.Key.Unknown("key", e.Name, keys)
	if name, value, ok := strings.Cut(e.Name, ":"); ok && e.Value.kind == Null {
		return err.WithFix("put a space after the colon, as in \"%s: %s\"", name, value)
	}
	return err
}

// Require returns the value of a key that must be there. The mapping itself must not be nil.
func (n *Node) Require(key string) (*Node, error) {
	if value := n.Get(key); value.Kind() != Null {
		return value, nil
	}
	return nil, n.Errorf("%q is missing or has no value", key)
}

// Version checks that a document says which version of its format it is in, and that this is the one known.
func (n *Node) Version(known int) error {
	value := n.Get("version")
	if value == nil {
		return n.Errorf(`"version" is missing`).WithFix(`add "version: %d"`, known)
	}
	if _, err := value.Int(int64(known), int64(known)); err != nil {
		return value.Errorf("the version is %s, but this program reads version %d", value.describe(), known)
	}
	return nil
}
