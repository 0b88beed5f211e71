package store

import (
	"slices"
	"sync"

	"github.com/interlock-net/interlock/engine/network"
)

// Entry is a rule within a [List].
type Entry struct {
	// Condition is nil if the rule takes every packet.
	Condition *Condition
	Action    *Action
	// Priority is the rule's own only in a table that has wide rules. Elsewhere it just keeps order and ties,
	// so that prefixes of different lengths share a behaviour.
	Priority int32
}

// List is the rules of one table that can act on some packets, highest priority first. Its rules never change.
type List struct {
	// Route is set if the list is one rule that sends every packet there and does nothing else.
	Route   network.Port
	Entries []Entry
	// Actions has each action once.
	Actions []*Action
	// Total is set if some rule is sure to take every packet.
	Total                         bool
	Conditional, SeesPorts, Jumps bool

	// Base, unless nil, is an earlier list of the same table's wide rules. It treats alike
	// every packet that meets none of the conditions of Delta.
	Base  *List
	Delta []*Condition

	hash uint64
	next listID
	used bool
}

// listID names an interned list. The empty list is 0.
type listID uint32

type listSet struct {
	all    []*List
	byHash map[uint64]listID
	free   []listID
	// sweepAt is the number of lists at which to look for unused ones.
	sweepAt int
	serial  uint64
	ranks   []Entry
}

const minSweep = 1 << 10

func (ls *listSet) init() {
	ls.all, ls.byHash, ls.sweepAt = []*List{{}}, map[uint64]listID{}, minSweep
}

// make returns a list that owns the entries.
func (ls *listSet) make(entries []Entry) *List {
	ls.serial++
	l := &List{Entries: entries}
	for _, e := range entries {
		if e.Action.seenBy != ls.serial {
			e.Action.seenBy, l.Actions = ls.serial, append(l.Actions, e.Action)
			l.Jumps = l.Jumps || e.Action.Jumps
		}
		if e.Condition == nil {
			l.Total = l.Total || e.Action.definite
		} else {
			l.Conditional, l.SeesPorts = true, l.SeesPorts || len(e.Condition.In) > 0
		}
	}
	if a := l.Actions[0]; len(entries) == 1 && l.Total && isPlain(a.Choices[0], len(a.Choices)-1) {
		l.Route = a.Ports[0]
	}
	return l
}

// intern takes the lock, unless that is nil, for all but the usual list: one route.
func (ls *listSet) intern(entries []Entry, keepPriorities bool, lock *sync.Mutex) listID {
	if len(entries) == 0 {
		return 0
	}
	sole := !keepPriorities && len(entries) == 1 && entries[0].Condition == nil
	if id := entries[0].Action.sole.Load(); sole && id != 0 {
		return listID(id)
	}
	if lock != nil {
		lock.Lock()
		defer lock.Unlock()
	}
	if !keepPriorities {
		entries = ls.rank(entries)
	}
	var hash uint64
	for _, e := range entries {
		hash = mix(mix(hash^e.Action.serial) ^ e.Condition.rank()<<32 ^ uint64(uint32(e.Priority)))
	}
	id := ls.byHash[hash]
	for id != 0 && !slices.Equal(ls.all[id].Entries, entries) {
		id = ls.all[id].next
	}
	if id == 0 {
		id = ls.add(ls.make(slices.Clone(entries)), hash)
	}
	if sole {
		entries[0].Action.sole.Store(uint32(id))
	}
	return id
}

func (ls *listSet) rank(entries []Entry) []Entry {
	ls.ranks = append(ls.ranks[:0], entries...)
	var rank int32
	for i := range entries {
		if i > 0 && entries[i].Priority != entries[i-1].Priority {
			rank--
		}
		ls.ranks[i].Priority = rank
	}
	return ls.ranks
}

func (ls *listSet) add(l *List, hash uint64) listID {
	id := listID(len(ls.all))
	if n := len(ls.free); n > 0 {
		id, ls.free = ls.free[n-1], ls.free[:n-1]
	} else {
		ls.all = append(ls.all, nil)
	}
	l.hash, l.next = hash, ls.byHash[hash]
	ls.all[id], ls.byHash[hash] = l, id
	return id
}

// sweep forgets the lists that no behaviour has, once there may be enough of them to pay for the search.
func (ls *listSet) sweep(behaviours []*Behaviour) {
	if len(ls.all)-len(ls.free) < ls.sweepAt {
		return
	}
	visited := 0
	for _, b := range behaviours {
		visited += len(b.lists)
		for _, id := range b.lists {
			ls.all[id].used = true
		}
	}
	clear(ls.byHash)
	for i, l := range ls.all {
		switch id := listID(i); {
		case l == nil || id == 0:
		case l.used:
			l.used, l.next, ls.byHash[l.hash] = false, ls.byHash[l.hash], id
		default:
			l.Entries[0].Action.sole.CompareAndSwap(uint32(id), 0)
			ls.all[id], ls.free = nil, append(ls.free, id)
		}
	}
	ls.sweepAt = 2*(len(ls.all)-len(ls.free)) + max(minSweep, visited/64)
}

func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
