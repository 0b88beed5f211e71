package policy

// Formula is a formula of linear temporal logic.
type Formula struct{}
