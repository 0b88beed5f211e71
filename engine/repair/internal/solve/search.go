package solve

import (
	"slices"

	"github.com/interlock-net/interlock/engine/repair/internal/model"
)

// search is a branch and bound. Every repair flips an edge of each fault's clause, so trying each in turn, with the
// earlier ones held still, meets every repair that has no needless flip exactly once.
type search struct {
	*solver
	config model.Config
	// until is the amount of work at which to give up.
	until int
	// pruned is set if the cost limit hid anything, and stopped if the work or the time ran out.
	pruned, stopped bool
}

// deepen raises the lower bound one flip at a time, until it meets a repair or has used up its work.
func (s *solver) deepen(work int) {
	until := s.Work + work
	for !s.settled() {
		d := search{solver: s, config: s.base.Clone(), until: until}
		switch {
		case d.dive(s.lower - s.forced):
			s.offer(d.config.On)
		case d.stopped:
			return
		case d.pruned:
			s.lower++
		default:
			s.lower = infinite
		}
	}
}

// plunge looks for any repair at all, and proves that there is none if it ends in time.
func (s *solver) plunge(work int) {
	d := search{solver: s, config: s.base.Clone(), until: s.Work + work}
	if d.dive(infinite - 1) {
		s.trim(d.config.On)
		s.offer(d.config.On)
	} else if !d.stopped {
		s.lower = infinite
	}
}

// dive reports whether at most so many more flips make a repair, and leaves them made if so.
func (d *search) dive(flips int) bool {
	if d.Work += 64; d.Work > d.until || d.ctx.Err() != nil {
		d.stopped = true
		return false
	}
	c := d.config
	fault := d.Fault(c)
	if fault == nil {
		return true
	}
	free := unlocked(c, fault.Clause)
	needed := min(len(free), 1)
	if needed == 0 {
		return false
	}
	if flips > 1 {
		needed = d.bound(c, flips+1)
	}
	if needed > flips {
		d.pruned = d.pruned || needed < infinite
		return false
	}
	if flips > infinite/2 {
		if guess := c.Clone(); d.greedy(guess) {
			copy(c.On, guess.On)
			return true
		}
	}
	slices.SortStableFunc(free, func(a, b model.Edge) int { return int(d.Links[b].Rank - d.Links[a].Rank) })
	for _, e := range free {
		if c.Flip(e); d.dive(flips - 1) {
			return true
		}
		if c.On[e] = !c.On[e]; d.stopped {
			break
		}
	}
	for _, e := range free {
		c.Locked[e] = false
	}
	return false
}
