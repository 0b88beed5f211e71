package store

import (
	"slices"

	"github.com/interlock-net/interlock/engine/packet"
)

// Behaviour is what every table does with some destinations of one family, apart from its wide rules.
// It is valid until the next commit or undo.
type Behaviour struct {
	Family packet.Family
	// Index is its place in [Store.Behaviours].
	Index int

	// lists has no zero at its end.
	lists []listID
	// jumping counts the lists that have a jump.
	jumping int
	hash    uint64
	next    *Behaviour
	// refs counts the prefixes that have it at either time, and holders those that have it now.
	refs, holders int
}

// InUse reports whether some prefix has the behaviour, with the staged changes.
func (b *Behaviour) InUse() bool { return b.holders > 0 }

// Jumps reports whether some rule of the behaviour rewrites ip.dst or eth.type.
func (b *Behaviour) Jumps() bool { return b.jumping > 0 }

func (b *Behaviour) at(s slot) listID {
	if int(s) < len(b.lists) {
		return b.lists[s]
	}
	return 0
}

type behaviourSet struct {
	all           []*Behaviour
	byHash        map[uint64]*Behaviour
	unused, spare []*Behaviour
	lists         []listID
}

// share is one list's part in the hash of a behaviour, so that replacing it takes constant time.
func share(s slot, id listID) uint64 {
	if id == 0 {
		return 0
	}
	return mix(uint64(s)<<32 | uint64(id))
}

func jumpsIn(l *List) int {
	if l.Jumps {
		return 1
	}
	return 0
}

func (bs *behaviourSet) intern(family packet.Family, lists []listID, ls *listSet) *Behaviour {
	hash, jumping := uint64(family), 0
	for s, id := range lists {
		hash ^= share(slot(s), id)
		jumping += jumpsIn(ls.all[id])
	}
	return bs.find(family, lists, hash, jumping)
}

// with returns b with one list replaced.
func (bs *behaviourSet) with(b *Behaviour, s slot, id listID, ls *listSet) *Behaviour {
	old := b.at(s)
	bs.lists = append(bs.lists[:0], b.lists...)
	for len(bs.lists) <= int(s) {
		bs.lists = append(bs.lists, 0)
	}
	bs.lists[s] = id
	return bs.find(b.Family, bs.lists, b.hash^share(s, old)^share(s, id), b.jumping-jumpsIn(ls.all[old])+jumpsIn(ls.all[id]))
}

func (bs *behaviourSet) find(family packet.Family, lists []listID, hash uint64, jumping int) *Behaviour {
	lists = trimmed(lists)
	first := bs.byHash[hash]
	for b := first; b != nil; b = b.next {
		if b.Family == family && slices.Equal(b.lists, lists) {
			return b
		}
	}
	var b *Behaviour
	if n := len(bs.spare); n > 0 {
		b, bs.spare = bs.spare[n-1], bs.spare[:n-1]
	} else {
		b = &Behaviour{}
	}
	*b = Behaviour{Family: family, Index: len(bs.all), lists: append(b.lists[:0], lists...), jumping: jumping, hash: hash, next: first}
	bs.all, bs.byHash[hash] = append(bs.all, b), b
	return b
}

func trimmed(lists []listID) []listID {
	for len(lists) > 0 && lists[len(lists)-1] == 0 {
		lists = lists[:len(lists)-1]
	}
	return lists
}

func (bs *behaviourSet) release(b *Behaviour) {
	if b.refs--; b.refs == 0 {
		bs.unused = append(bs.unused, b)
	}
}

// sweep forgets the behaviours that no prefix has.
func (bs *behaviourSet) sweep() {
	const maxSpare = 64
	for _, b := range bs.unused {
		if b.refs != 0 {
			continue
		}
		b.refs = -1
		switch first := bs.byHash[b.hash]; {
		case first != b:
			for first.next != b {
				first = first.next
			}
			first.next = b.next
		case b.next != nil:
			bs.byHash[b.hash] = b.next
		default:
			delete(bs.byHash, b.hash)
		}
		last := len(bs.all) - 1
		bs.all[b.Index], bs.all[last].Index = bs.all[last], b.Index
		bs.all[last], bs.all = nil, bs.all[:last]
		if len(bs.spare) < maxSpare {
			bs.spare = append(bs.spare, b)
		}
	}
	bs.unused = emptied(bs.unused)
}

// hold gives p a behaviour, or none, without staging the change.
func (s *Store) hold(p *Prefix, b *Behaviour) {
	if b != nil {
		b.refs++
		b.holders++
	}
	if p.behaviour != nil {
		p.behaviour.holders--
		s.behaviours.release(p.behaviour)
	}
	p.behaviour = b
}

// become stages a new behaviour for p.
func (s *Store) become(p *Prefix, b *Behaviour) {
	if p.former == nil {
		p.former = p.behaviour
		p.former.refs++
		s.touched = append(s.touched, p)
	}
	s.hold(p, b)
}
