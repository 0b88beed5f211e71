package store

import (
	"errors"
	"fmt"
	"iter"
	"runtime"
	"slices"
	"sync"

	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/parallel"
	"github.com/interlock-net/interlock/engine/network"
)

const (
	// shardBits is the length of the prefixes within which the trie is worked on in parallel.
	shardBits = 8
	// batchSize is how many rules go to a filler at a time.
	batchSize = 1 << 11
)

// pending is a rule on its way to its prefix, which lies within top.
type pending struct {
	top  *Prefix
	key  cidr.Prefix
	hook hook
}

// loader checks and interns rules on the caller's goroutine, while fillers hang them on the trie.
type loader struct {
	*Store
	tops    [Families][1 << shardBits]*Prefix
	fillers []filler
	group   sync.WaitGroup
	// short is set if a rule hangs above the shards, so that any behaviour may have changed.
	short bool
	count int
}

type filler struct {
	batch       []pending
	full, spent chan []pending
}

// Load inserts and commits all the rules or none. Nothing may be staged.
func (s *Store) Load(rules iter.Seq[network.Rule]) error {
	if len(s.journal) > 0 {
		return errors.New("commit or undo the staged changes before loading rules")
	}
	s.fitTables()
	l := &loader{Store: s, fillers: make([]filler, max(1, runtime.GOMAXPROCS(0)-1))}
	err := l.deal(rules)
	var tops []*Prefix
	for family := range l.tops {
		tops = append(tops, slices.DeleteFunc(l.tops[family][:], func(p *Prefix) bool { return p == nil })...)
	}
	workers := parallel.Workers(l.count / batchSize)
	if twice := l.sort(tops, workers); err == nil && twice != nil {
		err = s.ruleError(twice, ErrExists)
	}
	if err != nil {
		l.eachFilled(tops, 1, l.unload)
	} else {
		s.rules += l.count
		l.eachFilled(tops, workers, func(p *Prefix) {
			for i, h := range p.hooks {
				p.hooks[i] = h.with(kept)
			}
		})
		l.deriveAll(tops, workers)
		s.refresh()
	}
	s.Commit()
	return err
}

func (l *loader) deal(rules iter.Seq[network.Rule]) error {
	defer l.drain()
	for r := range rules {
		l.count++
		key, at, err := l.place(&r)
		if err == nil {
			key.action, err = l.actions.intern(l.Topology.Table(r.Table).Device, &r)
		}
		if err != nil {
			return fmt.Errorf("bad rule %d: %w", l.count, err)
		}
		hang := func(p *Prefix) { p.hooks = append(p.hooks, l.take(&key, r.Label)) }
		switch {
		case at.site == onRoots:
			for _, root := range l.roots {
				hang(root)
			}
			l.short = true
		case at.site == wide:
			hang(l.wideOf(r.Table))
			l.stageTable(r.Table)
			l.short = l.short || !l.ranked[r.Table]
			l.staleWide = append(l.staleWide, r.Table)
		case at.key.Len < shardBits:
			hang(l.ensure(at.family, at.key))
			l.short = true
		default:
			l.send(at, l.take(&key, r.Label))
		}
	}
	return nil
}

func (l *loader) send(at placement, h hook) {
	shard := int(at.key.Addr.Hi >> (64 - shardBits))
	top := &l.tops[at.family][shard]
	if *top == nil {
		*top = l.ensure(at.family, cidr.Of(at.key.Addr, shardBits))
	}
	f := &l.fillers[shard%len(l.fillers)]
	if f.batch = append(f.batch, pending{*top, at.key, h}); len(f.batch) < batchSize {
		return
	}
	if f.full == nil {
		const queued = 8
		f.full, f.spent = make(chan []pending, queued), make(chan []pending, queued+2)
		l.group.Go(func() {
			for batch := range f.full {
				fill(batch)
				f.spent <- batch[:0]
			}
		})
	}
	f.full <- f.batch
	select {
	case f.batch = <-f.spent:
	default:
		f.batch = make([]pending, 0, batchSize)
	}
}

func (l *loader) drain() {
	for i := range l.fillers {
		if f := &l.fillers[i]; f.full != nil {
			close(f.full)
		}
	}
	l.group.Wait()
	for i := range l.fillers {
		fill(l.fillers[i].batch)
	}
}

func fill(batch []pending) {
	var spare []*Prefix
	for len(batch) > 0 {
		n := 1
		for n < len(batch) && batch[n].key == batch[0].key && batch[n].top == batch[0].top {
			n++
		}
		p := batch[0].top.reach(batch[0].key, &spare)
		p.hooks = slices.Grow(p.hooks, n)
		for _, rule := range batch[:n] {
			p.hooks = append(p.hooks, rule.hook)
		}
		batch = batch[n:]
	}
}

// eachFilled calls f for at least the prefixes that have gained rules, and for the wide rules of each table that has.
func (l *loader) eachFilled(tops []*Prefix, workers int, f func(*Prefix)) {
	var visit func(p *Prefix, limit int32)
	visit = func(p *Prefix, limit int32) {
		if p != nil && p.Len < limit {
			f(p)
			visit(p.children[0], limit)
			visit(p.children[1], limit)
		}
	}
	for _, root := range l.roots {
		visit(root, shardBits)
	}
	for _, t := range l.tables {
		f(l.wideRules[t])
	}
	parallel.For(len(tops), workers, func(_, i int) { visit(tops[i], 1<<8) })
}

// sort puts the hooks in order, and returns a rule that came twice, if any did.
func (l *loader) sort(tops []*Prefix, workers int) (twice *network.Rule) {
	var mu sync.Mutex
	compare := func(a, b hook) int { return l.record(a).compare(&l.record(b).recordKey) }
	unordered := func(hooks []hook) int {
		for i := 1; i < len(hooks); i++ {
			if compare(hooks[i-1], hooks[i]) >= 0 {
				return i
			}
		}
		return 0
	}
	l.eachFilled(tops, workers, func(p *Prefix) {
		if unordered(p.hooks) == 0 {
			return
		}
		slices.SortFunc(p.hooks, compare)
		if i := unordered(p.hooks); i > 0 {
			rule := l.record(p.hooks[i]).rule(p)
			mu.Lock()
			defer mu.Unlock()
			twice = &rule
		}
	})
	return twice
}

func (l *loader) unload(p *Prefix) {
	p.hooks = slices.DeleteFunc(p.hooks, func(h hook) bool {
		if h.life() == added {
			l.release(h)
		}
		return h.life() == added
	})
	l.staleWide, l.emptied = l.staleWide[:0], append(l.emptied, p)
}

func (l *loader) deriveAll(tops []*Prefix, workers int) {
	for _, t := range l.tables {
		l.ranked[t] = true
	}
	var mu sync.Mutex
	derivers := make([]*deriver, workers)
	for i := range derivers {
		derivers[i] = l.newDeriver(&mu)
	}
	if l.short {
		tops = nil
		for _, root := range l.roots {
			derivers[0].derive(root, func(p *Prefix) bool {
				if p.Len >= shardBits {
					tops = append(tops, p)
				}
				return p.Len < shardBits
			})
		}
	}
	parallel.For(len(tops), workers, func(worker, i int) { derivers[worker].derive(tops[i], nil) })
	for _, d := range derivers {
		d.account()
	}
}
