package monitor

import "github.com/interlock-net/interlock/engine/policy"

// patternReader is the position automaton (Glushkov's) of a path expression, with its edges reversed.
type patternReader struct {
	positions []position
	whole     fragment
}

// position is one step of the expression with its repetitions written out.
type position struct {
	fact    int
	negated bool
	// before holds the positions that may match the hop before.
	before bits
}

// fragment holds the positions at which a part of the expression may start and end.
type fragment struct {
	first, last bits
	optional    bool
}

// patternState is what the hops read so far leave of an expression.
type patternState struct {
	// open holds the positions that may match the next hop read.
	open    bits
	matched bool
}

func newPatternReader(p *policy.Pattern, facts *facts) *patternReader {
	if p == nil {
		return nil
	}
	r := &patternReader{}
	r.whole = r.build(p, facts)
	return r
}

func (r *patternReader) build(p *policy.Pattern, facts *facts) fragment {
	f := fragment{optional: p.Op != policy.Choice}
	switch p.Op {
	case policy.Step:
		here := bits("").with(len(r.positions))
		r.positions = append(r.positions, position{fact: facts.add(&p.Test), negated: p.Negated})
		return fragment{first: here, last: here}
	case policy.Sequence:
		for _, part := range p.Parts {
			f = r.then(f, r.build(part, facts))
		}
	case policy.Choice:
		for _, part := range p.Parts {
			g := r.build(part, facts)
			f = fragment{f.first.union(g.first), f.last.union(g.last), f.optional || g.optional}
		}
	case policy.Repeat:
		copies := p.Max
		if p.Max == policy.Unbounded {
			copies = max(p.Min, 1)
		}
		for i := range copies {
			g := r.build(p.Parts[0], facts)
			if p.Max == policy.Unbounded && i == copies-1 {
				r.join(g, g)
			}
			g.optional = g.optional || i >= p.Min
			f = r.then(f, g)
		}
	}
	return f
}

func (r *patternReader) join(f, g fragment) {
	for i := range g.first.all() {
		r.positions[i].before = r.positions[i].before.union(f.last)
	}
}

func (r *patternReader) then(f, g fragment) fragment {
	r.join(f, g)
	both := fragment{f.first, g.last, f.optional && g.optional}
	if f.optional {
		both.first = f.first.union(g.first)
	}
	if g.optional {
		both.last = g.last.union(f.last)
	}
	return both
}

// read takes in the hop before those of s. With no expression, every path matches.
func (r *patternReader) read(s patternState, hop bits, last bool) patternState {
	if r == nil {
		return patternState{matched: true}
	}
	if last {
		s.open = r.whole.last
	}
	var next patternState
	for i := range s.open.all() {
		if p := r.positions[i]; hop.has(p.fact) != p.negated {
			next.open = next.open.union(p.before)
			next.matched = next.matched || r.whole.first.has(i)
		}
	}
	return next
}
