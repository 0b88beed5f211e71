package bgp

import (
	"iter"
	"slices"
	"time"
)

// rounds paces the visits to a set that may hold a whole routing table. A round visits each member once, in batches.
type rounds[T any] struct {
	// Rounds are at least pause apart, and take at most one part in share of the time.
	pause time.Duration
	share int
	// wanted asks for a round as soon as the pace allows, and at, unless zero, for one at that time.
	wanted bool
	at     time.Time

	left      []T
	spent     time.Duration
	notBefore time.Time
}

// by asks for a round at the given time.
func (r *rounds[T]) by(t time.Time) { r.at = earliest(r.at, t) }

func (r *rounds[T]) awaitsProgress(members int) bool { return members > 0 && !r.wanted }

// next returns when there is work, or zero if none is planned.
func (r *rounds[T]) next() time.Time {
	switch {
	case len(r.left) > 0:
		return time.Now()
	case r.wanted:
		return latest(r.notBefore, time.Now())
	case r.at.IsZero():
		return r.at
	}
	return latest(r.notBefore, r.at)
}

// step visits one batch, if it is time. The visit must ask again for any later round that its members need.
func (r *rounds[T]) step(members iter.Seq[T], visit func([]T) error) error {
	next := r.next()
	began := time.Now()
	if next.IsZero() || began.Before(next) {
		return nil
	}
	if len(r.left) == 0 {
		r.left, r.wanted, r.at, r.spent = slices.Collect(members), false, time.Time{}, 0
	}
	err := visit(take(&r.left))
	r.wanted = r.wanted || err != nil
	r.spent += time.Since(began)
	r.notBefore = time.Now().Add(max(r.pause, r.spent*time.Duration(r.share-1)))
	return err
}

// take removes a batch from the front of a queue.
func take[T any](queue *[]T) []T {
	n := min(len(*queue), batchSize)
	batch := (*queue)[:n:n]
	if *queue = (*queue)[n:]; len(*queue) == 0 {
		*queue = nil
	}
	return batch
}

// earliest leaves out zero times.
func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if first.IsZero() || !t.IsZero() && t.Before(first) {
			first = t
		}
	}
	return first
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
