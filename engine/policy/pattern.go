package policy

// Pattern is a path expression.
type Pattern struct{}
