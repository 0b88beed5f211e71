package hazard

import "slices"

// maxCrowd is how many changing units a [Probe] may depend on at once. It tries every subset of them.
const maxCrowd = 10

// Verdict is what a [Probe] says of one state.
type Verdict struct {
	// End is Good, Bad or Unsure.
	End Node
	// Read lists the units on which that depends, each once.
	Read []Unit
}

// Probe is a hazard of whole states and not of single paths, such as too few disjoint paths.
// Packets in flight make no difference to it.
type Probe struct {
	Policy int
	// Scope lists every unit that Test may read.
	Scope []Unit
	Test  func(isNew func(Unit) bool) Verdict
}

// Units implements [Hazard].
func (p *Probe) Units() []Unit { return p.Scope }

// Find implements [Hazard]. It tries both states of only those changing units that a test reads.
func (p *Probe) Find(w Window, s *Scratch) {
	if w.First == w.Last {
		p.explore(w, s, nil)
	}
}

// explore tests every state that agrees with chosen, and reports whether all are good.
func (p *Probe) explore(w Window, s *Scratch, chosen []Lit) bool {
	isNew := func(u Unit) bool { return w.Round[u] < w.First || slices.Contains(chosen, New(u)) }
	verdict := p.Test(isNew)
	s.Steps += 256 * int64(1+len(verdict.Read))
	if verdict.End != Good {
		lits := make([]Lit, len(verdict.Read))
		for i, u := range verdict.Read {
			if lits[i] = Old(u); isNew(u) {
				lits[i] = New(u)
			}
		}
		s.report(p.Policy, lits, verdict.End == Unsure)
		return false
	}
	var crowd []Unit
	for _, l := range chosen {
		crowd = append(crowd, l.Unit())
	}
	for _, u := range verdict.Read {
		if w.Round[u] == w.First && !slices.Contains(crowd[:len(chosen)], u) {
			crowd = append(crowd, u)
		}
	}
	if len(crowd) > maxCrowd {
		for _, u := range crowd[maxCrowd:] {
			s.reportCrowd(p.Policy, append(crowd[:maxCrowd:maxCrowd], u))
		}
		return false
	}
	for _, u := range crowd[len(chosen):] {
		if !p.explore(w, s, append(slices.Clip(chosen), New(u))) {
			return false
		}
		chosen = append(slices.Clip(chosen), Old(u))
	}
	return true
}
