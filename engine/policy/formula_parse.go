package policy

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// ParseFormula reads a formula such as "F (at(a2) | at(a3))". Its error is a [*SyntaxError].
//
// The tests are at(NODE, GROUP or NODE:PORT), in(PORT), out(PORT), table(TABLE), FIELD=CONDITION, FIELD!=CONDITION,
// true and false. From the tightest, the operators are ! X F G, then U R, then &, then |, then ->.
// U, R and -> group to the right.
func ParseFormula(text string, t *network.Topology, groups map[string][]network.Node) (*Formula, error) {
	p := formulaParser{scanner: newScanner(text, t, groups), fieldTests: map[string]bool{}}
	f := p.implication()
	if p.rest() != "" {
		p.unexpected("an operator (& | -> U R) or the end", "")
	}
	if p.err != nil {
		return nil, p.err
	}
	return f, nil
}

type formulaParser struct {
	*scanner
	size       int
	fieldTests map[string]bool
}

// node is called before an operator's later operands are read, so that the limit on size also bounds recursion.
func (p *formulaParser) node(op FormulaOp, left *Formula) *Formula {
	if p.size++; p.size > MaxExpressionSize {
		p.fail(p.at, fmt.Sprintf("the formula has more than the limit of %d operators and tests", MaxExpressionSize),
			"use groups, or several policies")
	}
	return &Formula{Op: op, Left: left}
}

func (p *formulaParser) binary(op FormulaOp, left *Formula, right func() *Formula) *Formula {
	f := p.node(op, left)
	f.Right = right()
	return f
}

func (p *formulaParser) implication() *Formula {
	f := p.disjunction()
	if p.take("->") {
		return p.binary(Implies, f, p.implication)
	}
	return f
}

func (p *formulaParser) disjunction() *Formula {
	f := p.conjunction()
	for p.take("||") || p.take("|") {
		f = p.binary(Or, f, p.conjunction)
	}
	return f
}

func (p *formulaParser) conjunction() *Formula {
	f := p.until()
	for p.take("&&") || p.take("&") {
		f = p.binary(And, f, p.until)
	}
	return f
}

func (p *formulaParser) until() *Formula {
	f := p.unary()
	switch word := p.peekWord(); {
	case word == "U" && p.take(word):
		return p.binary(Until, f, p.until)
	case word == "R" && p.take(word):
		return p.binary(Release, f, p.until)
	}
	return f
}

func (p *formulaParser) unary() *Formula {
	op := Not
	if !p.take("!") {
		word := p.peekWord()
		if word == "" || strings.Trim(word, "XFG") != "" || p.comparedField() != "" {
			return p.primary()
		}
		op = Next + FormulaOp(strings.IndexByte("XFG", word[0]))
		p.at++
	}
	f := p.node(op, nil)
	f.Left = p.unary()
	return f
}

func (p *formulaParser) primary() *Formula {
	if p.take("(") {
		return bracketed(p.scanner, p.implication)
	}
	if field := p.comparedField(); field != "" {
		return p.comparison(field)
	}
	f := p.node(Atom, nil)
	switch word := p.peekWord(); {
	case word == "true" && p.take(word):
		f.Op = True
	case word == "false" && p.take(word):
		f.Op = False
	case isTestWord(word) && p.take(word):
		f.Test.Text = p.call(word, &f.Test)
	default:
		fix := "the tests are at(NODE), in(PORT), out(PORT), table(TABLE) and FIELD=VALUE, and the operators ! & | -> X F G U R"
		if _, ok := p.nodes(word); ok {
			fix = "write at(" + word + ")"
		}
		p.unexpected("a test", fix)
	}
	return f
}

// comparedField returns the name that comes next, if "=" or "!=" follows it.
func (p *formulaParser) comparedField() string {
	rest := p.rest()
	after := strings.TrimLeftFunc(rest, func(r rune) bool {
		return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("_.$[]", r)
	})
	if sign := strings.TrimSpace(after); strings.HasPrefix(sign, "=") || strings.HasPrefix(sign, "!=") {
		return rest[:len(rest)-len(after)]
	}
	return ""
}

func (p *formulaParser) comparison(name string) *Formula {
	at := p.position()
	p.at += len(name)
	negated := p.take("!=")
	if !negated && !p.take("==") {
		p.expect("=")
	}
	f := p.node(Atom, nil)
	if direction, ok := strings.CutSuffix(name, "_port"); ok && (direction == "in" || direction == "out") {
		at, port := p.position(), p.name()
		p.resolve(direction, at, port, &f.Test)
		f.Test.Text = direction + "(" + quote(port) + ")"
	} else {
		f.Test = p.fieldTest(at, name)
	}
	if negated {
		return p.node(Not, f)
	}
	return f
}

func (p *formulaParser) fieldTest(at int, name string) Test {
	fields := p.topology.Fields
	field, ok := fields.Lookup(name)
	if !ok {
		p.unknown(at, "field", name, append(fields.Names(), "in_port", "out_port"))
		return Test{}
	}
	if fields.Spec(field).Scratch {
		p.fail(at, name+" is metadata, which is zero whenever a packet enters a node", "test a header field")
	}
	start, condition := p.position(), p.condition()
	m, err := fields.ParseCondition(packet.Match{}, field, condition)
	if err != nil {
		p.fail(start, err.Error(), "")
	}
	text := fields.Spec(field).Name + "=" + condition
	if p.fieldTests[text] = true; len(p.fieldTests) > MaxFieldTests {
		p.fail(at, fmt.Sprintf("the formula has more than the limit of %d different tests on fields", MaxFieldTests),
			"use prefixes and ranges, or several policies")
	}
	return Test{Header: &m, Text: text}
}

func (p *formulaParser) condition() string {
	if p.take("*") {
		return "*"
	}
	start := p.position()
	p.at = start + len(p.peekWord())
	if strings.HasPrefix(p.text[p.at:], "&&&") {
		p.at += len("&&&")
		mask := p.peekWord()
		p.at += len(mask)
	}
	if p.at == start {
		p.unexpected("a value", "")
	}
	return p.text[start:p.at]
}
