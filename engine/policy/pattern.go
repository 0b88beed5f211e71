package policy

import (
	"fmt"
	"strings"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// Test is a condition on one hop: a packet's visit to one node. It holds if any of its parts does.
type Test struct {
	Nodes []network.Node
	// In and Out list ports by which the hop enters and leaves.
	In, Out []network.Port
	// Tables lists tables that the hop consults.
	Tables []network.Table
	// Header is what the packet matches as it enters the node. Only a [Formula] uses it.
	Header *packet.Match
	// Text is the test as people write it.
	Text string
}

// PatternOp says what a [Pattern] matches.
type PatternOp uint8

// The forms of pattern.
const (
	// Step matches one hop for which Test holds or, if Negated, does not. "." is the empty test, negated.
	Step PatternOp = iota
	// Sequence matches each of Parts in turn.
	Sequence
	// Choice matches any one of Parts.
	Choice
	// Repeat matches its only part from Min to Max times.
	Repeat
)

// Unbounded is the Max of a [Repeat] that has none.
const Unbounded = -1

// Pattern is a path expression: a regular expression over hops that matches a whole path, both ends included.
type Pattern struct {
	Op       PatternOp
	Test     Test
	Negated  bool
	Parts    []*Pattern
	Min, Max int
}

// String writes the pattern as [ParsePattern] reads it.
func (p *Pattern) String() string {
	if p.Op == Step {
		return p.Test.Text
	}
	parts := make([]string, len(p.Parts))
	for i, part := range p.Parts {
		parts[i] = part.String()
		if part.Op != Step && (p.Op == Repeat || part.Op == Choice || part.Op == p.Op) {
			parts[i] = "(" + parts[i] + ")"
		}
	}
	switch {
	case p.Op == Sequence:
		return strings.Join(parts, " ")
	case p.Op == Choice:
		return strings.Join(parts, " | ")
	case p.Min == 0 && p.Max == Unbounded:
		return parts[0] + "*"
	case p.Min == 1 && p.Max == Unbounded:
		return parts[0] + "+"
	case p.Min == 0 && p.Max == 1:
		return parts[0] + "?"
	case p.Max == Unbounded:
		return fmt.Sprintf("%s{%d,}", parts[0], p.Min)
	case p.Min == p.Max:
		return fmt.Sprintf("%s{%d}", parts[0], p.Min)
	}
	return fmt.Sprintf("%s{%d,%d}", parts[0], p.Min, p.Max)
}

// steps counts the steps of p with its repetitions written out, and stops counting past the limit.
func (p *Pattern) steps() int {
	if p.Op == Step {
		return 1
	}
	n := 0
	for _, part := range p.Parts {
		n += part.steps()
	}
	if p.Op == Repeat {
		n *= max(p.Min, p.Max, 1)
	}
	return min(n, MaxExpressionSize+1)
}
