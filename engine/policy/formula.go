package policy

// FormulaOp is the outermost operator of a [Formula].
type FormulaOp uint8

// The operators. Those from Not to Globally have a Left operand; the later ones have a Right one too.
const (
	True FormulaOp = iota
	False
	// Atom holds if Test holds for the current hop.
	Atom
	Not
	Next
	Finally
	Globally
	Until
	Release
	And
	Or
	Implies
)

var operatorText = [...]string{
	True: "true", False: "false", Not: "!", Next: "X ", Finally: "F ", Globally: "G ",
	Until: " U ", Release: " R ", And: " & ", Or: " | ", Implies: " -> ",
}

// Formula is a formula of linear temporal logic over the hops of a path, whose last hop repeats for ever.
type Formula struct {
	Op          FormulaOp
	Test        Test
	Left, Right *Formula
}

// Conjuncts returns the operands of the outermost conjunctions, or else f alone.
func (f *Formula) Conjuncts() []*Formula {
	if f.Op != And {
		return []*Formula{f}
	}
	return append(f.Left.Conjuncts(), f.Right.Conjuncts()...)
}

// String writes the formula as [ParseFormula] reads it.
func (f *Formula) String() string {
	switch {
	case f.Op == Atom:
		return f.Test.Text
	case f.Left == nil:
		return operatorText[f.Op]
	case f.Right == nil:
		return operatorText[f.Op] + f.Left.operand(f.Left.Right != nil)
	}
	groupsLeft := f.Op == And || f.Op == Or
	needsBrackets := func(side *Formula, chains bool) bool {
		return side.Right != nil && (side.Op != f.Op || !chains)
	}
	return f.Left.operand(needsBrackets(f.Left, groupsLeft)) + operatorText[f.Op] +
		f.Right.operand(needsBrackets(f.Right, !groupsLeft))
}

func (f *Formula) operand(bracketed bool) string {
	if bracketed {
		return "(" + f.String() + ")"
	}
	return f.String()
}
