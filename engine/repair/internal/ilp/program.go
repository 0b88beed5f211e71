package ilp

import (
	"bytes"
	"strconv"
)

// Variable identifies a variable of a [Program].
type Variable int32

// One stands for the constant 1 in a [Term].
const One Variable = -1

// Name returns the variable's name in an LP file. No name comes from a user.
func (v Variable) Name() string { return "x" + strconv.Itoa(int(v)) }

// Term is a multiple of a variable.
type Term struct {
	Times float64
	Of    Variable
}

// Sense is how a row's sum compares with its bound.
type Sense string

// The senses.
const (
	AtMost  Sense = "<="
	AtLeast Sense = ">="
	Exactly Sense = "="
)

// termsPerLine keeps lines well within the 255 characters that some readers allow.
const termsPerLine = 6

// Program is a mixed integer program that minimises over variables that are not negative.
type Program struct {
	// Contradictory is set once a row of constants is false.
	Contradictory bool

	variables []variable
	rows      []byte
	count     int
	// position finds a variable's term in the row being written.
	position []int32
	merged   []Term
}

type variable struct {
	most, cost float64
	binary     bool
}

// Binary adds a variable that is 0 or 1.
func (p *Program) Binary(cost float64) Variable { return p.add(variable{1, cost, true}) }

// Real adds a variable from 0 to most.
func (p *Program) Real(most float64) Variable { return p.add(variable{most: most}) }

func (p *Program) add(v variable) Variable {
	p.variables, p.position = append(p.variables, v), append(p.position, 0)
	return Variable(len(p.variables) - 1)
}

// Size returns the length of the rows so far, in bytes.
func (p *Program) Size() int { return len(p.rows) }

// Row adds a constraint. A variable may be in several of its terms.
func (p *Program) Row(sense Sense, bound float64, terms ...Term) {
	merged := p.merged[:0]
	for _, t := range terms {
		switch {
		case t.Of == One:
			bound -= t.Times
		case p.position[t.Of] > 0:
			merged[p.position[t.Of]-1].Times += t.Times
		default:
			merged = append(merged, t)
			p.position[t.Of] = int32(len(merged))
		}
	}
	kept := merged[:0]
	for _, t := range merged {
		if p.position[t.Of] = 0; t.Times != 0 {
			kept = append(kept, t)
		}
	}
	if p.merged = merged; len(kept) == 0 {
		p.Contradictory = p.Contradictory || sense != AtLeast && bound < -1e-9 || sense != AtMost && bound > 1e-9
		return
	}
	p.rows = strconv.AppendInt(append(p.rows, " c"...), int64(p.count), 10)
	p.rows = appendSum(append(p.rows, ':'), kept)
	p.rows = append(appendNumber(append(append(append(p.rows, ' '), sense...), ' '), bound), '\n')
	p.count++
}

func appendNumber(text []byte, x float64) []byte {
	if x == 0 {
		return append(text, '0')
	}
	return strconv.AppendFloat(text, x, 'g', 12, 64)
}

func appendSum(text []byte, terms []Term) []byte {
	for i, t := range terms {
		if i > 0 && i%termsPerLine == 0 {
			text = append(text, "\n "...)
		}
		sign := " + "
		if t.Times < 0 {
			sign, t.Times = " - ", -t.Times
		}
		if text = append(text, sign...); t.Times != 1 {
			text = append(appendNumber(text, t.Times), ' ')
		}
		text = strconv.AppendInt(append(text, 'x'), int64(t.Of), 10)
	}
	return text
}

// Text returns the program in the CPLEX LP format.
func (p *Program) Text() []byte {
	// Readers differ on an empty section and on a variable that no row or objective names, so neither occurs.
	spare := Variable(len(p.variables))
	objective := make([]Term, 0, spare+1)
	for i, v := range p.variables {
		objective = append(objective, Term{v.cost, Variable(i)})
	}
	text := bytes.NewBuffer(appendSum([]byte("Minimize\n cost:"), append(objective, Term{0, spare})))
	text.WriteString("\nSubject To\n spare: " + spare.Name() + " = 0\n")
	text.Write(p.rows)
	text.WriteString("Bounds\n")
	for i, v := range p.variables {
		if !v.binary {
			text.WriteString(" 0 <= " + Variable(i).Name() + " <= " + string(appendNumber(nil, v.most)) + "\n")
		}
	}
	text.WriteString("Binaries\n")
	for i, v := range p.variables {
		if v.binary {
			text.WriteString(" " + Variable(i).Name() + "\n")
		}
	}
	text.WriteString(" " + spare.Name() + "\nEnd\n")
	return text.Bytes()
}
