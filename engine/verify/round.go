package verify

import (
	"sync"

	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/store"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// job is the prefixes that go from one behaviour to another, or keep theirs. Jobs are independent of each other.
type job struct {
	before, after *store.Behaviour
	prefixes      []*store.Prefix
	// unlisted is set if prefixes is filled only by [round.prefixes].
	unlisted bool
	// sibling is one more than the index of another job with the same behaviour after, or zero.
	sibling int32
}

// jobList sorts prefixes into jobs.
type jobList struct {
	jobs []job
	// firsts has, by the index of a behaviour, one more than the index of the last job that ends in it.
	firsts []int32
	used   []int
}

func (l *jobList) reset() {
	for _, i := range l.used {
		l.firsts[i] = 0
	}
	l.jobs, l.used = l.jobs[:0], l.used[:0]
}

func (l *jobList) find(before, after *store.Behaviour) *job {
	for len(l.firsts) <= after.Index {
		l.firsts = append(l.firsts, 0)
	}
	first := &l.firsts[after.Index]
	for i := *first; i > 0; i = l.jobs[i-1].sibling {
		if l.jobs[i-1].before == before {
			return &l.jobs[i-1]
		}
	}
	var storage []*store.Prefix
	if n := len(l.jobs); n < cap(l.jobs) {
		storage = l.jobs[:n+1][n].prefixes[:0]
	}
	l.jobs, l.used = append(l.jobs, job{before: before, after: after, prefixes: storage, sibling: *first}), append(l.used, after.Index)
	*first = int32(len(l.jobs))
	return &l.jobs[*first-1]
}

func (l *jobList) add(p *store.Prefix) {
	j := l.find(p.Behaviour(store.Before), p.Behaviour(store.After))
	j.prefixes = append(j.prefixes, p)
}

// regionOf returns the fewest prefixes that hold the regions of some prefixes, as far as they lie within another.
func regionOf(prefixes []*store.Prefix, within cidr.Prefix) []cidr.Prefix {
	var region []cidr.Prefix
	for _, p := range prefixes {
		region = p.Region(region, within)
	}
	return cidr.Merge(region)
}

// round is the work of one check.
type round struct {
	store *store.Store
	jobList
	// audit is set if there is no state before, so that every violation is new.
	audit bool
	blame Blame
	// relinked has the nodes at which a link changed.
	relinked []network.Node
	// feeding has the behaviours from which rewrites may take packets into a prefix that changed.
	// If allFeed is set, any may.
	feeding map[*store.Behaviour]bool
	allFeed bool
	listing sync.Once
}

// plan finds the jobs that the staged changes call for.
func (r *round) plan(audit bool, by Blame) {
	s := r.store
	r.reset()
	r.audit, r.blame, r.listing, r.relinked = audit, by, sync.Once{}, s.Relinked(r.relinked[:0])
	for _, p := range s.Touched() {
		if p.Behaviour(store.Before) != p.Behaviour(store.After) {
			r.add(p)
		}
	}
	r.feeding, r.allFeed = s.Feeding()
	before, after := s.World(store.Before), s.World(store.After)
	everywhere := audit || len(r.relinked) > 0 || r.allFeed
	for _, t := range s.StagedTables() {
		everywhere = everywhere || before.Wide(t) != after.Wide(t)
	}
	if everywhere || len(r.feeding) > 0 {
		for _, b := range s.Behaviours() {
			if b.InUse() && (everywhere || r.feeding[b]) {
				r.find(b, b).unlisted = true
			}
		}
	}
}

// prefixes returns those of a job. Most checks never ask, which is why a link failure costs nothing for each prefix.
func (r *round) prefixes(j *job) []*store.Prefix {
	if j.unlisted {
		r.listing.Do(r.list)
	}
	return j.prefixes
}

func (r *round) list() {
	r.store.Walk(packet.Match{}, func(p *store.Prefix) {
		b := p.Behaviour(store.After)
		if b != p.Behaviour(store.Before) || b.Index >= len(r.firsts) {
			return
		}
		if i := r.firsts[b.Index]; i > 0 && r.jobs[i-1].unlisted {
			r.jobs[i-1].prefixes = append(r.jobs[i-1].prefixes, p)
		}
	})
}

// changed appends the nodes that treat the packets of a job differently than before. It may repeat some.
func (r *round) changed(nodes []network.Node, j *job) []network.Node {
	before, after := r.store.World(store.Before), r.store.World(store.After)
	for _, t := range r.store.StagedTables() {
		if before.List(j.before, t) != after.List(j.after, t) || before.Wide(t) != after.Wide(t) {
			nodes = append(nodes, r.store.Topology.Table(t).Device)
		}
	}
	return append(nodes, r.relinked...)
}

// lands reports whether the packets of a job may be taken to a prefix that changed.
func (r *round) lands(j *job) bool { return r.allFeed || r.feeding[j.before] || r.feeding[j.after] }

// jumps reports whether the packets of a job may be taken to another behaviour.
func (r *round) jumps(j *job) bool {
	return j.before.Jumps() || j.after.Jumps() || r.store.World(store.Before).WideJumps() || r.store.World(store.After).WideJumps()
}
