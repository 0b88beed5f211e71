package verify

import (
	"sync"

	"github.com/interlock-net/interlock/engine/internal/parallel"
	"github.com/interlock-net/interlock/engine/internal/symbolic"
)

// Blame says when a violation is new.
type Blame uint8

// The ways to tell.
const (
	// BySource counts a packet and a source that were fine before. Each part of a policy, such as delivery
	// or a waypoint, is judged apart.
	BySource Blame = iota
	// ByPacket counts only a packet for which the whole policy held before, from every source.
	ByPacket
	// BySettled is BySource, but a fault that only former actions cause is no excuse. Otherwise a change could
	// rely on another that is not yet installed, just because its packets have lately been in flux.
	BySettled
)

// Check returns what the staged changes make worse, by source.
//
// Where rules have former actions, it judges both the state once they have drained and every mixture until then.
func (v *Verifier) Check() Report { return v.Judge(BySource) }

// Judge is [Verifier.Check] with a choice of what counts as new.
func (v *Verifier) Judge(by Blame) Report {
	v.round.plan(false, by)
	return v.run(nil)
}

// Audit returns every violation, with the staged changes. If progress is not nil, it is called
// from time to time, on any goroutine but never on two at once.
func (v *Verifier) Audit(progress func(done, total int)) Report {
	v.round.plan(true, BySource)
	return v.run(progress)
}

// jobsPerWorker is how many jobs repay waking another core.
const jobsPerWorker = 96

func (v *Verifier) run(progress func(done, total int)) Report {
	jobs := v.round.jobs
	if len(v.rulebook.goals) == 0 {
		jobs = nil
	}
	useful := len(jobs) / jobsPerWorker
	if v.round.audit {
		useful = len(jobs) / 8
	}
	workers := v.hire(parallel.Workers(useful))
	if len(workers) == 1 && progress == nil {
		for i := range jobs {
			workers[0].do(&jobs[i])
		}
	} else {
		share(workers, jobs, progress)
	}
	first := workers[0]
	for _, w := range workers[1:] {
		first.absorb(w)
	}
	if len(first.shaken) > 0 {
		first.judgeCollectives()
	}
	var report Report
	if len(first.tallies) > 0 {
		report = first.report()
	}
	for _, p := range v.rulebook.invariants {
		v.judgeInvariant(p, &report)
	}
	return report
}

func share(workers []*worker, jobs []job, progress func(done, total int)) {
	var (
		mu   sync.Mutex
		done int
	)
	// Taking a few jobs at a time keeps the cores off each other's cache lines.
	size := min(16, 1+len(jobs)/256)
	parallel.For((len(jobs)+size-1)/size, len(workers), func(w, chunk int) {
		part := jobs[chunk*size : min(len(jobs), (chunk+1)*size)]
		for i := range part {
			workers[w].do(&part[i])
		}
		if progress != nil {
			mu.Lock()
			defer mu.Unlock()
			done += len(part)
			progress(done, len(jobs))
		}
	})
}

func (v *Verifier) hire(n int) []*worker {
	for len(v.workers) < n {
		w := &worker{Verifier: v}
		w.forget(symbolic.NewSpace(v.store))
		v.workers = append(v.workers, w)
	}
	return v.workers[:n]
}
