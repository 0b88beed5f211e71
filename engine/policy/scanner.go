package policy

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/interlock-net/interlock/engine/network"
)

// The limits of a path expression or a formula.
const (
	// MaxExpressionLength limits the text, in bytes.
	MaxExpressionLength = 16 << 10
	// MaxExpressionDepth limits how deeply brackets nest.
	MaxExpressionDepth = 64
	// MaxExpressionSize limits the operators and tests of a formula,
	// and the steps of a pattern with its repetitions written out.
	MaxExpressionSize = 256
	// MaxFieldTests limits the different tests on header fields in a formula.
	MaxFieldTests = 15
	// maxMembers limits the nodes, ports and tables that the names stand for together.
	maxMembers = 1 << 20
)

// SyntaxError is a fault in a path expression or a formula.
type SyntaxError struct {
	// Column counts characters from 1.
	Column int
	Cause  string
	// Fix may be empty.
	Fix string
	// Unknown is set if the fault is a name that stands for nothing. Known lists what could be there instead.
	Unknown string
	Known   []string
}

func (e *SyntaxError) Error() string {
	if e.Fix == "" {
		return fmt.Sprintf("column %d: %s", e.Column, e.Cause)
	}
	return fmt.Sprintf("column %d: %s: %s", e.Column, e.Cause, e.Fix)
}

// scanner reads an expression. After its first fault it finds only the end of the text,
// so that parsers need not check at each step.
type scanner struct {
	topology *network.Topology
	groups   map[string][]network.Node
	text     string
	at       int
	depth    int
	members  int
	err      *SyntaxError
}

func newScanner(text string, t *network.Topology, groups map[string][]network.Node) *scanner {
	s := &scanner{topology: t, groups: groups, text: text}
	switch {
	case len(text) > MaxExpressionLength:
		s.fail(0, fmt.Sprintf("the expression is longer than the limit of %d bytes", MaxExpressionLength), "use groups, or several policies")
	case !utf8.ValidString(text):
		s.fail(0, "the expression is not UTF-8 text", "")
	}
	return s
}

func (s *scanner) fail(at int, cause, fix string) {
	s.failWith(at, SyntaxError{Cause: cause, Fix: fix})
}

func (s *scanner) failWith(at int, err SyntaxError) {
	if s.err == nil {
		err.Column = utf8.RuneCountInString(s.text[:at]) + 1
		s.err = &err
	}
	s.at = len(s.text)
}

func (s *scanner) unexpected(wanted, fix string) {
	found := "the end"
	if r, size := utf8.DecodeRuneInString(s.rest()); size > 0 {
		found = fmt.Sprintf("%q", string(r))
		if word := s.peekWord(); word != "" {
			found = fmt.Sprintf("%q", word)
		}
	}
	s.fail(s.at, "expected "+wanted+" but found "+found, fix)
}

// rest skips white space and returns the unread text.
func (s *scanner) rest() string {
	rest := strings.TrimLeftFunc(s.text[s.at:], unicode.IsSpace)
	s.at = len(s.text) - len(rest)
	return rest
}

// position returns where the next token starts.
func (s *scanner) position() int { return len(s.text) - len(s.rest()) }

func (s *scanner) take(token string) bool {
	found := strings.HasPrefix(s.rest(), token)
	if found {
		s.at += len(token)
	}
	return found
}

func (s *scanner) expect(token string) {
	if !s.take(token) {
		s.unexpected(fmt.Sprintf("%q", token), "")
	}
}

// bracketed reads what follows an opening bracket, and the closing one.
func bracketed[T any](s *scanner, inside func() T) T {
	if s.depth++; s.depth > MaxExpressionDepth {
		s.fail(s.at-1, fmt.Sprintf("brackets nest deeper than the limit of %d", MaxExpressionDepth), "")
	}
	result := inside()
	s.expect(")")
	s.depth--
	return result
}

func endsWord(r rune) bool {
	return unicode.IsSpace(r) || strings.ContainsRune(`()[]{}|*+?^$,"'&!=<>`, r)
}

// peekWord returns the unquoted word that comes next, which may be empty.
func (s *scanner) peekWord() string {
	word := s.rest()
	if end := strings.IndexFunc(word, endsWord); end >= 0 {
		if word = word[:end]; s.text[s.at+end] == '>' {
			word = strings.TrimSuffix(word, "-")
		}
	}
	return word
}

func (s *scanner) atQuote() bool {
	return s.at < len(s.text) && (s.text[s.at] == '"' || s.text[s.at] == '\'')
}

// name reads a name, in which either side of a colon may be quoted.
func (s *scanner) name() string {
	var name strings.Builder
	for s.rest(); ; {
		if s.atQuote() {
			name.WriteString(s.quoted())
			if !strings.HasPrefix(s.text[s.at:], ":") {
				return name.String()
			}
		}
		word := s.peekWord()
		if word == "" {
			s.unexpected("a name", "")
		}
		s.at += len(word)
		name.WriteString(word)
		if !strings.HasSuffix(word, ":") || !s.atQuote() {
			return name.String()
		}
	}
}

func (s *scanner) quoted() string {
	var text []byte
	start := s.at
	for s.at++; s.at < len(s.text); s.at++ {
		if s.text[s.at] == s.text[start] {
			s.at++
			return string(text)
		}
		if s.text[s.at] == '\\' && s.at+1 < len(s.text) {
			s.at++
		}
		text = append(text, s.text[s.at])
	}
	s.fail(start, "this quotation mark is never closed", "")
	return ""
}

// quote writes a name so that [scanner.name] reads it back.
func quote(name string) string {
	if name != "" && !strings.ContainsFunc(name, endsWord) && strings.Trim(name, ".") == name {
		return name
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(name) + `"`
}
