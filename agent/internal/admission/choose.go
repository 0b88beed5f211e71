package admission

import (
	"slices"
	"sort"
	"time"
)

// choose sorts the pending updates of a round into chosen and objections, and leaves the rest for later.
func (s *submission) choose() error {
	s.begin()
	if s.Atomicity != Partial {
		return s.chooseAllOrNone()
	}
	s.prune()
	_, err := s.bisect(s.unblocked(s.pending[:s.distinct()]))
	return err
}

// begin starts a round.
func (s *submission) begin() {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	s.latest++
	if s.results == nil {
		s.queue.arrivals++
		s.ticket = s.queue.arrivals
	}
	if s.hasAhead = len(s.queue.waiting) > 0; s.counted > 0 {
		s.now, s.wake = time.Now(), s.gate.nextProgress()
	}
	s.translate()
}

// translate translates the proposal if need be, and answers the updates that need no judging. It needs the lock.
func (s *submission) translate() {
	if s.translatedAt == s.reads {
		return
	}
	s.updates, s.translatedAt = s.Translate(), s.reads
	if s.results == nil {
		s.results, s.pending = make([]error, len(s.updates)), make([]int, len(s.updates))
		for i := range s.pending {
			s.pending[i] = i
		}
	}
	if s.gate.options.Observe {
		return
	}
	for _, i := range s.pending {
		s.results[i] = s.updates[i].Invalid
	}
}

// distinct returns how many of the first pending updates have keys that all differ.
func (s *submission) distinct() int {
	if len(s.pending) < 2 {
		return len(s.pending)
	}
	seen := map[string]bool{}
	for n, i := range s.pending {
		key := s.updates[i].Key
		if seen[key] {
			return n
		}
		seen[key] = key != ""
	}
	return len(s.pending)
}

// bisect approves what it can of part, on top of what is chosen already, and reports whether to go on.
// The lock is let go between checks, so that a large batch does not stall other devices.
func (s *submission) bisect(part []int) (more bool, err error) {
	if len(s.objections) > 0 {
		if n := slices.IndexFunc(part, func(i int) bool { return s.updates[i].InOrder }); n >= 0 {
			_, err := s.bisect(part[:n])
			return false, err
		}
	}
	if len(part) == 0 {
		return true, nil
	}
	refused, err := s.try(part, true)
	switch {
	case err != nil || refused == nil:
		return err == nil, err
	case len(part) == 1:
		s.objections = append(s.objections, objection{part[0], refused})
		return true, nil
	}
	if more, err := s.bisect(part[:len(part)/2]); !more {
		return false, err
	}
	return s.bisect(part[len(part)/2:])
}

// chooseAllOrNone judges a batch that must not be split.
func (s *submission) chooseAllOrNone() error {
	if n := s.distinct(); n < len(s.pending) {
		if s.gate.options.Observe {
			s.updates[n].ReadBack = true
		} else {
			s.results[n] = refusal(Malformed, "an atomic batch changes this entry twice, and the order is not defined")
		}
	}
	culprit := slices.IndexFunc(s.results, func(err error) bool { return err != nil })
	var refused *Refusal
	if culprit < 0 {
		if len(s.unblocked(s.pending)) < len(s.pending) {
			return nil
		}
		var err error
		if refused, err = s.try(s.pending, true); err != nil || refused == nil {
			return err
		}
		// Blame an update with which the batch turns unsafe. The whole batch is known to be so.
		culprit = sort.Search(len(s.pending)-1, func(last int) bool {
			r, _ := s.try(s.pending[:last+1], false) // nothing is appended to the log, so nothing fails
			return r != nil
		})
	}
	for _, i := range s.pending {
		switch {
		case i == culprit && refused != nil:
			s.objections = append(s.objections, objection{i, refused})
		case s.results[i] == nil:
			s.objections = append(s.objections, objection{i, refusal(Aborted, "update %d of this atomic batch was refused", culprit)})
		}
	}
	if len(s.objections) == 0 {
		s.prune()
	}
	return nil
}
