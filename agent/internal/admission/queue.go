package admission

import (
	"net/netip"
	"slices"
	"time"

	"github.com/interlock-net/interlock/engine/network"
)

// queue is the submissions to one device that have held updates. A later update that overlaps a pending update
// of one of them stays behind it. The gate's lock guards the queue.
type queue struct {
	// waiting is in the order of arrival.
	waiting []*submission
	// arrivals counts submissions, and held the pending updates of those that wait.
	arrivals uint64
	held     int
	// shuffles counts what can put a new update ahead of one that waits, apart from a read of the device.
	shuffles int
	// review lets one of them at a time ask for the turn, so that a new call does not wait behind them all.
	review chan struct{}
}

// place is what others know of a submission in the queue. The gate's lock guards it.
type place struct {
	// ticket numbers the arrivals from 1. The claim of a rollout has 0.
	ticket uint64
	nudge  signal
	// concerns holds the destinations of the updates. An invalid one stands for all.
	concerns []netip.Prefix
	// share is what the submission adds to held.
	share int
	// vouched is set once its source has been found to have standing, until that is challenged.
	vouched bool
	// behind is set if it waited for another submission in its last round.
	behind bool
	// clearAt, unless zero, is the version of the queue in which none of its updates was behind another.
	clearAt queueVersion
}

type queueVersion struct{ shuffles, reads int }

// enqueue reports false if there is no room, and has then refused the updates that would be held.
func (s *submission) enqueue() bool {
	s.gate.mu.Lock()
	limit := s.gate.options.MaxHeld
	room := s.queue.held+len(s.pending) <= limit
	if room {
		s.join()
	}
	spare := limit - s.queue.held
	s.gate.mu.Unlock()
	if room {
		return true
	}
	// The last ones go, so that no update is left without an earlier one.
	excess := len(s.pending) - max(spare, 0)
	for _, o := range slices.Backward(s.objections) {
		switch {
		case excess <= 0 && s.Atomicity == Partial:
		case o.held():
			full := refusal(Full, "it would be held, but at most %d updates may wait for %s: %s", limit, s.name, o.Line)
			full.Findings = o.Findings
			s.refuse(o.index, full)
		default:
			s.refuse(o.index, o.Refusal)
		}
		excess--
	}
	s.prune()
	return false
}

// join needs the lock and the turn.
func (s *submission) join() {
	s.nudge, s.counted = newSignal(), len(s.pending)
	if s.ticket > 0 {
		s.setShare(len(s.pending))
	}
	s.noteConcerns()
	q := &s.queue
	at := len(q.waiting)
	for at > 0 && q.waiting[at-1].ticket > s.ticket {
		at--
	}
	if s.ticket < q.arrivals { // a later one need not be in the queue to be between two rounds
		q.shuffles++
	}
	q.waiting = slices.Insert(q.waiting, at, s)
}

func (s *submission) noteConcerns() {
	const maxConcerns = 16
	s.concerns = s.concerns[:0]
	for _, i := range s.pending {
		for _, c := range s.updates[i].Changes {
			s.concerns = append(s.concerns, c.Rule.Match.Dst)
		}
	}
	if len(s.concerns) == 0 || len(s.concerns) > maxConcerns {
		s.concerns = []netip.Prefix{{}}
	}
}

func (s *submission) setShare(n int) {
	s.queue.held, s.gate.held, s.share = s.queue.held+n-s.share, s.gate.held+n-s.share, n
}

// leave takes the submission out of the queue, if it is there.
func (s *submission) leave() {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	s.setShare(0)
	s.queue.waiting = slices.DeleteFunc(s.queue.waiting, func(other *submission) bool { return other == s })
	s.queue.nudgeFollowers()
}

func (q *queue) nudgeFollowers() {
	for _, s := range q.waiting {
		if s.behind {
			s.nudge.raise()
		}
	}
}

// account ends a round of a submission in the queue, while it still has the turn.
func (s *submission) account() {
	if s.counted == 0 || s.counted == len(s.pending) {
		return
	}
	s.counted = len(s.pending)
	for i, h := range s.holds {
		if _, still := slices.BinarySearch(s.pending, i); still {
			continue
		}
		if delete(s.holds, i); s.results[i] == nil {
			s.logger.Info("update released", append(s.naming(i), "held", time.Since(h.since))...)
		} else if s.deferral != nil {
			s.lose(i, s.results[i])
		}
	}
	if s.deferral != nil {
		s.deferral.Keep(s.pending)
	}
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	s.setShare(len(s.pending))
	s.queue.nudgeFollowers()
}

