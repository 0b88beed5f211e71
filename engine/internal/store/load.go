package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/interlock-net/interlock/engine/internal/cidr"
	"github.com/interlock-net/interlock/engine/internal/parallel"
	"github.com/interlock-net/interlock/engine/network"
	"github.com/interlock-net/interlock/engine/packet"
)

// shardBits is the length of the prefixes below which the trie is filled in parallel.
const shardBits = 8

type pending struct {
	key cidr.Prefix
	record
}

// shard is a part of the trie that one goroutine fills.
type shard struct {
	top     *Prefix
	pending []pending
	filled  []*Prefix
	// twice is a prefix that has some rule twice, at the index given.
	twice *Prefix
	index int
}

// Load inserts and commits all the rules or none. Nothing may be staged.
func (s *Store) Load(rules []network.Rule) error {
	if len(s.journal) > 0 {
		return errors.New("commit or undo the staged changes before loading rules")
	}
	s.fitTables()
	defer s.Commit()
	shards, err := s.deal(rules)
	if err != nil {
		return err
	}
	// Short prefixes go first and alone, because they may come to stand above the tops of the other shards.
	short := slices.IndexFunc(shards, func(sh *shard) bool { return sh.top.Len > 0 })
	if short < 0 {
		short = len(shards)
	}
	for _, part := range [][]*shard{shards[:short], shards[short:]} {
		parallel.For(len(part), parallel.Workers(len(rules)/1024), func(_, i int) { part[i].fill() })
	}
	if i := slices.IndexFunc(shards, func(sh *shard) bool { return sh.twice != nil }); i >= 0 {
		return s.unload(shards, shards[i].twice, shards[i].index)
	}
	for _, sh := range shards {
		for _, p := range sh.filled {
			s.keep(p)
		}
	}
	s.rules += len(rules)
	for _, root := range s.roots {
		s.derive(root, s.hold)
	}
	s.refresh()
	return nil
}

// deal checks the rules and sorts them into shards, those of roots and wide rules first.
func (s *Store) deal(rules []network.Rule) ([]*shard, error) {
	var shards []*shard
	byTop := map[*Prefix]*shard{}
	shardAt := func(top *Prefix) *shard {
		if byTop[top] == nil {
			byTop[top] = &shard{top: top}
			shards = append(shards, byTop[top])
		}
		return byTop[top]
	}
	var byPrefix [Families][1 << shardBits]*shard
	for i := range rules {
		r := &rules[i]
		rec, at, err := s.place(r)
		if err == nil {
			rec.action, err = s.actions.intern(s.Topology.Table(r.Table).Device, r)
		}
		if err != nil {
			return nil, fmt.Errorf("bad rule %d: %w", i+1, err)
		}
		rec.life = added
		add := func(sh *shard) { sh.pending = append(sh.pending, pending{at.key, rec}) }
		switch {
		case at.site == onRoots:
			for _, root := range s.roots {
				add(shardAt(root))
			}
		case at.site == wide:
			add(shardAt(s.wideOf(r.Table)))
		case at.key.Len < shardBits:
			add(shardAt(s.roots[at.family]))
		default:
			sh := &byPrefix[at.family][at.key.Addr.Hi>>(64-shardBits)]
			if *sh == nil {
				*sh = shardAt(s.ensure(at.family, cidr.Of(at.key.Addr, shardBits)))
			}
			add(*sh)
		}
	}
	slices.SortStableFunc(shards, func(a, b *shard) int { return int(a.top.Len - b.top.Len) })
	return shards, nil
}

func (sh *shard) fill() {
	var spare []*Prefix
	for i := range sh.pending {
		p := sh.top.reach(sh.pending[i].key, &spare)
		if n := len(p.records); n == 0 || p.records[n-1].life != added {
			sh.filled = append(sh.filled, p)
		}
		p.records = append(p.records, sh.pending[i].record)
	}
	sh.pending = nil
	for _, p := range sh.filled {
		slices.SortStableFunc(p.records, func(a, b record) int { return compareRecords(&a, &b) })
		for i := 1; i < len(p.records); i++ {
			if p.records[i].slot != markSlot && compareRecords(&p.records[i-1], &p.records[i]) == 0 {
				sh.twice, sh.index = p, i
			}
		}
	}
}

func (s *Store) keep(p *Prefix) {
	for i := range p.records {
		r := &p.records[i]
		if r.life != added {
			continue
		}
		r.life = kept
		s.retain(r)
		if t := r.slot.table(); p == s.wideRules[t] {
			s.ranked[t], s.staleWide = true, append(s.staleWide, t)
			if !s.tableStaged[t] {
				s.tableStaged[t], s.tables = true, append(s.tables, t)
			}
		}
	}
}

// unload takes the rules out again, and returns the error about the one that came twice.
func (s *Store) unload(shards []*shard, p *Prefix, index int) error {
	root := p
	for root.parent != nil {
		root = root.parent
	}
	named := Prefix{Prefix: p.Prefix, behaviour: &Behaviour{Family: packet.Family(max(0, slices.Index(s.roots[:], root)))}}
	rule := named.rule(&p.records[index])
	for _, sh := range shards {
		for _, p := range sh.filled {
			p.records = slices.DeleteFunc(p.records, func(r record) bool { return r.life == added })
		}
		s.emptied = append(s.emptied, sh.filled...)
	}
	return s.ruleError(&rule, ErrExists)
}
