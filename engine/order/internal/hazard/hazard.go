// Package hazard finds what can go wrong while some units of an update are old, some new and some changing.
// It knows nothing of packets or policies: a hazard is a graph whose edges depend on units, or a test of whole states.
package hazard

import "math"

// Unit is something that changes at once: a device or a rule. Units are numbered from 0.
type Unit int32

// Lit says that a unit is old, or that it is new.
type Lit int32

// Old says that u has not changed yet.
func Old(u Unit) Lit { return Lit(u << 1) }

// New says that u has changed.
func New(u Unit) Lit { return Lit(u<<1 | 1) }

// Unit returns the unit that l speaks of.
func (l Lit) Unit() Unit { return Unit(l >> 1) }

// IsNew reports whether l says that its unit has changed.
func (l Lit) IsNew() bool { return l&1 == 1 }

// Not returns the opposite of l.
func (l Lit) Not() Lit { return l ^ 1 }

// Never is the round of a unit that stays old.
const Never = math.MaxInt32

// Window is a run of rounds with no flush between them. During its own round a unit may be old or new.
type Window struct {
	// Round gives the round of each unit.
	Round       []int32
	First, Last int32
}

// span returns the first and the last round of the window in which all of a guard can hold.
// If there is none, from is above until.
func (w Window) span(guard []Lit) (from, until int32) {
	from, until = w.First, w.Last
	for _, l := range guard {
		if l.IsNew() {
			from = max(from, w.Round[l.Unit()])
		} else {
			until = min(until, w.Round[l.Unit()])
		}
	}
	return from, until
}

// Conflict is a counterexample, cut down to the units that matter: harm is done in any round in which all of Old
// may be old and all of New may be new. So one of Old must change in an earlier round than one of New.
// A unit is in both if a packet meets it before and after it changes.
type Conflict struct {
	// Old and New are in the order that the packet meets them.
	Old, New []Unit
	// Policy is the label of the hazard that found it.
	Policy int
	// Doubtful is set if harm could not be ruled out, but is not proven either.
	Doubtful bool
}

// Hazard is one thing that must not happen.
type Hazard interface {
	// Units lists the units that it depends on.
	Units() []Unit
	// Find appends conflicts to s.Found, at least one if harm can be done in w. Of a window of several rounds,
	// each of which is safe, only whether there are any has a meaning.
	Find(w Window, s *Scratch)
}

// Scratch is the memory that hazards share.
type Scratch struct {
	Found []Conflict
	// Steps counts the work done.
	Steps int64

	// newAt is, for each unit, one more than the depth at which the current path first met it new.
	newAt  []int32
	listed []bool
	// path holds the guards of the current path.
	path  []Lit
	units []Unit
}

// NewScratch returns the memory for an update of so many units.
func NewScratch(units int) *Scratch {
	return &Scratch{newAt: make([]int32, units), listed: make([]bool, 2*units)}
}

func (s *Scratch) report(policy int, lits []Lit, doubtful bool) {
	s.Steps += int64(len(lits))
	s.Found = append(s.Found, Conflict{Old: s.distinct(lits, false), New: s.distinct(lits, true), Policy: policy, Doubtful: doubtful})
}

// distinct returns the units of the old or the new literals, each once.
func (s *Scratch) distinct(lits []Lit, isNew bool) []Unit {
	const slab = 256
	if cap(s.units) < len(lits) {
		s.units = make([]Unit, 0, max(slab, len(lits)))
	}
	units := s.units
	for _, l := range lits {
		if l.IsNew() == isNew && !s.listed[l] {
			s.listed[l] = true
			units = append(units, l.Unit())
		}
	}
	for _, l := range lits {
		s.listed[l] = false
	}
	s.units = units[len(units):]
	return units[:len(units):len(units)]
}

// reportCrowd asks that the units do not all share a round, because that is too much to check.
func (s *Scratch) reportCrowd(policy int, units []Unit) {
	s.Found = append(s.Found, Conflict{Old: units, New: units, Policy: policy, Doubtful: true})
}