// unblocked returns those of the updates that are behind nothing in the queue, and objects to the others.
func (s *submission) unblocked(part []int) []int {
	ahead := s.ahead()
	if len(ahead) == 0 {
		return part
	}
	var free, blocked []int
	deferrable := true
	for _, i := range part {
		u := &s.updates[i]
		behind := s.leads(blocked, u)
		for _, other := range ahead {
			if other.leads(other.pending, u) {
				behind, deferrable = true, deferrable && other.deferral != nil
			}
		}
		if !behind {
			free = append(free, i)
			continue
		}
		h, wasHeld := s.holds[i]
		if !wasHeld {
			h.since = time.Now()
		}
		r := refusal(Queued, "it overlaps an earlier update that is waiting")
		r.hold = &hold{since: h.since, deferrable: deferrable}
		blocked, s.objections = append(blocked, i), append(s.objections, objection{i, r})
	}
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	if s.behind = len(blocked) > 0; len(free) == len(s.pending) {
		s.clearAt = queueVersion{s.queue.shuffles, s.reads}
	}
	return free
}

// ahead returns the submissions that this one may have to stay behind. Its turn guards their updates too.
func (s *submission) ahead() (ahead []*submission) {
	if !s.hasAhead || s.offer != nil {
		return nil
	}
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	if s.reads > 0 && s.clearAt == (queueVersion{s.queue.shuffles, s.reads}) {
		return nil
	}
	s.behind = true // so that it is told of one that leaves while it looks
	for _, other := range s.queue.waiting {
		if other.ticket >= s.ticket {
			break
		}
		other.translate()
		ahead = append(ahead, other)
	}
	return ahead
}

// leads reports whether a later update must stay behind any of these.
func (s *submission) leads(these []int, later *Update) bool {
	return slices.ContainsFunc(these, func(i int) bool { return s.updates[i].leads(later) })
}

func (u *Update) leads(later *Update) bool {
	if later.InOrder && len(later.Changes) > 0 {
		return true // it takes away something that any update may be about to stop using
	}
	if u.Key != "" && (u.Key == later.Key || slices.Contains(later.Uses, u.Key)) || slices.Contains(u.Uses, later.Key) {
		return true
	}
	for i := range u.Changes {
		for k := range later.Changes {
			if overlap(&u.Changes[i].Rule, &later.Changes[k].Rule) {
				return true
			}
		}
	}
	return false
}

// overlap reports false only if no packet can match both rules in one table.
func overlap(a, b *network.Rule) bool {
	return a.Table == b.Table && mayShare(a.Match.Dst, b.Match.Dst) && mayOverlap(a.Match, b.Match) &&
		(len(a.In) == 0 || len(b.In) == 0 || slices.ContainsFunc(a.In, func(p network.Port) bool { return slices.Contains(b.In, p) }))
}

// maxCompared bounds the changes that are compared with the queues. Past it, judging again is cheaper.
const maxCompared = 64

// stir has the held updates judged again whose destinations the changes concern. It needs the lock.
func (g *Gate) stir(changes []network.Change) {
	if g.held == 0 || len(changes) == 0 {
		return
	}
	for _, d := range g.devices {
		for _, s := range d.queue.waiting {
			if len(changes) > maxCompared || s.concernedBy(changes) {
				s.nudge.raise()
			}
		}
	}
}

// stirByChosen tells the queues that the device has answered, which can end a wait though the model stays as it is.
func (s *submission) stirByChosen() {
	if s.gate.held == 0 {
		return
	}
	var changes []network.Change
	for _, c := range s.chosen {
		if changes = append(changes, s.updates[c.index].Changes...); len(changes) > maxCompared {
			break
		}
	}
	s.gate.stir(changes)
}

func (p *place) concernedBy(changes []network.Change) bool {
	for i := range changes {
		dst := changes[i].Rule.Match.Dst
		if slices.ContainsFunc(p.concerns, func(own netip.Prefix) bool { return !own.IsValid() || !dst.IsValid() || own.Overlaps(dst) }) {
			return true
		}
	}
	return false
}

// lull is how long a held update ignores changes that do not seem to concern it. It grows with the queues,
// so that they take a bounded share of the time.
func (g *Gate) lull() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	return 50*time.Millisecond + time.Duration(g.held)*2*time.Millisecond
}

// Challenge takes the fact that the device may obey another source now. Each call that is held has its
// [Proposal.Standing] asked again, so that none keeps its successor waiting.
func (d *Device) Challenge() {
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	for _, s := range d.queue.waiting {
		s.vouched = false
		s.nudge.raise()
	}
}

// challenged reports whether the source's standing is to be asked now.
func (s *submission) challenged() bool {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	was := s.vouched
	s.vouched = true
	return !was
}
