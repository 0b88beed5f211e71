package yamlfile

import (
	"bytes"
	"encoding/json"

	"github.com/interlock-net/interlock/internal/textfile"
)

// jsonReader places the values of text that is known to be valid JSON. YAML's parser would be slower,
// and it refuses some of JSON's escapes and tabs.
type jsonReader struct {
	rest []byte
	at   textfile.Pos
}

func parseJSON(name string, text []byte) (*Node, error) {
	r := jsonReader{text, textfile.Pos{File: name, Line: 1}}
	return r.value(0)
}

// peek passes over spaces and separators, and returns what follows them.
func (r *jsonReader) peek() byte {
	for ; ; r.rest = r.rest[1:] {
		switch r.rest[0] {
		case '\n':
			r.at.Line++
		case ' ', '\t', ',', ':':
		default:
			return r.rest[0]
		}
	}
}

func (r *jsonReader) take(n int) []byte {
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *jsonReader) value(depth int) (*Node, error) {
	first := r.peek()
	n := &Node{Pos: r.at, kind: Scalar}
	switch {
	case depth > MaxDepth:
		return nil, tooDeep(r.at)
	case first == '"':
		return n, r.quoted(n)
	case first == '[':
		n.kind = List
		return n, r.children(n, ']', depth)
	case first == '{':
		n.kind = Mapping
		if err := r.children(n, '}', depth); err != nil {
			return nil, err
		}
		return n, n.checkKeys()
	case first == 'n':
		n.kind = Null
	}
	end := bytes.IndexAny(r.rest, " \t\n,]}")
	if end < 0 {
		end = len(r.rest)
	}
	n.text = string(r.take(end))
	return n, nil
}

func (r *jsonReader) children(n *Node, closer byte, depth int) error {
	r.take(1)
	for r.peek() != closer {
		child, err := r.value(depth + 1)
		if err != nil {
			return err
		}
		n.children = append(n.children, child)
	}
	r.take(1)
	return nil
}

func (r *jsonReader) quoted(n *Node) error {
	end, escaped := 1, false
	for ; r.rest[end] != '"'; end++ {
		if r.rest[end] == '\\' {
			escaped = true
			end++
		}
	}
	literal := r.take(end + 1)
	if escaped {
		return n.Wrap(json.Unmarshal(literal, &n.text))
	}
	n.text = string(literal[1:end])
	return nil
}
