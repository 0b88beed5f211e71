package repair

import "github.com/interlock-net/interlock/engine/repair/internal/solve"

// Methods chooses which of its methods a repairer uses.
type Methods = solve.Options

// With turns some methods off.
func (r *Repairer) With(m Methods) *Repairer {
	r.methods = m
	return r
}
