package format

import (
	"bufio"
	"fmt"
	"iter"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf16"
)

// Syntax is YAML or JSON.
type Syntax uint8

// The syntaxes.
const (
	YAML Syntax = iota
	JSON
)

// SyntaxOf returns JSON for a name that ends in .json, and otherwise YAML.
func SyntaxOf(path string) Syntax {
	if hasExtension(path, ".json") {
		return JSON
	}
	return YAML
}

// value is a part of a file that is being written.
type value interface {
	// write continues the current line. Further lines start with indent.
	write(p *printer, indent string)
}

type (
	text    string
	literal string
	// list and object stay on one line.
	list   []value
	object []pair
	// lines and block are a list and an object with each item on a line. Lines makes them as they are written.
	lines iter.Seq[value]
	block []pair
)

type pair struct {
	key   string
	value value
}

// printer leaves errors in the buffered writer, whose Flush reports the first.
type printer struct {
	out  *bufio.Writer
	json bool
}

func (p *printer) put(parts ...string) {
	for _, part := range parts {
		_, _ = p.out.WriteString(part)
	}
}

// Bare text must be the same string, or the same whole number, to readers of YAML 1.1 too.
var (
	bare     = regexp.MustCompile(`^([A-Za-z_][\w./-]*|\d+\.\d+\.\d+\.\d+(/\d+)?|0|[1-9]\d{0,8})$`)
	reserved = regexp.MustCompile(`^(?i:null|true|false|yes|no|on|off|y|n)$`)
)

func (t text) write(p *printer, _ string) {
	if !p.json && bare.MatchString(string(t)) && !reserved.MatchString(string(t)) {
		p.put(string(t))
		return
	}
	var quoted strings.Builder
	for _, r := range t {
		switch {
		case r == '"' || r == '\\':
			quoted.WriteString(`\` + string(r))
		case !unicode.IsPrint(r) && utf16.RuneLen(r) == 1:
			fmt.Fprintf(&quoted, `\u%04x`, r)
		default:
			quoted.WriteRune(r)
		}
	}
	p.put(`"`, quoted.String(), `"`)
}

func (l literal) write(p *printer, _ string) { p.put(string(l)) }

func (l list) write(p *printer, indent string) {
	p.put("[")
	for i, item := range l {
		if i > 0 {
			p.put(", ")
		}
		item.write(p, indent)
	}
	p.put("]")
}

func (o object) write(p *printer, indent string) {
	p.put("{")
	for i, member := range o {
		if i > 0 {
			p.put(", ")
		}
		member.write(p, indent)
	}
	p.put("}")
}

func (m pair) write(p *printer, indent string) {
	text(m.key).write(p, indent)
	p.put(":")
	_, isLines := m.value.(lines)
	if _, isBlock := m.value.(block); p.json || !isLines && !isBlock {
		p.put(" ")
	}
	m.value.write(p, indent)
}

func (l lines) write(p *printer, indent string) { p.tall(l, indent, "[", "]", "- ") }

func (b block) write(p *printer, indent string) {
	p.tall(func(yield func(value) bool) {
		for _, member := range b {
			if !yield(member) {
				return
			}
		}
	}, indent, "{", "}", "")
}

func (p *printer) tall(items lines, indent, opening, closing, bullet string) {
	const step = "  "
	inner, empty := indent+step, true
	for item := range items {
		switch {
		case p.json && empty:
			p.put(opening, "\n", inner)
		case p.json:
			p.put(",\n", inner)
		default:
			p.put("\n", inner, bullet)
		}
		if b, ok := item.(block); ok && !p.json {
			b.writeBare(p, inner+step)
		} else {
			item.write(p, inner)
		}
		empty = false
	}
	switch {
	case empty && p.json:
		p.put(opening, closing)
	case empty:
		p.put(" ", opening, closing)
	case p.json:
		p.put("\n", indent, closing)
	}
}

// writeBare writes a YAML mapping that starts on the current line.
func (b block) writeBare(p *printer, indent string) {
	for i, member := range b {
		if i > 0 {
			p.put("\n", indent)
		}
		member.write(p, indent)
	}
}
