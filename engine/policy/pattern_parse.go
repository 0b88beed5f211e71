package policy

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
)

// ParsePattern reads a path expression such as "h1 . fw .* h2". Its error is a [*SyntaxError].
//
// A step is a node, a group, NODE:PORT, in(PORT), out(PORT), table(TABLE), "." for any hop, or a set of
// steps: [a b] or [^a b]. Steps are joined by white space and "|", grouped by brackets, and repeated
// by *, +, ?, {N}, {N,} and {N,M}. A dot belongs to a name if that makes a known name. Names may be quoted.
func ParsePattern(text string, t *network.Topology, groups map[string][]network.Node) (*Pattern, error) {
	s := newScanner(text, t, groups)
	p := s.choice()
	if s.rest() != "" {
		s.unexpected("a step or the end", "")
	}
	if p.steps() > MaxExpressionSize {
		s.fail(0, fmt.Sprintf("with its repetitions written out, the expression has more than the limit of %d steps", MaxExpressionSize),
			"use * or max-hops for long stretches")
	}
	if s.err != nil {
		return nil, s.err
	}
	return p, nil
}

func joined(op PatternOp, parts []*Pattern) *Pattern {
	if len(parts) == 1 {
		return parts[0]
	}
	return &Pattern{Op: op, Parts: parts}
}

func (s *scanner) choice() *Pattern {
	parts := []*Pattern{s.sequence()}
	for s.take("|") {
		parts = append(parts, s.sequence())
	}
	return joined(Choice, parts)
}

func (s *scanner) sequence() *Pattern {
	parts := []*Pattern{s.repetition()}
	for rest := s.rest(); rest != "" && rest[0] != '|' && rest[0] != ')'; rest = s.rest() {
		parts = append(parts, s.repetition())
	}
	return joined(Sequence, parts)
}

func (s *scanner) repetition() *Pattern {
	p := &Pattern{Op: Repeat, Parts: []*Pattern{s.step()}, Max: Unbounded}
	switch at := s.position(); {
	case s.take("*"):
	case s.take("+"):
		p.Min = 1
	case s.take("?"):
		p.Max = 1
	case s.take("{"):
		p.Min = s.count()
		if !s.take(",") {
			p.Max = p.Min
		} else if !strings.HasPrefix(s.rest(), "}") {
			p.Max = s.count()
		}
		s.expect("}")
		if p.Max != Unbounded && p.Max < p.Min {
			s.fail(at, "this repetition allows no count", "put the lower bound first")
		}
	default:
		return p.Parts[0]
	}
	return p
}

func (s *scanner) count() int {
	word := s.peekWord()
	n, err := strconv.Atoi(word)
	if err != nil || n < 0 || n > MaxExpressionSize {
		s.unexpected(fmt.Sprintf("a count from 0 to %d", MaxExpressionSize), "")
		return 0
	}
	s.at += len(word)
	return n
}

func (s *scanner) step() *Pattern {
	p := &Pattern{Op: Step}
	switch {
	case s.take("("):
		return bracketed(s, s.choice)
	case s.take("."):
		p.Negated, p.Test.Text = true, "."
	case s.take("["):
		s.set(p)
	case s.peekWord() != "" || s.atQuote():
		p.Test.Text = s.member(&p.Test, false)
	default:
		s.unexpected(`a name, ".", "[" or "("`, stepFix(s.rest()))
	}
	return p
}

func stepFix(rest string) string {
	switch {
	case strings.HasPrefix(rest, "^"), strings.HasPrefix(rest, "$"):
		return "an expression always matches the whole path, so leave out ^ and $, and write .* where anything may come"
	case strings.HasPrefix(rest, "*"):
		return "write .* for any number of hops"
	case strings.HasPrefix(rest, "!"):
		return "write [^NAME] for any hop but NAME"
	case strings.HasPrefix(rest, ","), strings.HasPrefix(rest, "->"), strings.HasPrefix(rest, ">"):
		return "separate steps by spaces"
	}
	return ""
}

func (s *scanner) set(p *Pattern) {
	open := "["
	if p.Negated = s.take("^"); p.Negated {
		open = "[^"
	}
	var members []string
	for more := true; more; more = !s.take("]") && s.err == nil {
		if len(members) > 0 && !s.take(",") && s.peekWord() == "" && !s.atQuote() {
			s.unexpected(`a name or "]"`, "")
		}
		members = append(members, s.member(&p.Test, true))
	}
	p.Test.Text = open + strings.Join(members, " ") + "]"
}

// member reads a name or a call, adds it to a test, and returns its text.
func (s *scanner) member(test *Test, inSet bool) string {
	at, word := s.position(), s.peekWord()
	if isTestWord(word) && strings.HasPrefix(s.text[at+len(word):], "(") {
		s.at += len(word)
		return s.call(word, test)
	}
	name := s.name()
	if name == word && !inSet && s.err == nil {
		name = s.beforeWildcard(word)
		s.at = at + len(name)
	}
	s.resolve("at", at, name, test)
	return quote(name)
}

// beforeWildcard returns the name with which a word starts, for in "fw.*" the dot is a step of its own.
// If no reading of the word has only known names, it returns all of it, to be reported.
func (s *scanner) beforeWildcard(word string) string {
	const longestSplit = 512
	longest := func(text string) string {
		for end := len(text); end > 0; end = strings.LastIndex(text[:end], ".") {
			if s.place(text[:end], &Test{}) {
				return text[:end]
			}
		}
		return ""
	}
	if len(word) > longestSplit {
		return word
	}
	for rest := word; rest != ""; {
		name := longest(rest)
		if name == "" {
			return strings.TrimRight(word, ".")
		}
		rest = strings.TrimLeft(rest[len(name):], ".")
	}
	return longest(word)
}
