package gml

import (
	"html"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
)

const (
	maxDepth  = 32
	maxValues = 5_000_000
)

// pair is a key with a value, or with a list of more pairs.
type pair struct {
	pos    textfile.Pos
	key    string
	value  string
	list   []pair
	isList bool
}

type parser struct {
	rest   string
	pos    textfile.Pos
	values int
}

func parse(file string, text []byte) ([]pair, error) {
	p := parser{rest: string(text), pos: textfile.Pos{File: file, Line: 1}}
	return p.list(0, p.pos)
}

// token returns a bracket, a word, or a string with its quotes. At the end it returns nothing.
func (p *parser) token() (string, error) {
	for p.take(len(p.rest) - len(strings.TrimLeft(p.rest, " \t\n"))); strings.HasPrefix(p.rest, "#"); {
		_, after, _ := strings.Cut(p.rest, "\n")
		p.take(len(p.rest) - len(strings.TrimLeft(after, " \t\n")))
	}
	if strings.HasPrefix(p.rest, `"`) {
		end := strings.IndexByte(p.rest[1:], '"')
		if end < 0 {
			return "", p.pos.Errorf("this string has no closing quote")
		}
		return p.take(end + 2), nil
	}
	end := strings.IndexAny(p.rest, " \t\n[]\"")
	if end < 0 {
		return p.take(len(p.rest)), nil
	}
	return p.take(max(end, 1)), nil
}

func (p *parser) take(n int) string {
	taken := p.rest[:n]
	p.rest = p.rest[n:]
	p.pos.Line += strings.Count(taken, "\n")
	return taken
}

func (p *parser) list(depth int, opened textfile.Pos) ([]pair, error) {
	if depth > maxDepth {
		return nil, opened.Errorf("lists nest too deeply: the limit is %d", maxDepth)
	}
	var pairs []pair
	for {
		key, err := p.token()
		switch {
		case err != nil:
			return nil, err
		case key == "" && depth > 0:
			return nil, opened.Errorf("this list is never closed").WithFix("the file may be cut short")
		case key == "", key == "]" && depth > 0:
			return pairs, nil
		case !isKey(key):
			return nil, p.pos.Errorf("expected a key, and found %q", key).WithFix("put a value with spaces in quotes")
		}
		if p.values++; p.values > maxValues {
			return nil, p.pos.Errorf("too many values: the limit is %d", maxValues)
		}
		next := pair{pos: p.pos, key: strings.ToLower(key)}
		value, err := p.token()
		switch {
		case err != nil:
		case value == "" || value == "]":
			err = next.pos.Errorf("%s has no value", key)
		case value == "[":
			next.isList = true
			next.list, err = p.list(depth+1, next.pos)
		default:
			next.value = html.UnescapeString(strings.Trim(value, `"`))
		}
		if err != nil {
			return nil, err
		}
		pairs = append(pairs, next)
	}
}

func isKey(word string) bool {
	first := word[0] | 0x20
	return (first >= 'a' && first <= 'z') || word[0] == '_'
}

// get returns the value of a key that may be given once at most.
func (p pair) get(key string) (value string, err error) {
	seen := false
	for _, inner := range p.list {
		if inner.key != key {
			continue
		}
		if seen {
			return "", inner.pos.Errorf("this %s has a second %s", p.key, key).WithFix("keep one")
		}
		value, seen = inner.value, true
	}
	return value, nil
}
